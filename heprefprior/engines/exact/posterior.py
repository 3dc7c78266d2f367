"""One posterior, as the table that results are made of."""

import math
from dataclasses import replace

import numpy as np

from heprefprior._panels import Panels
from heprefprior._spline import Spline
from heprefprior._types import Array, Method
from heprefprior.engines.exact.likelihood import Experiments
from heprefprior.engines.exact.log_density import Accuracy, log_density
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results.density import Density

# A depth of 60 follows the density out to tail probabilities of 1e-26, or ten standard deviations.
_ACCURACY = Accuracy(tolerance=1e-6, loosest=3e-5, depth=60.0)
_FIRST_INTERVALS = 12  # in each panel
_MAX_CHANGE = 3.0  # e-folds across an interval, which Density's quadrature integrates to rounding
_MARGIN = 4.0  # splitting an interval adds to its neighbours' errors, so those near the goal go too
_MAX_ROUNDS = 16
_MAX_NODES = 20_000
_ROUNDING = 16 * np.finfo(float).eps


def _spline_table(panels: Panels, goal: Accuracy) -> tuple[Array, Array, Array]:
    """Nodes, values, and the error of their cubic spline in each interval between them."""
    edges = np.append(panels.starts, panels.stops[-1])
    pieces = np.full(panels.starts.size, _FIRST_INTERVALS)
    y = edges
    for _ in range(_MAX_ROUNDS):
        y = np.interp(np.arange(pieces.sum() + 1), np.append(0, np.cumsum(pieces)), y)
        middles = (y[:-1] + y[1:]) / 2
        found, errors = panels(np.append(y, middles))
        values, between, inherited = found[: y.size, 0], found[y.size :, 0], errors[y.size :, 0]
        # The spline's error need not peak halfway between nodes, so the neighbours have a say.
        miss = np.zeros(y.size + 1)
        miss[1:-1] = np.abs(Spline(y, values)(middles) - between)
        miss = np.maximum(2 * miss[1:-1], np.maximum(miss[:-2], miss[2:]) / 4)

        weighted = values + goal.order * y
        depth = np.minimum(-values, weighted.max() - weighted)
        depth = np.minimum(depth[:-1], depth[1:])
        allowed = np.maximum(goal.at(depth), np.minimum(inherited, 0.1))
        change = (np.abs(np.diff(values)) + np.diff(y)) / _MAX_CHANGE
        change = np.where(depth < goal.depth, change, 0)
        needed = np.maximum((_MARGIN * miss / allowed) ** 0.25, 1.2 * change)
        pieces = np.ceil(np.clip(needed, 1, 12)).astype(int)
        if ((miss <= allowed) & (change <= 1)).all() or pieces.sum() > _MAX_NODES:
            break
    return y, values, miss + inherited


def density(bins: GammaBins, counts: Array, method: Method) -> Density:
    """The marginal posterior of the cross section, given the counts, (bins,)."""
    experiments = Experiments(bins, counts[None, None])
    tail_index = experiments.tail_index(method)
    goal = replace(_ACCURACY, order=math.ceil(min(tail_index, 3)) - 1)
    found = log_density(experiments, method, goal)
    y, values, errors = _spline_table(found.panels, goal)
    lower_power, upper_power = found.powers[:, 0].tolist()
    log_x = y - np.log(experiments.total_efficiency)
    table = Density(log_x, values, np.zeros_like(y), lower_power, upper_power, tail_index)

    # Relative errors e of the pieces of probability move the cdf F by at most
    # (1 − F)·Σ e·P over those below, plus F·Σ e·P over those above.
    mass = table.probabilities()
    lower_error, upper_error = found.tail_errors[:, 0]
    doubt = mass * np.concatenate([[lower_error], errors, [upper_error]])
    below, doubt_below = np.cumsum([mass, doubt], axis=1)[:, :-1]
    above, doubt_above = np.cumsum([mass[::-1], doubt[::-1]], axis=1)[:, -2::-1]
    rounding = _ROUNDING * (1 + np.abs(y) + np.abs(log_x))[1:] * mass[1:-1] / np.diff(y)
    cdf_error = above * doubt_below + below * doubt_above + np.append(0, rounding)
    return replace(table, cdf_error=cdf_error)
