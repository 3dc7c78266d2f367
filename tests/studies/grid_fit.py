"""Post-fit results and evidence of a model with two standard normal nuisances, on a plain grid."""

import numpy as np
from scipy import special

CARD = """\
bin a b c
observation {} {} {}
bin a a b b c
process signal background signal background background
process 0 1 0 1 1
rate 8 6 3 30 100
lumi lnN 1.15 1.15 1.15 1.15 1.15
shape lnN - 1.4 - 1.1 0.95
"""


def means(value, lumi, shape):
    """(3, ...), written out from the card."""
    signal = np.array([8 * value, 3 * value, 0 * value])
    return 1.15**lumi * (signal + np.array([6 * 1.4**shape, 30 * 1.1**shape, 100 * 0.95**shape]))


def log_joint(counts, value, lumi, shape):
    nu = means(*np.broadcast_arrays(value, lumi, shape))
    return np.tensordot(counts, np.log(nu), 1) - nu.sum(axis=0) - (lumi**2 + shape**2) / 2


def log_bayes_factor(counts, value):
    lumi, shape = np.meshgrid(*[np.arange(-6.99, 7, 0.02)] * 2)  # a card's parameters end at ±7
    with_signal, without = (
        special.logsumexp(log_joint(counts, v, lumi, shape)) for v in (value, 0)
    )
    return with_signal - without


def posterior(counts, method):
    """Points (σ, lumi, shape) and their probabilities."""
    axes = np.arange(0.025, 16, 0.05), *[np.linspace(-6, 6, 49)] * 2
    points = np.array(np.meshgrid(*axes)).reshape(3, -1)
    logs = log_joint(counts, *points)
    weights = np.exp(logs - logs.max())
    if method == "method1":
        slopes = np.outer([8, 3, 0], 1.15 ** points[1])
        weights *= np.sqrt((slopes**2 / means(*points)).sum(axis=0))
    return points, weights / weights.sum()
