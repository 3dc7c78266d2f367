"""Inputs in compressed files, in archives and in memory."""

import bz2
import copy
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile

import numpy as np
import pyhf
import pytest
import yaml
from pyhf.writexml import writexml

import heprefprior as hrp
from heprefprior.readers.io import archives
from tests.readers.test_text import SHAPES, SHAPES_CARD

EXACT = {"mc_stats": "gamma", "systematics": False}


def tar(files):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"./{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def tar_gz(files):
    return gzip.compress(tar(files), mtime=0)


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def save(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content)
        return name

    return write


@pytest.fixture(scope="module")
def likelihood(project):
    names = {"BkgOnly.json": "workspace.json", "patchset.json": "workspace_patchset.json"}
    files = {name: (project / "examples" / own).read_bytes() for name, own in names.items()}
    return files | {"README.md": b"channels: two\n", "._BkgOnly.json": b'{"', "notes": b"rate 1"}


@pytest.fixture(scope="module")
def wanted(project):
    path, patch = (project / "examples" / f"workspace{end}.json" for end in ("", "_patchset"))
    return hrp.load(path, patch=patch, patch_name="stop_600").expected(1).tolist()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_file_stands_for_its_content(likelihood, save, wanted, compress):
    path, patch = (save(n, compress(likelihood[n])) for n in ("BkgOnly.json", "patchset.json"))
    assert hrp.load(path, patch=patch, patch_name="stop_600").expected(1).tolist() == wanted


@pytest.mark.parametrize(
    "pack", [tar, tar_gz, zipped, lambda files: zipped({"a/inner.tar.gz": tar_gz(files)})]
)
def test_the_only_workspace_and_its_patch_set_are_found(likelihood, save, wanted, pack, tmp_path):
    path = save("download", pack(likelihood))
    for patch in (None, path, "patchset.json"):
        model = hrp.load(path, patch=patch, patch_name="stop_600")
        assert model.expected(1).tolist() == wanted
    assert model.inputs[0].name.startswith(str(tmp_path / "download"))
    assert len(hrp.inspect(path).hypotheses) == 3
    with pytest.raises(hrp.InputError, match="holds 3 patches"):
        hrp.load(path)
    assert [file.name for file in tmp_path.iterdir()] == ["download"]


def test_of_several_workspaces_one_must_be_named(likelihood, save, wanted):
    files = {f"{region}/{name}": text for region in "AB" for name, text in likelihood.items()}
    files["A/BkgOnly.json"] = files["A/BkgOnly.json"][:-20]
    path = save("all.tar.gz", tar_gz(files))
    with pytest.raises(hrp.InputError, match=r"2 inputs.*\n  all.tar.gz/A/BkgOnly.json\n  all"):
        hrp.load(path)
    for member in ("all.tar.gz/B", "all.tar.gz/B/BkgOnly.json"):
        assert hrp.load(member, patch=path, patch_name="stop_600").expected(1).tolist() == wanted
    with pytest.raises(hrp.InputError, match=r"Did you mean 'B/BkgOnly\.json'"):
        hrp.load("all.tar.gz/B/bkgonly.json")


def test_of_several_patch_sets_one_must_be_named(likelihood, save):
    path = save("a.zip", zipped(likelihood | {"other.json": likelihood["patchset.json"]}))
    with pytest.raises(hrp.InputError, match=r"2 patches\. Give the path of one as patch"):
        hrp.load(path, patch_name="stop_600")
    assert len(hrp.scan(path, patch="other.json", asimov=True, blind=True, **EXACT).points) == 3


@pytest.mark.parametrize(
    ("name", "options"),
    [("datacard_shapes.txt", {"mass": 300}), ("single_top.yaml", {}), ("ntuple.yaml", {})],
)
def test_the_files_that_an_input_names_are_found_beside_it(project, save, name, options):
    loose = hrp.load(project / "examples" / name, **options)
    paths = (project / file.name for file in loose.inputs)
    files = {path.resolve().relative_to(project).as_posix(): path.read_bytes() for path in paths}
    packed = hrp.load(save("all.tar.gz", tar_gz(files)), **options)
    assert packed.expected(1).tolist() == loose.expected(1).tolist()
    assert [f.checksum for f in packed.inputs] == [f.checksum for f in loose.inputs]


def test_a_card_in_an_archive_takes_its_own_shapes_and_not_the_working_directorys(save):
    save("shapes.CSV", SHAPES.replace("102.5", "7").encode())
    path = save("a.zip", zipped({"card.txt": SHAPES_CARD.encode(), "shapes.CSV": SHAPES.encode()}))
    assert hrp.load(path).expected(1) == pytest.approx([104])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_xml_configuration_is_read_with_its_channels_and_histograms(likelihood, save, tmp_path):
    patches = pyhf.PatchSet(json.loads(likelihood["patchset.json"]))
    document = patches["stop_600"].apply(json.loads(likelihood["BkgOnly.json"]))
    for folder in ("config", "data"):
        (tmp_path / folder).mkdir()
    save("config/top.xml", writexml(document, "config", "data", "top"))
    loose = hrp.load("config/top.xml")
    files = {f.relative_to(tmp_path).as_posix(): f for f in tmp_path.glob("*/*")}
    contents = {name: file.read_bytes() for name, file in files.items()}
    for name in filter(lambda name: name.endswith(".xml"), files):  # pyhf writes absolute paths
        contents[name] = contents[name].replace(f"{tmp_path}/".encode(), b"")
    path = save("a.tar.gz", tar_gz(contents))
    for file in files.values():
        file.unlink()
    assert hrp.load(path).expected(1).tolist() == loose.expected(1).tolist()


def test_an_archive_is_never_overwritten_by_a_result(likelihood, save):
    model = hrp.load(save("a.json", zipped(likelihood)), patch_name="stop_600", **EXACT)
    with pytest.raises(hrp.InputError, match="is an input"):
        hrp.write("a.json", hrp.posterior(model))


def test_past_its_limits_an_archive_is_refused(save, monkeypatch):
    huge = tarfile.TarInfo("huge")
    huge.size = 2**31
    with pytest.raises(hrp.InputError, match="limit of 1,024 MiB"):
        hrp.load(save("header", gzip.compress(huge.tobuf())))
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 2**20)
    monkeypatch.setattr(archives, "MAX_MEMBERS", 3)
    nested = b"{}"
    for _ in range(6):
        nested = gzip.compress(nested)
    cases = [
        (gzip.compress(bytes(2**21)), "limit of 1 MiB"),
        (zipped(dict.fromkeys("abc", gzip.compress(bytes(2**19)))), "limit of 1 MiB"),
        (zipped(dict.fromkeys("abcd", b"")), "more members than the limit of 3"),
        (nested, "nested more than 4 deep"),
        (zipped({}), "is an archive"),
    ]
    for number, (content, message) in enumerate(cases):
        with pytest.raises(hrp.InputError, match=message):
            hrp.load(save(f"case{number}", content))


@pytest.mark.parametrize("pack", [tar_gz, zipped, lambda files: lzma.compress(tar(files))])
def test_a_damaged_archive_gives_the_right_numbers_or_an_input_error(
    likelihood, save, wanted, pack
):
    whole, rng, refused = pack(likelihood), random.Random(0), 0
    for number in range(250):
        at, size = rng.randrange(len(whole)), rng.choice([1, 1, 4])
        rest = whole[at + size :] if number % 5 else b""
        path = save(f"damaged{number}", whole[:at] + rng.randbytes(size) + rest)
        try:
            assert hrp.load(path, patch_name="stop_600").expected(1).tolist() == wanted
        except hrp.InputError:
            refused += 1
    assert refused > 100


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_workspace_and_its_patches_may_be_objects(likelihood, wanted):
    document, patches = (json.loads(likelihood[n]) for n in ("BkgOnly.json", "patchset.json"))
    before, patch_set = copy.deepcopy(document), pyhf.PatchSet(patches)
    one = patch_set["stop_600"]
    for workspace in (document, pyhf.Workspace(document)):
        for patch in (patches, patch_set, [patch_set]):
            model = hrp.load(workspace, patch=patch, patch_name="stop_600")
            assert model.expected(1).tolist() == wanted
        for patch in (one, one.patch, [one.patch]):
            assert hrp.load(workspace, patch=patch).expected(1).tolist() == wanted
    assert document == before
    document["observations"][0]["data"] = np.array(document["observations"][0]["data"]) + 1
    assert hrp.load(document, patch=one).observed.sum() > model.observed.sum()
    with pytest.raises(hrp.InputError, match="in memory> must hold only what a file can"):
        hrp.load({"channels": [object()]})


def test_an_analysis_may_be_a_dict_whose_files_are_in_the_working_directory(project, monkeypatch):
    monkeypatch.chdir(project / "examples")
    path = project / "examples/mass_scan.yaml"
    document = yaml.safe_load(path.read_text(encoding="utf-8"))
    assert np.all(hrp.load(document, mass=300).expected(1) == hrp.load(path, mass=300).expected(1))
    scans = [hrp.scan(given, mass=300, asimov=True, blind=True) for given in (document, path)]
    assert scans[0].points == scans[1].points
