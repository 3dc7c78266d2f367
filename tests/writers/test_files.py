import dataclasses
import errno
import importlib.util
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot
from scipy import stats

import heprefprior as hrp
from heprefprior._files import InputFile
from heprefprior._notes import Note
from heprefprior.results.summary import Summary
from heprefprior.writers import codecs, records, schema
from tests.results import made

both_formats = pytest.mark.parametrize("suffix", [".json", ".root"])


def assert_same(a, b):
    if dataclasses.is_dataclass(a):
        assert type(a) is type(b)
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, Note):
        assert (a, vars(a)) == (b, vars(b))
    elif isinstance(a, dict):
        assert list(a) == list(b)
        assert_same(list(a.values()), list(b.values()))
    elif isinstance(a, tuple | list):
        assert type(a) is type(b)
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(a, b, strict=isinstance(a, np.ndarray))


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@both_formats
@pytest.mark.parametrize(
    "results",
    [
        made.heavy_tailed(),
        made.one_of_each(),
        made.after_the_fit(),
        [made.evidence(), made.postfit(["total", "data", "a/b"]), made.evidence()],
        [made.posterior(), made.posterior(), made.patch_scan(), made.patch_scan(labels=())],
        dict.fromkeys([*made.AWKWARD_NAMES, "", "a/b", "A;b", "../σ"], made.sampled(2)),
    ],
    ids=["one", "every kind", "after the fit", "clashing names", "list", "awkward keys"],
)
def test_results_read_back_whole(results, suffix, tmp_path):
    path = tmp_path / "new folder" / f"a:b{suffix}"
    hrp.write(path, results)
    assert_same(hrp.read_result(path), results)
    assert list(path.parent.iterdir()) == [path]


def test_methods_of_one_run_share_their_draws_in_json(tmp_path):
    first = made.sampled()
    weights = np.linspace(0, 1 / 6, 12)
    second = dataclasses.replace(first, draws=dataclasses.replace(first.draws, weights=weights))
    results = [made.posterior(), made.sampled(3), first, second]
    hrp.write(tmp_path / "r.json", results)
    assert (tmp_path / "r.json").read_text().count('"values"') == 2
    assert_same(hrp.read_result(tmp_path / "r.json"), results)


def test_the_format_has_a_key_for_every_field():
    assert set(records.RECORDS) > set(schema.KINDS.values())
    for kind in filter(dataclasses.is_dataclass, records.RECORDS):
        stored = {key.field for key in codecs.keys_of(kind)}
        if kind is hrp.PostFit:  # one key holds the joint posterior, or else the only one
            stored ^= {"_whole", "posterior", "joint"}
        if kind is Summary:  # it stands beside its posterior, which has the parameter
            stored ^= {"parameter"}
        assert stored == {field.name for field in dataclasses.fields(kind)}


def test_the_manual_names_every_key(project):
    page = (project / "docs/results.md").read_text(encoding="utf-8")
    keys = {key.name for kind in records.RECORDS for key in codecs.keys_of(kind)}
    assert [key for key in keys if f"`{key}`" not in page] == []


def test_the_json_is_strictly_valid_and_says_where_it_came_from(tmp_path):
    hrp.write(tmp_path / "r.json", made.heavy_tailed(), cl=0.9)
    document = strict_json((tmp_path / "r.json").read_text())
    (entry,) = document["results"]
    assert (document["format"], document["format_version"]) == ("heprefprior-result", 2)
    assert entry["inputs"] == [dataclasses.asdict(made.COMMON["inputs"][0])]
    assert (entry["match"], entry["family"]) == ("mean", "gamma")
    assert entry["warnings"] == list(made.COMMON["warnings"])
    assert entry["summary"]["mean"] == "Infinity"
    limit = stats.betaprime(0.5, 0.5).ppf(0.9)
    assert entry["summary"]["upper_limit"] == pytest.approx(limit, rel=1e-5)


def test_a_root_file_has_histograms_and_trees(tmp_path):
    results = made.one_of_each()
    hrp.write(tmp_path / "r.root", results)
    with uproot.open(tmp_path / "r.root") as file:
        histogram = file["exact/posterior"]
        assert histogram.classname == "TH1D"
        assert histogram.values(flow=True) == pytest.approx(results["exact"].to_hist().values(True))
        assert file["sampled/draws"]["PROCESS"].array().tolist() == list(
            results["sampled"].draws.values[:, 2]
        )
        assert file["scan/scan"]["expected_median"].array()[0] == 3.0
        assert file["robustness/robustness"]["variant"].array()[2] == "Flat prior"


@pytest.mark.skipif(not importlib.util.find_spec("ROOT"), reason="ROOT is not installed")
def test_root_itself_opens_the_file_and_finds_the_histograms(tmp_path):
    results = made.one_of_each()
    hrp.write(tmp_path / "r.root", results)
    script = """
import json, ROOT
file = ROOT.TFile("r.root")
h, draws = file.Get("exact/posterior"), file.Get("sampled/draws")
document = json.loads(str(file.Get("heprefprior.json").GetString()))
print(json.dumps([h.ClassName(), h.Integral(0, -1), h.GetMean(), h.GetBinError(30),
                  h.GetXaxis().GetTitle(), draws.GetEntries(), document["format_version"]]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "Error" not in done.stderr
    total, mean = pytest.approx(1), pytest.approx(4.5, abs=0.02)
    assert json.loads(done.stdout) == ["TH1D", total, mean, 0, "#sigma [pb]", 12, 2]


def edited(tmp_path, edit):
    path = tmp_path / "r.json"
    hrp.write(path, made.posterior())
    document = json.loads(path.read_text())
    edit(document, document["results"][0])
    path.write_text(json.dumps(document))
    return path


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d, r: d.update(format_version=3), "format version 3.*Upgrade"),
        (lambda d, r: d.update(format_version="1"), "damaged.*format_version"),
        (lambda d, r: d.pop("format"), "not a heprefprior result"),
        (lambda d, r: d.update(results=[]), "damaged.*results must be"),
        (lambda d, r: r.pop("density"), r"results\[0\].density must be present"),
        (lambda d, r: r.update(method="method3"), r"results\[0\].method must be one of"),
        (lambda d, r: r.update(draws={"values_of": 0}), "an earlier result with draws"),
        (lambda d, r: r["warning_details"][0].pop("kind"), r"warning_details\[0\].kind must be"),
        (lambda d, r: r["warning_details"][0].update(numbers={"n": "x"}), "numbers.n must be"),
        (
            lambda d, r: r["warning_details"][0].update(problem="{n:d}", numbers={"n": 0.5}),
            "numbers must fit",
        ),
        (lambda d, r: r["density"]["log_x"].pop(), "columns of one length"),
        (lambda d, r: r["density"]["log_x"].reverse(), "rising"),
        (lambda d, r: r["density"].update(log_x=["1"] * 120), "each entry of .*log_x"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_with_the_reason(edit, message, tmp_path):
    with pytest.raises(hrp.InputError, match=message):
        hrp.read_result(edited(tmp_path, edit))


def test_keys_that_a_later_release_adds_are_ignored(tmp_path):
    path = edited(tmp_path, lambda document, result: result.update(novelty=[1]))
    assert_same(hrp.read_result(path), made.posterior())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_reads_the_same(encoding, tmp_path):
    path = edited(tmp_path, lambda document, result: None)
    text = json.dumps(json.loads(path.read_text()), indent="\t", ensure_ascii=False)
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert_same(hrp.read_result(path), made.posterior())


def test_foreign_and_missing_files_are_refused(tmp_path, project):
    for path in (project / "data/single_top.root", project / "LICENSE", Path(os.devnull)):
        with pytest.raises(hrp.InputError, match="not a heprefprior result"):
            hrp.read_result(path)
    for path in (tmp_path, tmp_path / "absent.json"):
        with pytest.raises(hrp.InputError, match="cannot read"):
            hrp.read_result(path)


@both_formats
def test_a_file_cut_short_is_refused(suffix, tmp_path):
    path = tmp_path / f"r{suffix}"
    hrp.write(path, made.sampled())
    whole = path.read_bytes()
    for size in (60, len(whole) // 2, len(whole) - 2):
        path.write_bytes(whole[:size])
        with pytest.raises(hrp.InputError, match="damaged"):
            hrp.read_result(path)


def test_any_value_in_any_place_gives_a_result_or_our_own_error(tmp_path):
    rng = random.Random(0)
    text = json.dumps(schema.encode(made.one_of_each() | made.after_the_fit()))
    refused = 0
    for _ in range(150):
        node = document = json.loads(text)
        node = node["results"]
        while True:
            key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
            if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85):
                break
            node = node[key]
        node[key] = rng.choice([None, True, -1, 10**400, "NaN", "x", [], [[1], [1, 2]], {"a": 1}])
        (tmp_path / "r.json").write_text(json.dumps(document))
        try:
            hrp.read_result(tmp_path / "r.json")
        except hrp.InputError:
            refused += 1
    assert refused > 75


@pytest.mark.parametrize(
    ("name", "results", "message"),
    [
        ("r.txt", made.posterior(), r"must end in \.root or \.json"),
        ("r.json", [], "no results"),
        ("r.json", {1: made.posterior()}, "keys of results must be text"),
        ("r.json", [[made.posterior()]], "got list"),
        ("r.root", made.prior(), "got Prior"),
    ],
)
def test_what_cannot_be_written_is_refused(name, results, message, tmp_path):
    with pytest.raises(hrp.InputError, match=message):
        hrp.write(tmp_path / name, results)
    assert not list(tmp_path.iterdir())


def test_an_input_is_never_replaced_under_any_name(tmp_path):
    (tmp_path / "in.root").write_text("precious")
    (tmp_path / "link").symlink_to(tmp_path)
    result = made.posterior(inputs=(InputFile(str(tmp_path / "in.root"), "sha256:0"),))
    with pytest.raises(hrp.InputError, match="is an input"):
        hrp.write(tmp_path / "link/in.root", [made.posterior(), result])
    assert (tmp_path / "in.root").read_text() == "precious"


@both_formats
def test_a_write_that_runs_out_of_space_keeps_the_old_file(suffix, tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"r{suffix}"
    hrp.write(path, made.posterior())
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(hrp.HepRefPriorError, match=os.strerror(errno.EFBIG)):
            hrp.write(path, made.sampled())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_root_file_has_the_yields_as_histograms(tmp_path):
    hrp.write(tmp_path / "r.root", {"fit": made.postfit(["total", "W jets", "top"])})
    with uproot.open(tmp_path / "r.root") as file:
        region = file["fit/channels/SR_1"]
        assert region["data"].values().tolist() == [12, 25, 31]
        assert region["data"].axis().edges().tolist() == [100, 120, 150, 200]
        assert region["prefit/total"].values().tolist() == [6, 12, 18]
        assert region["prefit/total_2"].values().tolist() == [1, 2, 3]
        assert region["postfit/W_jets"].errors() == pytest.approx([0.11, 0.22, 0.33])
        assert file["fit/channels/i_CR/prefit/top"].values().tolist() == [[12, 15], [18, 21]]
        assert file["fit/impacts"]["impact"].array()[1] == -0.7


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda fit: fit["channels"].pop(), "in each bin and each channel"),
        (lambda fit: fit["yields"]["samples"].popitem(), "for each process"),
        (lambda fit: fit["channels"][0]["edges"].pop(), "edges, labels and axes agree"),
        (lambda fit: fit["names"].pop(), "a row and a column for each name"),
    ],
)
def test_a_fit_whose_parts_do_not_agree_is_refused(edit, message, tmp_path):
    document = schema.encode(made.postfit())
    edit(document["results"][0])
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(hrp.InputError, match=message):
        hrp.read_result(tmp_path / "r.json")
