import errno
import os
import shutil
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

COUNT = "count --observed 4 --signal 1 0.2 --background 1 0.2 --method flat"
KEYS = "data/single_top.root --data data --signal tchan --background ttbar"
TOP = "examples/single_top.yaml"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("frobnicate", "No such command"),
        ("count --observed 4", "--signal"),
        ("count --observed -1 --signal 1", "negative counts"),
        ("count --observed nan --signal 1", "--observed: 'nan' is not a finite number"),
        ("count --observed 4 --signal 0", "no signal"),
        ("count --observed 4 --signal 1 -0.2", "an error that is not negative"),
        ("count --observed 4 --signal 1e-200 1e-201", "Use other units"),
        ("count --observed 4 --signal 1 --signal 2", "given 2 times, and there are 1 counts"),
        ("count --observed 4.5 --signal 1 --strict", "not whole numbers"),
        (f"{COUNT} --cl 95", "--cl must be a number between 0 and 1"),
        (
            f"{COUNT} --method '[b]x[/x]'",
            "one of method1, method2, flat, constructive; got '[b]x[/x]'",
        ),
        (f"{COUNT} --sampler nuts", "unknown sampler 'nuts'"),
        (f"{COUNT} --sampler hmc --kind intrinsic", "needs the exact route"),
        (f"{COUNT} --style CMS", "need --out DIR"),
        (f"{COUNT} --out o --style D0", "one of CMS, ATLAS"),
        (f"{COUNT} --out o --plot-format gif", "one of png, pdf"),
        (f"{COUNT} --out {TOP}", "it is not a folder"),
        (f"{COUNT} --out {TOP}/o", f"cannot write into {TOP}/o"),
        ("run absent.yaml", "cannot read absent.yaml"),
        ("run data/single_top.root", "--signal"),
        ("run data/single_top.root --signal tchan", "--data KEY"),
        (f"run {TOP} --scale tchan=2", "--scale is for histograms in ROOT files"),
        (f"run {TOP} --blind", "needs the data"),
        (f"run {TOP} --prior x=1", "--prior takes NAME=FAMILY:VALUE,ERROR"),
        (f"run {KEYS} wjets", "--background A --background B"),
        (f"expected {TOP} --luminosity 3000", "scales nothing"),
        (f"run {KEYS} --background wjet", "Did you mean 'wjets'"),
        (f"run {KEYS} --mass 125", "--mass does not apply"),
        (f"run {KEYS} --scale ttbar=2 --scale ttbar=3", "given twice"),
        (f"run {KEYS} --parameter a pb 1 --parameter b pb 2", "given more than once"),
        (f"run {KEYS} --parameter=a pb 1 --parameter b pb 2", "given more than once"),
        (f"run {KEYS} --parameter σ pb 0", "must be a number above 0"),
        (f"coverage {TOP} --true-value 1 --replications 1.5", "not a whole number"),
        (r"scan examples/mass_scan.yaml --out o --x-label '$\frac$'", "cannot be typeset"),
    ],
)
def test_bad_input_ends_with_status_2_and_its_cause(cli, line, message):
    done = cli(f"{line} --json")
    assert (done.status, done.out) == (2, "")
    assert message in done.err


@pytest.mark.parametrize(
    ("option", "extra"), [("--hepdata", "hepdata"), ("--sampler emcee", "emcee")]
)
def test_a_missing_extra_says_what_to_install(cli, monkeypatch, option, extra):
    for module in ("hepdata_lib", "emcee"):
        monkeypatch.setitem(sys.modules, module, None)
    done = cli(f"{COUNT} --out o {option}")
    assert (done.status, done.out) == (2, "")
    assert f'pip install "heprefprior[{extra}]"' in done.err


def test_an_input_in_the_output_folder_is_not_replaced(cli):
    shutil.copy("data/single_top.root", "result.root")
    done = cli("run result.root --data data --signal tchan --background ttbar --out data/..")
    assert (done.status, done.out) == (2, "")
    assert "is an input" in done.err
    assert Path("result.root").read_bytes() == Path("data/single_top.root").read_bytes()


def test_a_folder_without_room_is_refused_before_the_work(cli):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        done = cli(f"{COUNT} --out o --plot-format none")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (done.status, done.out) == (2, "")
    assert f"cannot write into o: {os.strerror(errno.EFBIG)}" in done.err
    assert not list(Path("o").iterdir())


@pytest.mark.parametrize(
    ("accident", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space"), 2)]
)
def test_an_accident_in_the_middle_of_a_file_leaves_only_whole_ones(
    cli, monkeypatch, accident, status
):
    def half_saved(figure, path, **options):
        path.write_bytes(b"\x89PNG")
        raise accident

    Path("o").mkdir()
    Path("o/posterior.png").write_text("earlier")
    monkeypatch.setattr(Figure, "savefig", half_saved)
    assert cli(f"{COUNT} --out o").status == status
    left = {path.name for path in Path("o").iterdir()}
    assert left == {"result.root", "result.json", "result.tex", "result.csv", "posterior.png"}
    assert Path("o/posterior.png").read_text() == "earlier"
