import json
import shlex
from pathlib import Path

import hist
import pytest
import uproot
from scipy import stats

import heprefprior as hrp
from tests import manual
from tests.results import made

COUNT = "count --observed 4 --signal 1 0.2 --background 1 0.2"
KEYS = "data/single_top.root --data data --signal tchan --background ttbar"
METHODS = ["method1", "method2", "flat"]


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_count_gives_the_limit_that_roostats_does(cli):
    results = cli(f"{COUNT} --json").json["results"]
    assert list(results) == METHODS
    assert results["flat"]["upper_limit"] == pytest.approx(9.35974, rel=1e-5)
    assert manual.agrees("... Method 1 ... Method 2 ... Flat prior 9.3598 ...", cli(COUNT).out)


def test_count_follows_the_closed_form_at_any_credibility(cli):
    line = "count --observed 3 --signal 2 --method method2 --cl 0.9 --interval-cl 0.5 --json"
    (found,) = cli(line).json["results"].values()
    exact = stats.gamma(3.5, scale=0.5)
    numbers = [found["upper_limit"], found["median"], *found["interval"], found["mean"]]
    assert numbers == pytest.approx([*exact.ppf([0.9, 0.5, 0.25, 0.75]), exact.mean()], rel=1e-6)
    assert 0 <= found["upper_limit_error"] < 1e-4


def test_the_kind_of_interval_can_be_chosen(cli):
    line = "count --observed 3 --signal 1 --method flat --json --kind"
    shortest = cli(f"{line} shortest --interval-cl 0.6827").json["results"]["flat"]
    assert shortest["interval"] == pytest.approx([1.553, 5.148], abs=1e-3)
    intrinsic = cli(f"{line} intrinsic").json["results"]["flat"]
    posterior = hrp.posterior(hrp.counting(observed=3, signal=1), "flat")
    assert intrinsic["interval"] == pytest.approx(posterior.interval(0.68, "intrinsic"))
    assert intrinsic["intrinsic_estimate"] == pytest.approx(posterior.intrinsic_estimate())


@pytest.mark.parametrize("match", ["mean", "count", "mode", "median"])
def test_several_counts_are_the_bins_of_counting(cli, match):
    line = "count --observed 4 --observed 0 --signal 1 0.2 --background=2 0.5 --background 0"
    found = cli(f"{line} --match {match} --method method1 --json").json
    model = hrp.counting(
        observed=[4, 0],
        signal=hrp.Gamma.from_estimate(1, 0.2, match=match),
        background=[hrp.Gamma.from_estimate(2, 0.5, match=match), 0.0],
    )
    limit = found["results"]["method1"]["upper_limit"]
    assert limit == pytest.approx(hrp.posterior(model).upper_limit(), rel=1e-8)
    assert (found["match"], found["warnings"]) == (match, [])


def test_the_real_single_top_templates_give_the_reference_values(cli, project, public):
    reference = json.loads((project / "tests/readers/analysis/real_inputs.json").read_text())[0]
    path = shlex.quote(str(public("templates/cms-singletop-tchannel/lqeta.root")))
    backgrounds = " ".join(f"--background eta_lj__{name}" for name in ("top", "wzjets", "qcd"))
    done = cli(f"run {path} --data eta_lj__DATA --signal eta_lj__tchan {backgrounds} --json")
    assert reference["probabilities"] == [0.16, 0.5, 0.84, 0.95]
    for method in METHODS:
        found = done.json["results"][method]
        quantiles = [found["interval"][0], found["median"], found["interval"][1]]
        assert [*quantiles, found["upper_limit"]] == pytest.approx(
            reference["quantiles"][method], rel=1e-4
        )
    assert done.err == "".join(f"warning: {text}\n" for text in done.json["warnings"]) != ""


def test_the_options_for_keys_reach_the_reader(cli):
    options = "--background 'wjets' --scale 'tt*=1.5' --parameter σ pb 3.46 --match count"
    found = cli(f"run {KEYS} {options} --rebin 5 --bin-range 0.2 inf --method flat --json").json
    model = hrp.read_templates(
        "data/single_top.root",
        data="data",
        signal="tchan",
        background=["ttbar", "wjets"],
        scale={"ttbar": 1.5},
        parameter=hrp.Parameter("σ", "pb", 3.46),
        match="count",
        rebin=5,
        bin_range=(0.2, None),
    )
    assert found["results"]["flat"]["upper_limit"] == hrp.posterior(model, "flat").upper_limit()
    assert found["parameter"]["unit"] == "pb"


def test_a_method_that_does_not_exist_has_its_reason_and_the_others_print(cli):
    line = "count --observed 4 --signal 1 1.2"
    done, results = cli(line), cli(f"{line} --json").json["results"]
    assert done.status == 0
    assert manual.agrees("... Method 2 257.56 ... Flat prior none: ... improper ...", done.out)
    assert results["flat"]["upper_limit"] is None
    assert "improper" in results["flat"]["reason"]
    assert results["method1"]["mean"] == "Infinity"
    alone = cli(f"{line} --method flat --json")
    assert (alone.status, alone.out) == (2, "")
    assert "improper" in alone.err


def test_a_limit_beyond_all_floats_is_printed_written_and_drawn(cli):
    done = cli("count --observed 4 --signal 1 0.9999 --method flat --json --out o")
    assert done.json["results"]["flat"]["upper_limit"] == "Infinity"
    assert done.err.count("warning:") == len(done.json["warnings"])
    assert hrp.read_result("o/result.root")["flat"].to_hist().sum(flow=True) == pytest.approx(1)


def test_out_writes_the_results_and_the_plots(cli):
    done = cli("run examples/single_top.yaml --json --out a/b")
    plots = ["posterior.png", "prior.png", "templates.png"]
    assert names("a/b") == sorted(
        ["result.json", "result.root", "result.tex", "result.csv", *plots]
    )
    for name in ("result.json", "result.root"):
        limits = {m: p.upper_limit() for m, p in hrp.read_result(f"a/b/{name}").items()}
        assert limits == {m: found["upper_limit"] for m, found in done.json["results"].items()}
    inputs = {Path(source["name"]).name for source in done.json["inputs"]}
    assert inputs == {"single_top.yaml", "single_top.root"}


def test_a_run_that_misses_its_precision_says_so_in_every_output(cli):
    line = f"{COUNT} --method flat --sampler hmc --precision 1e-4 --max-draws 3000"
    done = cli(f"{line} --json --out o --plot-format svg")
    found = done.json["results"]["flat"]
    assert found["converged"] is False
    assert abs(found["upper_limit"] - 9.35974) < 4 * found["upper_limit_error"]
    assert len(found["pulls"]) == 2
    assert "!!! Flat prior is NOT CONVERGED" in done.err
    for name in ("result.json", "posterior.svg", "pulls.svg"):
        assert "NOT CONVERGED" in Path("o", name).read_text()
    assert "Flat prior (NOT CONVERGED)" in cli(line).out
    assert cli(f"{line} --strict").status == 2


def test_names_stay_text_on_the_terminal_and_in_paths(cli):
    channels = ["<b>$x$", "..\\up"]
    with uproot.recreate("odd.root") as file:
        for channel in channels:
            for name in ("data", *made.AWKWARD_NAMES):
                file[f"{channel}/{name}"] = hist.Hist.new.Reg(2, 0, 2).Double().fill([0, 1, 1, 7])
    keys = " ".join(f"--channel '{name}'" for name in channels) + " --data '{channel}/data'"
    keys += " --signal '{channel}/$PROCESS' --background '{channel}/[tW_]*'"
    done = cli(f"run odd.root {keys} --method flat --out o")
    assert done.status == 0, done.err
    assert "channel '<b>$x$', sample 'W_jets [b]'" in done.err
    assert {"templates-b_x.png", "templates-up.png"} < set(names("o"))
    assert "t#bar{t}" in cli(f"inspect odd.root {keys}").out


def test_inspect_describes_an_input_as_text_or_json(cli):
    (channel,) = cli("inspect examples/single_top.yaml --json").json["channels"]
    with uproot.open("data/single_top.root") as file:
        assert channel["observed"] == file["data"].values().sum()
    assert manual.agrees("... qcd TH1D 50 ...", cli("inspect data/single_top.root").out)


def test_filled_templates_give_the_result_of_the_ntuples(cli):
    assert cli("fill examples/ntuple.yaml --out filled/t.root").status == 0
    direct, again = (
        cli(f"run {name} --no-systematics --method flat --json").json["results"]["flat"]["median"]
        for name in ("examples/ntuple.yaml", "filled/t.yaml")
    )
    assert again == pytest.approx(direct, rel=1e-12)


def test_the_result_file_holds_the_interval_that_was_printed(cli):
    line = f"{COUNT} --method flat --kind shortest --interval-cl 0.9 --json"
    printed = cli(f"{line} --out out --plot-format none").json["results"]["flat"]
    (stored,) = json.loads(Path("out/result.json").read_text())["results"]
    assert stored["summary"] == {key: printed[key] for key in stored["summary"]}
    assert (stored["summary"]["interval_kind"], stored["summary"]["interval_cl"]) == (
        "shortest",
        0.9,
    )


@pytest.mark.parametrize(
    ("short", "plain"),
    [
        (f"run {KEYS} --scale ttbar=3*5/4", f"run {KEYS} --scale ttbar=3.75"),
        ("count --signal 1 --observed 4,0", "count --signal 1 --observed 4 --observed 0"),
    ],
)
def test_shorter_spellings_give_the_same_result(cli, short, plain):
    assert cli(f"{short} --method flat --json").json == cli(f"{plain} --method flat --json").json


def test_outputs_of_an_earlier_run_are_pointed_out(cli, tmp_path):
    line = "count --observed 1 --signal 1 --method flat --out old --plot-format none"
    assert "earlier" not in cli(line).err + cli(line).err
    for name in ("pulls.png", "templates-sr.pdf", "notes.txt"):
        (tmp_path / "old" / name).touch()
    assert cli(line).err.endswith("from an earlier run: pulls.png, templates-sr.pdf\n")


def test_channels_are_masked_and_parameters_frozen(cli):
    line = "inspect examples/workspace.json --json --mask top_*"
    plain, frozen = (cli(line + more).json for more in ("", " --freeze jes,mu_ttbar=0"))
    assert [channel["name"] for channel in frozen["channels"]] == ["signal_region"]
    totals = [{s["name"]: s for s in found["channels"][0]["samples"]} for found in (plain, frozen)]
    assert [name for name in totals[0] if totals[0][name] != totals[1][name]] == ["ttbar"]
