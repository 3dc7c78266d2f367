"""Files of format version 2 must open whole in every release. Never write those in version2/ anew.

They hold one made-up result of each kind, and a scan that did not converge.
"""

import json
from pathlib import Path

import pytest

import heprefprior as hrp
from heprefprior.writers import schema
from tests.writers.test_version1 import assert_holds, both_formats

FOLDER = Path(__file__).parents[1] / "results/version2"
NAMES = ["results", "postfit", "several", "constructive"]


def stored(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def test_there_is_a_result_of_every_kind():
    kinds = {entry["kind"] for name in NAMES for entry in stored(name)["results"]}
    assert kinds == set(schema.KINDS)


@both_formats
@pytest.mark.parametrize("name", NAMES)
def test_a_file_opens_whole_and_prints(name, suffix):
    document = stored(name)
    assert document["format_version"] == 2
    found = hrp.read_result(FOLDER / f"{name}{suffix}")
    for (key, result), entry in zip(found.items(), document["results"], strict=True):
        assert (key, schema.kind_of(result)) == (entry.pop("key"), entry.pop("kind"))
        entry.pop("summary", None)
        entry.pop("summaries", None)
        entry.get("posterior", {}).pop("warning_details", None)
        for warning, details in zip(result.warnings, entry.pop("warning_details"), strict=True):
            assert warning.numbers == details.pop("numbers")
            assert_holds(warning, details)
        assert_holds(result, entry)
        assert (result.names[0] if key == "joint" else result.parameter.name) in str(result)


@both_formats
def test_the_moments_and_the_pulls_have_their_errors(suffix):
    sampled = hrp.read_result(FOLDER / f"results{suffix}")["sampled"]
    assert (sampled.mean(), sampled.std()) == pytest.approx((4.5, 4.5**0.5), rel=1e-5)
    assert (sampled.mean_error(), sampled.std_error()) == (0.015, 0.012)
    free = next(pull for pull in sampled.pulls if pull.name == "mu_ttbar")
    assert (free.mean_error, free.std_error) == (0.0007, 0.0005)


@both_formats
def test_the_warnings_have_their_parts_and_say_what_has_converged(suffix):
    found = hrp.read_result(FOLDER / f"results{suffix}")
    assert (found["scan"].converged, found["cut short"].converged) == (True, False)
    repair, failure = found["cut short"].warnings
    assert (repair.kind, repair.places) == ("poor-background", ("sample '$PROCESS'",))
    assert failure == "For '200': method1: NOT CONVERGED after 4,096 draws, at 2.1%."
    assert failure.numbers == {"draws": 4096, "precision": 0.021}


@both_formats
def test_studies_of_a_coupling_and_of_two_signals_open_whole(suffix):
    found = hrp.read_result(FOLDER / f"studies{suffix}")
    for entry in stored("studies")["results"]:
        again = schema.encode_result(found[entry.pop("key")])
        entry.pop("summary", None)
        assert {key: again[key] for key in entry} == entry
    assert found["expected"].interval == pytest.approx((-1.25, 2.16), abs=0.1)
    assert found["orders"].marginal("r_t").variants[1].first_prior == "own-bins"
    assert (found["postfit"].parameter.name, found["postfit"].joint.first) == ("r_t", "r_s")
