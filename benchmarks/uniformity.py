"""A check of a large model that needs no oracle, on simulated data of sbottom A.

Draw σ uniformly on [0, U], the nuisance parameters from their priors, and counts from both. Then σ
is a draw from the flat-prior posterior of those counts, cut at U, so cdf(σ)/cdf(U) is uniform. A
free factor is drawn flat within its bounds, as the posterior has it. A negative mean has no
likelihood, so such a draw is rejected whole, σ included.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import stats

import heprefprior as hrp
from benchmarks import published
from benchmarks.common import Figure
from heprefprior.model.edits import with_observed
from tests.engines.sampled.plain_model import PlainModel

_TOYS = 1000
_UPPER = 6.0
"""U: three times the observed limit, so that there are toys with and without a visible signal."""
_LEAST_P_VALUE = 0.001


def _toy(plain: PlainModel, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    while True:
        value = rng.uniform(0, _UPPER)
        means = plain.means(rng.normal(size=(plain.dimensions, 1))).at(value)
        means = np.maximum(means, plain.floor)[:, 0]
        if (means >= 0).all():
            return value, rng.poisson(means).astype(float)


def _ranks(toys: int) -> np.ndarray:
    """Of the toys that give a converged posterior."""
    model = hrp.load(**vars(published.workspace("atlas-sbottom-A")))
    plain, ranks = PlainModel(model), []
    for seed in range(toys):
        value, counts = _toy(plain, np.random.default_rng([1, seed]))
        try:
            found = hrp.posterior(with_observed(model, counts), "flat", seed=seed, progress=False)
        except hrp.ImproperPosteriorError:
            continue
        if found.diagnostics.converged:
            ranks.append(found.cdf(value) / found.cdf(_UPPER))
    return np.array(ranks)


def run(toys: int = _TOYS) -> Iterator[Figure]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hrp.HepRefPriorWarning)
        ranks = _ranks(toys)
    share = 1 - ranks.size / toys
    yield Figure(f"share of {toys} toys that are refused or not converged", share, at_most=0.01)
    if not ranks.size:
        return
    test = stats.kstest(ranks, "uniform")
    detail = f"the largest distance is {test.statistic:.3f}"
    yield Figure(
        "p-value of the Kolmogorov–Smirnov test", test.pvalue, _LEAST_P_VALUE, None, detail
    )
    for side, distances in (("lowest", ranks), ("highest", 1 - ranks)):
        for tail in (0.01, 0.05):
            count = int((distances < tail).sum())
            yield Figure(
                f"p-value of the number of toys in the {side} {tail:.0%}",
                stats.binomtest(count, ranks.size, tail).pvalue,
                at_least=_LEAST_P_VALUE,
                detail=f"{count}, where {tail * ranks.size:.1f} are expected",
            )
