import inspect
import math
import re
import tarfile
from pathlib import Path

import pytest
import typer

import heprefprior as hrp
from heprefprior.cli import app

TOP = "examples/single_top.yaml"
COMMANDS = typer.main.get_command(app).commands


def flags(command):
    return [option.opts[0] for option in COMMANDS[command].params if option.opts[0][:2] == "--"]


def written(name, *plots):
    """The results in the folder "o", which must hold these plots too."""
    files = {path.name for path in Path("o").iterdir() if path.is_file()}
    results = {f"{name}.{suffix}" for suffix in ("json", "root", "tex", "csv")}
    assert files == {*results, *(f"{plot}.png" for plot in plots)}
    return hrp.read_result(f"o/{name}.root")


def test_expected_gives_what_python_does_and_needs_no_data(cli):
    options = "--toys 200 --seed 3 --true-value 2 --cl 0.9 --method method2,flat"
    found = cli(f"expected {TOP} {options} --blind --json --out o").json["results"]
    direct = hrp.expected(hrp.load(TOP), "flat", toys=200, seed=3, true_value=2, cl=0.9)
    assert list(found) == ["method2", "flat"]
    assert tuple(found["flat"]["upper_limits"]) == direct.upper_limits
    assert written("expected", "expected")["flat"].upper_limits == direct.upper_limits


def test_expected_from_keys_needs_no_key_for_the_data(cli):
    done = cli("expected data/single_top.root --signal tchan --background ttbar --asimov")
    assert done.status == 0
    assert "Asimov data" in done.out


def test_coverage_gives_what_python_does(cli):
    options = "--true-value 3 --replications 1,3 --toys 100 --interval-cl 0.5"
    found = cli(f"coverage {TOP} {options} --json --out o").json["results"]["method1"]
    direct = hrp.coverage(
        hrp.load(TOP), true_value=3, replications=[1, 3], toys=100, interval_cl=0.5
    )
    assert tuple(found["interval_coverage"]) == direct.interval_coverage
    assert written("coverage", "coverage", "coverage-interval")["method1"].replications == (1, 3)


def test_a_mass_scan_has_the_limits_of_run_and_keeps_its_points(cli):
    options = "--mass 200,400,600 --asimov --theory examples/mass_scan_theory.csv"
    done = cli(f"scan examples/mass_scan.yaml {options} --x-label '$m$ [GeV]' --json --out o")
    points = done.json["results"]["method1"]["points"]
    single = cli("run examples/mass_scan.yaml --mass 400 --method method1 --json").json
    assert points[1]["observed"] == single["results"]["method1"]["upper_limit"]
    assert written("scan", "scan")["method1"].crossings
    assert len(list(Path("o/points").iterdir())) == 3


def test_a_blind_scan_of_a_patch_set_has_no_observed_limit(cli):
    files = "examples/workspace.json --patch examples/workspace_patchset.json"
    exact = "--mc-stats gamma --no-systematics --asimov"
    points = cli(f"scan {files} {exact} --blind --json").json["results"]["method1"]["points"]
    assert len(points) > 1
    assert {point["observed"] for point in points} == {None}


def test_robustness_starts_from_the_result_of_run(cli):
    line = "data/single_top.root --data data --signal tchan --background ttbar --rebin 25 --json"
    variants = cli(f"robustness {line} --precision 0.03 --out o").json["results"]["method1"]
    limits = {variant["name"]: variant["upper_limit"] for variant in variants["variants"]}
    for method, found in cli(f"run {line}").json["results"].items():
        assert limits[method] == found["upper_limit"]
    assert written("robustness", "robustness")["method1"].variants[0].choice == "nominal"


def test_postfit_gives_what_python_does(cli):
    card = "examples/datacard_counting.txt"
    options = "--precision 0.03 --seed 2 --channels-alone --group 'mine=lumi,trans*'"
    found = cli(f"postfit {card} {options} --json --out o").json["results"]["method1"]
    groups = {"mine": ["lumi", "trans*"]}
    direct = hrp.postfit(hrp.load(card), groups=groups, channels_alone=True, precision=0.03, seed=2)
    assert found["p_value"] == direct.p_value
    assert found["breakdown"]["mine"]["value"] == direct.breakdown["mine"].value
    plots = ("postfit", "yields", "impacts", "breakdown", "correlation", "channels")
    assert written("postfit", *plots)["method1"].impacts == direct.impacts


def test_evidence_without_nuisance_parameters_is_the_likelihood_ratio(cli):
    Path("card.txt").write_text("bin a\nobservation 9\nbin a a\nprocess s b\nprocess 0 1\nrate 1 2")
    found = cli("evidence card.txt --value 3 --json --out o").json["results"]["evidence"]
    assert found["log_bayes_factor"] == pytest.approx(9 * math.log(5 / 2) - 3)
    assert found["significance"] == pytest.approx(math.sqrt(2 * (9 * math.log(9 / 2) - 7)))
    assert written("evidence", "evidence").value == 3


def test_an_infinite_bayes_factor_is_written_without_its_plot(cli):
    Path("card.txt").write_text("bin a\nobservation 3\nbin a a\nprocess s b\nprocess 0 1\nrate 1 0")
    done = cli("evidence card.txt --json --out o")
    assert done.json["results"]["evidence"]["significance"] == "Infinity"
    assert "There is no plot evidence: " in done.err
    assert written("evidence").log_bayes_factor == math.inf


@pytest.mark.parametrize("command", ["postfit", "evidence"])
def test_results_after_the_fit_are_refused_blind(cli, command):
    done = cli(f"{command} {TOP} --blind")
    assert (done.status, done.out) == (2, "")
    assert "needs the data" in done.err


def test_a_blind_scan_is_constrained_by_its_control_region(cli):
    files = "examples/workspace.json --patch examples/workspace_patchset.json --mc-stats gamma"
    options = "--no-systematics --toys 4 --nuisances data --control-region 'top_*' --blind --json"
    found = cli(f"scan {files} {options}").json["results"]["method1"]
    assert (found["nuisances"], found["control_regions"]) == ("data", ["top_control"])
    assert {point["observed"] for point in found["points"]} == {None}


def test_hepdata_is_written_beside_the_results(cli):
    pytest.importorskip("hepdata_lib")
    done = cli(f"expected {TOP} --asimov --out o --hepdata --energy 1.96 --plot-format none")
    assert done.status == 0, done.err
    with tarfile.open("o/expected-hepdata.tar.gz") as archive:
        assert b"1960" in archive.extractfile("submission.yaml").read()


# An option that is repeated has the singular, and one that turns something off starts with "no".
SPELLED = {"prior": "priors", "channel": "channels", "group": "groups", "keyword": "keywords"}
SPELLED |= {"no_systematics": "systematics", "control_region": "control_regions"}
SPELLED |= {"impacts_on": "parameter"}  # --parameter names the cross section
ONLY_ON_THE_COMMAND_LINE = {"json", "out", "hepdata", "plot_format", "max_variations", "help"}


@pytest.mark.parametrize(
    ("command", "functions"),
    [
        ("run", "load read_templates joint_posterior plot.posterior coverage"),
        ("count", "counting read_templates posterior plot.posterior coverage"),
        ("inspect", "load read_templates"),
        ("fill", "load read_templates"),
        ("expected", "load read_templates expected plot.posterior"),
        ("coverage", "load read_templates coverage plot.posterior"),
        ("robustness", "load read_templates robustness plot.posterior"),
        ("scan", "scan plot.scan"),
        ("postfit", "load read_templates postfit plot.posterior"),
        ("evidence", "load read_templates evidence plot.posterior"),
        ("report", "load read_templates expected postfit evidence coverage plot.posterior"),
    ],
)
def test_options_have_the_names_of_the_python_arguments(command, functions):
    known = {"style", "status", "luminosity", "energy"} | ONLY_ON_THE_COMMAND_LINE
    for name in functions.split():
        owner = hrp.plot if name.startswith("plot.") else hrp
        known |= set(inspect.signature(getattr(owner, name.removeprefix("plot."))).parameters)
    names = [flag[2:].replace("-", "_") for flag in flags(command)]
    assert names
    assert [name for name in names if SPELLED.get(name, name) not in known] == []


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_help_does_not_say_that_a_flag_takes_a_value(cli, command):
    done = cli(f"{command} --help")
    assert (done.status, "--help" in done.out) == (0, True)
    assert "<bool>" not in done.out
    assert "<list" not in done.out


def test_the_manual_names_every_option(project):
    page = (project / "docs/command-line.md").read_text(encoding="utf-8")
    named = set(re.findall(r"--[a-z][a-z-]*", re.sub("--no-(?=progress|log|channels)", "--", page)))
    assert {flag for command in COMMANDS for flag in flags(command)} | {"--help"} == named


def test_postfit_ranks_the_parameter_that_is_named(cli):
    options = "--impacts-on σ_t --first σ_s --method method1,flat --precision 0.03 --json"
    found = cli(f"postfit examples/s_and_t_channel.yaml {options} --out o --plot-format none").json
    assert [parameter["name"] for parameter in found["parameters"]] == ["σ_s", "σ_t"]
    assert found["results"]["method1"]["names"][:2] == ["σ_t", "σ_s"]
    fits = hrp.read_result("o/postfit.root")
    assert (fits["method1"].joint.first, fits["flat"].joint.first) == ("σ_s", None)
