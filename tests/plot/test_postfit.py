"""What the plots of post-fit results and of the evidence show."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import heprefprior as hrp
from heprefprior import plot
from heprefprior._notes import Note
from tests.plot.test_content import legend
from tests.results import made

FIT = made.postfit()


def drawn(function, result=FIT, **options):
    return function(result, ax=Figure().subplots(), **options)


def bars(container):
    """The ends of horizontal error bars, (rows, 2)."""
    return np.array([s[:, 0] for s in container.lines[2][0].get_segments() if len(s)])


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_the_ranking_has_signed_impacts_their_errors_and_pulls_on_their_own_scale():
    ax = drawn(plot.impacts, most=3, text={"t#bar{t}": "Top"})
    rise, fall, errors, pulls = ax.containers
    wanted = np.array([1, -0.7, 0.49])
    assert (rise.datavalues, fall.datavalues) == (pytest.approx(wanted), pytest.approx(-wanted))
    assert bars(errors) == pytest.approx(wanted[:, None] + [-0.012, 0.012])
    assert rows(ax) == ["Top", r"\$PROCESS", "W_jets [b]"]
    assert legend(ax)[0].startswith(f"3 of {len(FIT.impacts)} parameters")
    ax.figure.draw_without_rendering()
    (scale,) = ax.child_axes
    read = bars(pulls) * scale.get_xlim()[1] / ax.get_xlim()[1]
    ends = [(p.mean - p.std, p.mean + p.std) for p in FIT.posterior.pulls[:3]]
    assert read == pytest.approx(np.array(ends))


def test_terms_of_single_bins_that_are_large_only_by_chance_are_left_out(project):
    fit = hrp.postfit(hrp.load(project / "examples" / "single_top_systematics.yaml"))
    systematics = sum(not pull.per_bin for pull in fit.posterior.pulls)
    assert len(fit.impacts) == systematics + 100
    assert len(rows(drawn(plot.impacts, fit))) == systematics
    assert len(rows(drawn(plot.correlation, fit))) < 15


def test_the_breakdown_gives_shares_and_the_uncertainties_that_they_stand_for():
    ax = drawn(plot.breakdown)
    assert rows(ax) == ["data statistics", "t#bar{t}", "MC statistics"]
    assert ax.containers[0].datavalues == pytest.approx([64, 25, -0.1])
    # The posterior is a gamma density of shape 4.5, whose width is 2.12.
    assert [text.get_text() for text in ax.texts] == ["±1.7 pb", "±1.1 pb", "< 0.2 pb"]


def test_the_matrix_keeps_the_parameter_of_interest_and_the_largest_correlations():
    matrix = np.eye(4)
    matrix[1, 3] = matrix[3, 1] = -0.8
    matrix[0, 2] = matrix[2, 0] = 0.1
    fit = replace(FIT, names=("σ", "a", "b", "c"), correlation=matrix, correlation_error=0 * matrix)
    ax = drawn(plot.correlation, fit, most=3)
    assert rows(ax)[1:] == ["a", "c"]
    assert ax.collections[0].get_array().tolist() == [[100, 0, 0], [0, 100, -80], [0, -80, 100]]
    assert {t.get_position() for t in ax.texts if t.get_text() == "−80"} == {(2, -1), (1, -2)}
    ax = drawn(plot.correlation, fit, names=["b", "σ"])
    assert ax.collections[0].get_array().tolist() == [[100, 10], [10, 100]]


def test_each_channel_stands_beside_the_combination():
    ax = drawn(plot.channels)
    assert rows(ax) == [r"SR \$1", "Combined"]
    assert bars(ax.containers[0]) == pytest.approx(np.array([(2.1, 7.3), FIT.posterior.interval()]))
    assert "4.4^{+2.9}_{-2.3}" in ax.texts[0].get_text()
    assert legend(ax)[0] == "1 of 2 channels"


def test_the_evidence_of_a_count_is_its_likelihood_ratio():
    ax = drawn(plot.evidence, hrp.evidence(hrp.counting(observed=9, signal=1.0, background=2.0)))
    x, y = ax.lines[1].get_data()
    assert y == pytest.approx(9 * np.log1p(x / 2) - x, abs=1e-6)
    assert legend(ax)[-2:] == ["Maximum: 3.6 standard deviations", "ln B = 2.6 at σ = 1"]


@pytest.mark.parametrize("kind", ["templates", "impacts", "breakdown", "correlation", "channels"])
def test_a_fit_that_did_not_converge_is_marked(kind):
    fit = replace(FIT, warnings=(Note("not-converged", "Too few draws."),))
    assert "NOT CONVERGED" in legend(drawn(getattr(plot, kind), fit))[0]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.impacts(FIT.posterior), "takes a PostFit; got Posterior"),
        (lambda: plot.impacts(replace(FIT, impacts={})), "no nuisance parameters"),
        (lambda: plot.channels(replace(FIT, channels=FIT.channels[2:])), "channels_alone=True"),
        (lambda: plot.correlation(FIT, names=["jes"]), "no parameter 'jes'"),
        (lambda: plot.evidence(replace(made.evidence(), significance=np.inf)), "is infinite"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, message):
    with pytest.raises(hrp.InputError, match=message):
        draw()
