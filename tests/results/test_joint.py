"""What a joint posterior gives, from made-up draws of a known distribution."""

import pickle
from dataclasses import replace

import hist
import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.results.posterior_tables import posteriors_report
from tests.results import made


def test_the_histogram_has_an_axis_for_each_parameter_and_holds_all_probability():
    joint = pickle.loads(pickle.dumps(made.joint()))
    histogram = joint.to_hist()
    assert (histogram.axes.name, histogram.axes[0].label) == (joint.names, "σ/t [pb]")
    assert histogram.storage_type is hist.storage.Double
    assert histogram.sum(flow=True) == pytest.approx(1, abs=1e-12)
    assert 0.99 < histogram.sum() < 1


def test_chosen_parameters_come_in_the_order_asked_and_with_their_weights():
    joint = made.joint()
    values = joint._points.values
    weights = np.exp(values[:, 1]) / np.exp(values[:, 1]).sum()
    joint = replace(joint, _points=replace(joint._points, weights=weights))
    edges = [[-1, 0, 3], [0.5, 1, 1.2, 2]]
    wanted = np.histogram2d(values[:, 1], values[:, 0], edges, weights=weights)[0]
    for bins in (edges, {"σ/t": edges[1], "c": edges[0]}):
        assert joint.to_hist(bins, names=["c", "σ/t"]).values() == pytest.approx(wanted)
    assert joint.to_hist(7, names="c").shape == (7,)


@pytest.mark.parametrize("count", [2, 4, 5, 7, 10])
def test_the_default_histogram_is_of_bounded_size(count):
    histogram = made.joint([f"r{k}" for k in range(count)], 100).to_hist()
    assert histogram.ndim == count
    assert min(histogram.shape) >= 2
    assert histogram.view(flow=True).nbytes <= 2**23
    assert histogram.sum(flow=True) == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bins": 1000}, "would have 1,006,012,008 bins"),
        ({"bins": [0, 1]}, "a number or edges for each of"),
        ({"bins": {"d": 3}}, "a number or edges for each of"),
        ({"bins": [3, 3, [1, 0]]}, "rising"),
        ({"names": ["c", "c"]}, "each once"),
        ({"names": []}, "one or more"),
        ({"names": ["d"]}, "must be one of σ/t, c"),
    ],
)
def test_a_histogram_that_cannot_be_made_is_refused(arguments, message):
    with pytest.raises(hrp.InputError, match=message):
        made.joint(points=12).to_hist(**arguments)


def test_arviz_gets_a_variable_for_each_parameter():
    pytest.importorskip("arviz")
    joint = made.joint(("a/b", "c", "parameter"))
    data = joint.to_arviz().weighted_draws
    assert list(data) == ["parameter_", "c", "parameter", "weight", "nuisances"]
    assert data["c"].values[0].tolist() == joint.draws.values[:, 1].tolist()
    assert data.nuisance.values.tolist() == [pull.name for pull in joint.pulls]
    alone = joint.marginal("c").to_arviz().weighted_draws
    assert alone["c"].values.tolist() == data["c"].values.tolist()


def test_the_tables_have_each_marginal_and_each_pair():
    joint = made.joint()
    limits, moments, intervals, pairs, _ = joint._report().tables
    assert [row[0] for row in limits.rows] == ["σ/t [pb]", "$r_s"]
    assert float(limits.rows[0][2].split()[0]) == pytest.approx(np.exp(1.6449 / 4), abs=0.005)
    assert {row[0] for row in (*moments.rows, *intervals.rows)} == {"c"}
    assert [row[:2] for row in pairs.rows] == [("σ/t", "c"), ("σ/t", "$r_s"), ("c", "$r_s")]
    assert float(pairs.rows[0][2].split()[0]) == pytest.approx(joint.correlation[0, 1], abs=0.001)
    assert "<span>$</span>r_s" in joint._repr_html_()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "in no order"),
        ({"first": "$r_s", "first_prior": "own-bins"}, "$r_s first. Its prior is Jeffreys'"),
        ({"first": "$r_s", "first_prior": "flat-in-yield"}, "$r_s first. Its prior is flat"),
    ],
)
def test_the_tables_say_which_prior_the_first_parameter_got(changes, words):
    assert words in str(made.joint(points=12, **changes))


def test_a_refused_method_has_its_reason_once_beside_the_others():
    joint = made.joint(points=12)
    text = posteriors_report(
        {"method2": "too many", "method1": joint}, {"method1": joint._summaries()}
    ).text()
    assert text.count("too many") == 1


def test_a_run_that_fell_short_says_what_its_precision_refers_to():
    short = made.sampled(converged=False).diagnostics
    assert "0.49% of its length" in " ".join(str(made.coupling(diagnostics=short)).split())
    joint = made.joint(points=12)
    joint = replace(
        joint, _marginals=tuple(replace(m, diagnostics=short) for m in joint._marginals)
    )
    assert "NOT CONVERGED: do not quote it. The least precise parameter" in str(joint)
