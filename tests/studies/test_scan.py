import json
import math
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior.cli import main
from tests.readers.mangling import SAVED_AS

CARD = """\
bin a
observation 3
bin a a
process s b
process 0 1
rate {} 2
"""
# With no background and no events, the flat posterior is exponential, and so is every toy's.
LIMIT = -math.log(0.05)


class Counting(ThreadPoolExecutor):
    """Tells how many points were computed."""

    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


@pytest.fixture
def cards(tmp_path):
    for mass, rate in {"100": 1, "125p5": 2, "200": 4}.items():
        (tmp_path / f"card_{mass}.txt").write_text(CARD.format(rate))
    return {"path": tmp_path / "card_$MASS.txt", "mass": [200, "125p5", 100.0]}


@pytest.fixture
def patches(project):
    examples = project / "examples"
    return {"path": examples / "workspace.json", "patch": examples / "workspace_patchset.json"}


def exponential(limits, **options):
    models = {m: hrp.counting(observed=0, signal=LIMIT / limit) for m, limit in limits.items()}
    return hrp.scan(models, "flat", **options)


def test_a_scan_of_cards_gives_the_limits_in_closed_form(cards):
    result = hrp.scan(**cards, method="flat", cl=0.9)
    assert [(p.name, *p.coordinates) for p in result.points] == [
        ("100", 100),
        ("125p5", 125.5),
        ("200", 200),
    ]
    assert (result.coordinate_names, result.axis, result.ensemble) == (("mass",), 0, "sum")

    def limit(count):
        return stats.gamma.isf(0.1 * stats.gamma.sf(2, count + 1), count + 1) - 2

    counts = stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), 2)
    for point, rate in zip(result.points, (1, 2, 4), strict=True):
        assert point.observed == pytest.approx(limit(3) / rate, rel=1e-4)
        assert point.expected == pytest.approx(limit(counts) / rate, rel=1e-4)


def test_each_point_is_what_its_own_model_gives(project):
    path, options = project / "examples/mass_scan.yaml", {"toys": 100, "seed": 3}
    result = hrp.scan(path, mass=[300, 500], rebin=10, match="count", **options)
    model = hrp.load(path, mass=500, rebin=10, match="count")
    assert result.points[1].observed == pytest.approx(hrp.posterior(model).upper_limit(), 1e-9)
    assert result.points[1].expected == pytest.approx(hrp.expected(model, **options).upper_limits)
    assert (result.toys, result.match, result.parameter.unit) == (100, "count", "pb")
    assert result.inputs == model.inputs


def test_sampled_points_are_the_same_wherever_they_run(patches):
    options = {**patches, "patch_name": "stop_[68]*", "precision": 0.1}
    here = hrp.scan(**options)
    assert [point.name for point in here.points] == ["stop_600", "stop_800"]
    assert here.ensemble == "asimov"
    assert hrp.scan(**options, workers=2).points == here.points


def test_points_run_on_dask_and_on_any_executor(cards):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        away = hrp.scan(**cards, scheduler=cluster.scheduler_address)
    with ThreadPoolExecutor(2) as threads:
        assert away.points == hrp.scan(**cards, executor=threads).points == hrp.scan(**cards).points


def test_without_a_patch_set_each_patch_file_is_a_point(patches, tmp_path):
    for entry in json.loads(patches["patch"].read_text())["patches"]:
        (tmp_path / f"{entry['metadata']['name']}.json").write_text(json.dumps(entry["patch"]))
    options = {"systematics": False, "mc_stats": "gamma", "asimov": True}
    lone = hrp.scan(patches["path"], patch=sorted(tmp_path.iterdir()), **options)
    whole = hrp.scan(**patches, **options)
    assert (lone.coordinate_names, lone.axis) == ((), None)
    assert [(p.name, p.observed) for p in lone.points] == [
        (p.name, p.observed) for p in whole.points
    ]


def test_a_blind_scan_neither_reads_nor_shows_the_data(cards, tmp_path):
    seen = hrp.scan(**cards)
    for card in tmp_path.iterdir():
        card.write_text(card.read_text().replace("observation 3", "observation hidden"))
    blind = hrp.scan(**cards, blind=True, theory=2.0)
    assert {point.observed for point in blind.points} == {None}
    assert [point.expected for point in blind.points] == [p.expected for p in seen.points]
    assert {crossing.limit for crossing in blind.crossings} == {"expected"}
    assert exponential({1: 1.0}, blind=True).points[0].observed is None


def computed(**options):
    with Counting(1) as executor:
        result = hrp.scan(**options, executor=executor)
    return executor.tasks, result


def test_only_points_with_the_same_inputs_and_options_are_resumed(cards, tmp_path):
    options = {**cards, "checkpoints": tmp_path / "points"}
    assert computed(**options | {"mass": 100})[0] == 1
    count, first = computed(**options)
    assert count == 2
    count, again = computed(**options, theory=2.0)
    assert count == 0
    assert [p.observed for p in again.points] == [p.observed for p in first.points]
    next((tmp_path / "points").glob("200-*")).write_text('{"format": "heprefprior-result", "fo')
    assert computed(**options)[0] == 1
    (tmp_path / "card_100.txt").write_text(CARD.format(10))
    count, changed = computed(**options)
    assert count == 1
    assert changed.points[0].observed == pytest.approx(first.points[0].observed / 10, rel=1e-5)
    for option in ({"cl": 0.9}, {"method": "flat"}, {"blind": True}, {"seed": 1}):
        assert computed(**options, **option)[0] == 3, option


def test_a_change_to_a_file_that_an_analysis_reads_is_noticed(project, tmp_path):
    for name in ("examples/mass_scan.yaml", "data/single_top.root"):
        (tmp_path / name).parent.mkdir()
        shutil.copy(project / name, tmp_path / name)
    options = {"path": tmp_path / "examples/mass_scan.yaml", "mass": 300, "rebin": 50}
    options["checkpoints"] = tmp_path / "points"
    assert [computed(**options)[0] for _ in range(2)] == [1, 0]
    with (tmp_path / "data/single_top.root").open("ab") as stream:
        stream.write(b"\0")
    assert computed(**options)[0] == 1


def test_a_killed_scan_resumes_to_the_same_result(patches, tmp_path):
    command = [sys.executable, "-m", "heprefprior", "scan", patches["path"], "--method", "method1"]
    command += ["--patch", patches["patch"], "--precision", "0.1", "--plot-format", "none"]
    command += ["--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob("points/stop*.json")):
            time.sleep(0.005)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("points/stop*.json")}
    assert kept
    assert main(list(map(str, command[3:]))) == 0
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    resumed = hrp.read_result(tmp_path / "scan.json")["method1"]
    assert resumed.points == hrp.scan(**patches, precision=0.1).points


def test_crossings_are_where_the_logarithms_meet():
    # The limit is 1 throughout, and the theory is 2^(3 − mass/100).
    result = exponential(dict.fromkeys((100, 250, 400), 1.0), theory={0: 8.0, 500: 0.25})
    assert [point.theory for point in result.points] == pytest.approx([4, 2**0.5, 0.5])
    assert [(c.limit, c.excluded) for c in result.crossings] == [
        ("observed", "below"),
        ("expected", "below"),
    ]
    assert [c.coordinate for c in result.crossings] == pytest.approx([300, 300], rel=1e-5)


def test_an_excluded_window_has_two_crossings():
    result = exponential({1: 2.0, 2: 0.5, 3: 8.0}, theory=1)
    observed = [c for c in result.crossings if c.limit == "observed"]
    assert [c.excluded for c in observed] == ["above", "below"]
    assert [c.coordinate for c in observed] == pytest.approx([1.5, 2.25], rel=1e-5)


def test_the_theory_is_not_extrapolated():
    with pytest.warns(hrp.HepRefPriorWarning, match="does not cover: '3'"):
        result = exponential({1: 1.0, 2: 1.0, 3: 1.0}, theory={1: 4.0, 2: 1.5})
    assert [point.theory for point in result.points] == [4, 1.5, None]
    assert not result.crossings


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("mark", [",", ";", "  "])
def test_a_theory_table_reads_the_same_in_any_form(tmp_path, way, mark):
    text = "# in µb\nmass,sigma\n3,1e-1\n1,2.5\n".replace(",", mark)
    (tmp_path / "theory").write_bytes(SAVED_AS[way](text))
    result = exponential({2: 1.0}, theory=tmp_path / "theory")
    assert result.theory == ((1, 2.5), (3, 0.1))
    assert result.points[0].theory == pytest.approx(0.5)
    assert result.inputs[-1].name == str(tmp_path / "theory")


@pytest.mark.parametrize(
    "text",
    [
        "mass [GeV]  xsec (NNLO)\n1 2.5\n3 0.1",
        "A title\nxsec,Mass\n2.5,1\n0.1,3",
        "m,error,cross_section,\n1,,2.5,\n3,0.01,0.1,",
    ],
)
def test_the_header_of_a_theory_table_says_which_columns_count(tmp_path, text):
    (tmp_path / "theory").write_text(text)
    assert exponential({2: 1.0}, theory=tmp_path / "theory").theory == ((1, 2.5), (3, 0.1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1;2,5\n2;1.5", "line 1: .*decimal point"),
        ("1,2,5", "line 1: it has 3 fields"),
        ("1 2\n2 0", "line 2: .*positive"),
        ("1 2\n1.0 3", "line 2: .*twice"),
        ("1 2\n2O 3", "line 2: '2O' is not a finite number"),
        ("5 2\n6 3", "covers none"),
        ("mass sigma", "no values"),
    ],
)
def test_a_faulty_theory_table_is_refused(tmp_path, text, message):
    (tmp_path / "theory").write_text(text)
    with pytest.raises(hrp.InputError, match=message):
        exponential({1: 1.0}, theory=tmp_path / "theory")


def test_a_grid_of_patches_takes_its_theory_by_name_or_along_one_label(patches, tmp_path):
    grid = json.loads(patches["patch"].read_text())
    grid["metadata"]["labels"] = ["m1", "m2"]
    for entry, second in zip(grid["patches"], (0, 100, 0), strict=True):
        entry["metadata"]["values"].append(second)
    (tmp_path / "grid").write_text(json.dumps(grid))
    (tmp_path / "theory").write_text("m1,sigma\n400,4\n800,1")
    options = {**patches, "patch": tmp_path / "grid", "systematics": False, "mc_stats": "gamma"}
    options |= {"asimov": True, "checkpoints": tmp_path}
    for theory in (tmp_path / "theory", {"stop_400": 4, "stop_600": 2, "stop_800": 1}):
        result = hrp.scan(**options, theory=theory)
        assert (result.axis, result.crossings) == (None, ())
        assert [point.theory for point in result.points] == pytest.approx([4, 2, 1])
    with pytest.raises(hrp.InputError, match="do not lie along one coordinate"):
        hrp.scan(**options, theory={400: 4, 800: 1})
    assert hrp.scan(**options, patch_name=["stop_400", "stop_800"]).axis == 0


def test_warnings_name_their_points_and_strict_makes_them_errors(cards, tmp_path):
    (tmp_path / "card_200.txt").write_text(CARD.format(4).replace("3", "3.5"))
    with pytest.warns(hrp.HepRefPriorWarning, match="^For '200': Data that are not whole"):
        assert len(hrp.scan(**cards).warnings) == 1
    with pytest.raises(hrp.InputError, match="strict mode"):
        hrp.scan(**cards, strict=True)


def test_an_improper_point_is_named_and_keeps_its_kind_of_error():
    models = {1: hrp.counting(observed=1, signal=hrp.Gamma(0.5, 1))}
    with pytest.raises(hrp.ImproperPosteriorError, match="scan point '1'"):
        hrp.scan(models, "flat")


def test_bad_requests_are_refused_before_any_point_is_computed(cards, patches, project, tmp_path):
    model = hrp.counting(observed=1, signal=1.0)
    for options, message in [
        (cards | {"mass": [100, 300]}, "scan point '300': cannot read"),
        (cards | {"mass": [100, "100.0"]}, "the mass 100 is given 2 times"),
        (cards | {"mass": np.arange(10**5)}, "limit of 10,000"),
        (cards | {"toys": 10, "asimov": True}, "only one of"),
        (cards | {"theory": -1}, "theory.* above 0"),
        (cards | {"checkpoints": tmp_path / "card_100.txt"}, "cannot keep checkpoints"),
        ({"path": tmp_path / "card_100.txt"}, "lists no masses"),
        ({"path": project / "examples/mass_scan.yaml", "patch_name": "a"}, "does not apply"),
        (patches | {"patch_name": "stop400"}, "Did you mean 'stop_400'"),
        (patches | {"mass": 400}, "mass does not apply"),
        ({"path": patches["path"]}, "needs its signals as patch"),
        ({"path": model}, "needs several signals"),
        ({"path": {1: model}, "rebin": 2}, "rebin does not apply"),
    ]:
        with Counting(1) as executor, pytest.raises(hrp.InputError, match=message):
            hrp.scan(**options, executor=executor)
        assert not executor.tasks
