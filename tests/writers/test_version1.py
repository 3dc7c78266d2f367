"""Files of format version 1 must open whole in every release. Never write those in version1/ anew.

They hold results for the examples and for the paper's counting experiment, with the inputs' paths
made relative and the draws cut to eight.
"""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, interpolate

import heprefprior as hrp
from heprefprior.results.posterior import summarise
from heprefprior.writers import schema

FOLDER = Path(__file__).parents[1] / "results/version1"
NAMES = ["exact", "sampled", "expected", "coverage", "scan", "robustness"]
ROOSTATS_LIMIT = 9.35974
"""For the flat prior, 4 events, and an efficiency and a background of 1 ± 0.2."""
FIELDS = {"density": "_density", "gamma_bins": "_bins", "moment_errors": "_moment_errors"}
FIELDS |= {"marginals": "_marginals", "joint_draws": "_points"}

both_formats = pytest.mark.parametrize("suffix", [".json", ".root"])


def entries(name):
    return json.loads((FOLDER / f"{name}.json").read_text())["results"]


def assert_holds(value, stored):
    """Everything in the JSON is in the object that was read, to the last bit."""
    if isinstance(stored, dict):
        for key, item in stored.items():
            own = value[key] if isinstance(value, dict) else getattr(value, FIELDS.get(key, key))
            assert_holds(own, item)
    elif isinstance(stored, list):
        for pair in zip(value, stored, strict=True):
            assert_holds(*pair)
    else:
        assert value == (math.inf if stored == "Infinity" else stored)


def test_there_is_a_file_of_every_kind():
    kinds = {entry["kind"] for name in NAMES for entry in entries(name)}
    assert kinds == set(schema.KINDS) - {"postfit", "evidence", "joint"}  # new in version 2


@both_formats
@pytest.mark.parametrize("name", NAMES)
def test_a_file_opens_whole_and_prints(name, suffix):
    stored = entries(name)
    found = schema.members(hrp.read_result(FOLDER / f"{name}{suffix}"))
    for (key, result), entry in zip(found, stored, strict=True):
        assert (key, schema.kind_of(result)) == (entry.pop("key"), entry.pop("kind"))
        if "values_of" in (draws := entry.get("draws") or {}):
            draws["values"] = stored[draws.pop("values_of")]["draws"]["values"]
        if summary := entry.pop("summary", None):
            now = summarise(
                result, summary["cl"], summary["interval_cl"], summary.pop("interval_kind")
            )
            for field, value in summary.items():
                value = math.inf if value == "Infinity" else value
                assert getattr(now, field) == pytest.approx(value, rel=1e-6)
        assert_holds(result, entry)
        assert result.parameter.name in str(result)


@both_formats
def test_the_posteriors_have_their_numbers(suffix):
    exact, sampled = (hrp.read_result(FOLDER / f"{name}{suffix}") for name in NAMES[:2])
    assert exact["flat"].upper_limit() == pytest.approx(ROOSTATS_LIMIT, rel=1e-5)
    assert exact["flat"].intrinsic_estimate() == pytest.approx(4.0113, rel=1e-3)
    assert exact["flat"].reference_criterion() == pytest.approx(2.4726, rel=1e-3)
    assert exact["no mean"].mean() == math.inf
    assert "not whole numbers" in exact["no mean"].warnings[0]
    flat = sampled["flat"]
    assert abs(flat.upper_limit() - ROOSTATS_LIMIT) < 3 * flat.ppf_error(0.95) < 0.3
    assert (flat.route, flat.draws.values.shape, len(flat.pulls)) == ("sampled", (8, 3), 2)


@both_formats
def test_the_studies_have_their_numbers(suffix):
    expected, coverage, scans, studies = (
        hrp.read_result(FOLDER / f"{n}{suffix}") for n in NAMES[2:]
    )
    assert expected.upper_limit == pytest.approx(1.204, abs=1e-3)
    assert expected.inputs[0].checksum.startswith("sha256:")
    assert coverage.upper_limit_coverage == pytest.approx((0.97793, 0.952), abs=1e-5)
    masses, blind = scans
    assert [p.observed for p in masses.points] == pytest.approx([6.7037, 2.1572, 1.4206], abs=1e-4)
    assert masses.crossings[0].coordinate == pytest.approx(238.2, abs=0.1)
    assert (blind.points[0].name, blind.points[0].observed) == ("stop_400", None)
    assert studies[0].variants[0].upper_limit == pytest.approx(6.1252, abs=1e-4)
    assert "improper" in studies[1].variants[2].reason


@pytest.mark.parametrize("entry", [*entries("exact"), *entries("sampled")], ids=lambda e: e["key"])
def test_the_density_means_what_the_manual_says(entry):
    table = entry["density"]
    nodes, heights = np.array(table["log_x"]), np.array(table["log_density"])
    spline = interpolate.CubicSpline(nodes, heights - heights.max())
    left, right = np.exp(spline(nodes[[0, -1]])) / [table["lower_power"], table["upper_power"]]

    def below(stop):
        y = np.linspace(nodes[0], stop, 20001)
        return left + integrate.simpson(np.exp(spline(y)), x=y)

    probability = below(math.log(entry["summary"]["upper_limit"])) / (below(nodes[-1]) + right)
    assert probability == pytest.approx(0.95, abs=1e-7)


@both_formats
@pytest.mark.parametrize("name", NAMES[2:])
def test_the_studies_have_converged(name, suffix):
    found = schema.members(hrp.read_result(FOLDER / f"{name}{suffix}"))
    assert all(result.converged for _, result in found)


@pytest.mark.parametrize("name", NAMES[2:])
def test_a_study_that_said_it_had_not_converged_still_says_so(name, tmp_path):
    document = json.loads((FOLDER / f"{name}.json").read_text())
    texts = ["Scaled data: {x}.", "For '200': method1: NOT CONVERGED: too few draws."]
    document["results"][0]["warnings"] = texts
    (tmp_path / "old.json").write_text(json.dumps(document))
    hrp.write(tmp_path / "new.json", hrp.read_result(tmp_path / "old.json"))
    for path in ("old.json", "new.json"):
        _, result = next(schema.members(hrp.read_result(tmp_path / path)))
        assert list(result.warnings) == texts
        assert [warning.kind for warning in result.warnings] == ["other", "not-converged"]
        assert not result.converged


@both_formats
def test_the_moments_get_their_errors_from_the_density_and_the_pulls_have_none(suffix):
    exact, sampled = (hrp.read_result(FOLDER / f"{n}{suffix}")["flat"] for n in NAMES[:2])
    assert abs(sampled.mean() - exact.mean()) < 3 * sampled.mean_error() < 0.05 * exact.mean()
    assert abs(sampled.std() - exact.std()) < 3 * sampled.std_error() < 0.05 * exact.std()
    assert {(pull.mean_error, pull.std_error) for pull in sampled.pulls} == {(None, None)}
