"""The commands on models with several parameters of interest, and with a coupling."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import heprefprior as hrp
from tests.results.test_region import level_set

TWO = "examples/datacard_two_signals.txt --scaling schan=r_s --scaling tchan=r_t --precision 0.02"
COUPLING = "card.txt --scaling lin=c --scaling quad=c*c --signed c"


def write_card(counts, **rates):
    """The last process is the background."""
    cells = [(i, k, name) for i in range(len(counts)) for k, name in enumerate(rates)]
    lines = {
        "bin ": [f"b{i}" for i in range(len(counts))],
        "observation": counts,
        "bin": [f"b{i}" for i, *_ in cells],
        "process ": [name for *_, name in cells],
        "process": [k + 2 - len(rates) for _, k, _ in cells],
        "rate": [rates[name][i] for i, _, name in cells],
    }
    text = "".join(f"{key} {' '.join(map(str, words))}\n" for key, words in lines.items())
    Path("card.txt").write_text(f"imax *\njmax *\nkmax *\n{text}")


def test_run_gives_the_joint_posteriors_of_python(cli):
    document = cli(f"run {TWO} --first r_s --json --strict --out out --plot-format none").json
    assert [own["name"] for own in document["parameters"]] == ["r_s", "r_t"]
    results = document["results"]
    assert [own["first"] for own in results.values()] == ["r_s", None, None]
    scaling = {"schan": "r_s", "tchan": "r_t"}
    model = hrp.load("examples/datacard_two_signals.txt", scaling=scaling)
    joint = hrp.joint_posterior(model, first="r_s", precision=0.02)
    assert results["method1"]["summaries"]["r_t"]["median"] == joint.marginal("r_t").median()
    assert results["method1"]["correlation"] == joint.correlation.tolist()
    assert str(hrp.read_result("out/result.root")["method1"]) == str(joint)


def test_method_2_is_refused_for_four_parameters_and_the_others_still_run(cli):
    write_card([3, 5, 7, 9], **dict(zip("wxyz", np.eye(4), strict=True)), bkg=[0.5] * 4)
    scaling = " ".join(f"--scaling {name}=r_{name}" for name in "wxyz")
    line = f"run card.txt {scaling} --precision 0.02 --strict --method method2"
    results = cli(f"{line} --method flat --json").json["results"]
    assert "up to 3 parameters" in results["method2"]["reason"]
    assert results["method2"]["summaries"] is None
    last = results["flat"]["summaries"]["r_z"]
    assert abs(last["mean"] - 9.5) < 4 * last["mean_error"] + 1e-6
    alone = cli(line)
    assert (alone.status, "up to 3 parameters" in alone.err) == (2, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"run {TWO} --first r", "--first must be one of r_s, r_t"),
        (f"report {TWO} --first r --out out", "--first must be one of r_s, r_t"),
        (f"run {TWO} --first r_s --method flat", "--first is for Method 1 only"),
        ("run examples/single_top.yaml --first σ", "--first needs several parameters"),
        (f"run {TWO} --kind intrinsic", "needs the exact route"),
        ("run examples/eft.yaml --log-x --out out", "--log-x cannot show"),
    ],
)
def test_an_option_that_does_not_apply_is_an_error(cli, line, message):
    done = cli(line)
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_an_analysis_file_names_the_first_parameter_unless_the_command_does(cli):
    path = Path("examples/s_and_t_channel.yaml")
    text = path.read_text(encoding="utf-8")
    path.write_text(f"first: σ_t\n{text}", encoding="utf-8")
    assert cli(f"fill {path} --rebin 5 --no-systematics --out filled.root").status == 0
    line = "run filled.yaml --method method1 --precision 0.05"
    assert "Method 1 takes σ_t first" in cli(line).out
    assert "Method 1 takes σ_s first" in cli(f"{line} --first σ_s").out
    model = hrp.load("filled.yaml")
    assert hrp.joint_posterior(model, precision=0.05).first == "σ_t"
    assert hrp.joint_posterior(model, "flat", precision=0.05).first is None
    assert hrp.combine({"a": model})._first == "σ_t"
    path.write_text(f"first: σ\n{text}", encoding="utf-8")
    assert "`first` must be one of σ_s, σ_t" in cli(f"run {path}").err


def test_a_coupling_has_the_region_of_its_formula_within_the_errors(cli):
    write_card([14], lin=[-3.0], quad=[1.5], bkg=[5.0])

    def height(c):
        mean = 5 - 3 * c + 1.5 * c * c
        return np.abs(3 * c - 3) / np.sqrt(mean) * stats.poisson.pmf(14, mean)

    total = 2 * integrate.quad(height, 1, 10)[0]
    wanted = level_set(lambda c: height(c) / total, np.arange(-8, 10, 0.01), 0.95)
    document = cli(f"run {COUPLING} --method method1 --json").json
    assert document["parameter"]["signed"]
    *_, low, high = document["results"]["method1"]["intervals"]
    ends, errors = (np.array([low[key], high[key]]) for key in ("ends", "errors"))
    assert (np.abs(ends - wanted) < 4 * errors).all()
    assert errors.max() < 0.05


@pytest.mark.parametrize(
    ("source", "words", "left_out"),
    [
        (f"{TWO} --first r_t", "Impacts on r_t", {"expected", "evidence"}),
        (f"{COUPLING} --precision 0.02", "piece 2 of 2", {"evidence"}),
    ],
)
def test_the_report_leaves_out_what_does_not_apply(cli, source, words, left_out):
    write_card([14], lin=[-3.0], quad=[1.5], bkg=[5.0])
    options = "--method method1 --max-variations 0 --no-channels-alone --plot-format none --json"
    document = cli(f"report {source} {options} --out out").json
    assert {name for name, part in document.items() if "reason" in part} == left_out
    page = Path("out/report.html").read_text(encoding="utf-8")
    for anchor in ("posterior", "postfit"):
        section = re.search(f'<section id="{anchor}">.*?</section>', page, re.DOTALL)[0]
        assert "<img" in section
        assert "This plot is left out" not in section
    assert words in page
