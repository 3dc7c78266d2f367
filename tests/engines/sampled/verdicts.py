"""The sampled route's answers for a generated model, judged by quadrature."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

import heprefprior as hrp
from heprefprior.engines.api import solve
from heprefprior.engines.options import Options
from tests.engines.sampled.quadrature import LEVELS, TOLERANCE

WORST_PULL = 4.5


@dataclass(frozen=True)
class Verdict:
    outcome: Literal[
        "converged", "not converged", "refused", "wrongly refused", "wrongly answered", "unchecked"
    ]
    """Unchecked is a converged run for which the two grids of the quadrature disagree."""
    pulls: np.ndarray | None = None
    """By how many errors each quantile is off, if the run converged."""
    reason: str = ""

    @property
    def worst(self):
        return 0.0 if self.pulls is None else float(np.abs(self.pulls).max())


def judge(result, reference, strict=False):
    """`result` is a posterior or the error that stands for it."""
    if isinstance(result, hrp.ImproperPosteriorError):
        needless = reference.bulk.trusted and reference.drift < TOLERANCE and not strict
        return Verdict("wrongly refused" if needless else "refused", reason=str(result))
    if isinstance(result, hrp.HepRefPriorError):
        return Verdict("wrongly refused", reason=str(result))
    if not result.diagnostics.converged:
        return Verdict("not converged", reason=" ".join(map(str, result.warnings)))
    values, errors = result.ppf(LEVELS), result.ppf_error(LEVELS)
    # An open tail may be integrated within the model's bounds, or ignored if it moves nothing.
    negligible = reference.drift <= (errors / values).max()
    pulls = [
        (values - truth.values) / np.hypot(errors, truth.error * truth.values)
        for truth in (reference.whole, *[reference.bulk] * bool(negligible))
        if truth.trusted
    ]
    if not pulls:
        improper = reference.drift > 1
        return Verdict("wrongly answered" if improper else "unchecked", reason="an open tail")
    best = min(pulls, key=lambda each: np.abs(each).max())
    if not negligible and np.abs(best).max() > WORST_PULL:
        reason = f"the tail is open, and moves a quantile by {reference.drift:.2g} of itself"
        return Verdict("wrongly answered", reason=reason)
    return Verdict("converged", np.nan_to_num(best, nan=np.inf))


def verdicts(model, references, **options):
    """Of the methods that have a reference, from one run."""
    methods = [m for m, found in references.items() if m != "method2" or _usable(found)]
    # Naming the sampler keeps models with gamma priors alone off the exact route.
    results = solve(model, methods, Options(**{"sampler": "hmc", "progress": False} | options))
    # A truncated normal on the efficiency leaves no flat posterior, however narrow it is.
    priors = [channel.signal_prior for channel in model.channels]
    strict = any(isinstance(p.prior, hrp.TruncatedNormal) for p in priors if p is not None)
    return {m: judge(results[m], references[m], strict and m == "flat") for m in methods}


def _usable(reference):
    return reference.bulk.trusted or reference.open_tail
