"""The Bayes factor against no signal as a table, which both routes end in; and the exact one."""

from typing import NamedTuple

import numpy as np

from heprefprior._notes import Note
from heprefprior._types import Array
from heprefprior.engines import exact
from heprefprior.engines.exact.likelihood import Experiments
from heprefprior.model.gamma_bins import GammaBins

_POINTS, _ZOOMS, _TOLERANCE = 161, 6, 1e-9
_LEVELS = np.linspace(0.005, 0.995, 45)


class Curve(NamedTuple):
    """ln B and its error at rising values of σ from 0. They include its maximum."""

    values: Array
    heights: Array
    errors: Array
    warnings: tuple[Note, ...] = ()


def endless(end: float) -> Curve:
    """For data that the background alone cannot give."""
    note = Note(
        "no-background",
        "There are events in a bin where the model has no background at all",
        treatment="The Bayes factor is infinite, and is only as sure as that zero",
    )
    return Curve(np.array([0, end]), np.array([0, np.inf]), np.zeros(2), (note,))


def exact_curve(bins: GammaBins, counts: Array, value: float) -> Curve:
    """From Eq. (28) for each bin. It passes through `value`."""
    experiments = Experiments(bins, counts[None, None])
    quantiles = exact.density(bins, counts, "method1").ppf(_LEVELS)
    if experiments.unexplained.any():
        return endless(max(value, quantiles[-1]))

    def likelihood(values: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            logs = np.log(values * experiments.total_efficiency)
        found = experiments.likelihood(logs, np.full((values.size, 1), _TOLERANCE))
        return found.log_probability[:, 0], found.error[:, 0]

    end = max(value, min(quantiles[-1], 10 * np.median(quantiles)))
    values = np.unique([*np.linspace(0, end, _POINTS), *quantiles[quantiles < end], value])
    near = values
    for _ in range(_ZOOMS):
        best = int(np.argmax(likelihood(near)[0]))
        peak, near = near[best], np.linspace(near[max(best - 1, 0)], near[: best + 2][-1], 17)
    values = np.union1d(values, [peak])
    heights, errors = likelihood(values)
    return Curve(values, heights - heights[0], np.append(0, errors[1:] + errors[0]))
