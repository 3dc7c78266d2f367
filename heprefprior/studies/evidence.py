"""The evidence for a signal: the Bayes factor against the background alone."""

import math
from typing import Unpack

import numpy as np

from heprefprior._checks import number
from heprefprior._keywords import spelled_out
from heprefprior._notes import Note, report
from heprefprior.engines.api import exact_bins, observed_model
from heprefprior.engines.bayes_factor import exact_curve
from heprefprior.engines.options import Options, RunKeywords
from heprefprior.model.binned import Model
from heprefprior.results.evidence import Evidence
from heprefprior.samplers.registry import resolve
from heprefprior.studies.checks import check_linear


@spelled_out()
def evidence(
    model: Model,
    value: float | None = None,
    **keywords: Unpack[RunKeywords],
) -> Evidence:
    """Compute the Bayes factor B(σ) = p(n|σ)/p(n|0), and the significance √(2 max ln B).

    The nuisance parameters are integrated out with their priors. No prior on σ enters.

    Args:
        model: A binned model with data.
        value: The σ for `log_bayes_factor`. By default it is the parameter's reference value.
        precision: The Monte Carlo error to reach on the significance is four times this.
        sampler: Giving one forces the sampled route, which here always makes Hamiltonian moves.

    Example:
        >>> import heprefprior as hrp
        >>> found = hrp.evidence(hrp.counting(observed=12, signal=5.0, background=4.0))
        >>> round(found.log_bayes_factor, 3), round(found.significance, 3)
        (4.731, 3.22)
    """
    model = observed_model(model, "evidence")
    check_linear(model, "evidence", "See instead whether the posterior's region holds zero")
    value = number(model.parameter.reference if value is None else value, "value", above=0)
    options = Options(**keywords)
    if (bins := exact_bins(model, options)) is not None:
        curve = exact_curve(bins, model.observed, value)
    else:
        from heprefprior.engines.sampled.binned import evidence as sampled  # slow to import

        resolve(options.sampler)
        curve = sampled.curve(model, value, options)
    values, heights, errors, warnings = curve
    at, best = int(np.searchsorted(values, value)), int(np.argmax(heights))
    height, error = float(heights[best]), float(errors[best])
    finite = math.isfinite(height)
    if finite and best == values.size - 1:
        problem = f"The Bayes factor still rises at {model.parameter.name} = {values[-1]:.3g}"
        warnings += (Note("no-peak", problem, treatment="The significance is a lower bound"),)
    low, high = (math.sqrt(2 * max(height + side * error, 0)) for side in (-1, 1))
    report(warnings)
    return Evidence(
        model.parameter,
        "sampled" if bins is None else "exact",
        value,
        float(heights[at]),
        float(errors[at]),
        math.sqrt(2 * height),
        (high - low) / 2 if finite else 0.0,
        float(values[best]) if finite else math.nan,
        values,
        heights,
        errors,
        (*model.warnings, *warnings),
        model.inputs,
    )
