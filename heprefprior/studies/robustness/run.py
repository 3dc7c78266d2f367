"""The result for each variant of a model."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from heprefprior._checks import choice, probability
from heprefprior._notes import report
from heprefprior._parallel import Runner
from heprefprior._types import METHODS, Method
from heprefprior.engines.api import observed_model
from heprefprior.engines.options import (
    DEFAULT_MAX_DRAWS,
    DEFAULT_MAX_SECONDS,
    DEFAULT_PRECISION,
    DEFAULT_SEED,
    Options,
)
from heprefprior.errors import HepRefPriorError
from heprefprior.model.binned import Model
from heprefprior.results.reports import variant_name
from heprefprior.results.robustness import Robustness, Variant
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.samplers.protocol import Sampler
from heprefprior.studies._labelled import merged_warnings
from heprefprior.studies._marginals import marginals
from heprefprior.studies.bands import limits
from heprefprior.studies.robustness.changes import Change, changes


def robustness(
    model: Model,
    method: Method = "method1",
    *,
    groups: Mapping[str, str | Iterable[str]] | None = None,
    cl: float = 0.95,
    sampler: str | Sampler | None = None,
    precision: float = DEFAULT_PRECISION,
    seed: int = DEFAULT_SEED,
    max_draws: int = DEFAULT_MAX_DRAWS,
    max_seconds: float = DEFAULT_MAX_SECONDS,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Robustness:
    """The result with one choice changed at a time.

    The choices are the method, the family of the per-bin priors, what these match, the rule for
    empty background bins if there are any, and each group of systematics, which is removed by
    holding it at its nominal values. A variant that does not exist, such as an improper
    posterior, has a `reason` in place of its numbers.

    With several parameters of interest the study has the marginal of each, and also Method 1 with
    each of them taken first. A signed parameter has both ends of its central interval at `cl`.

    Args:
        groups: Names for the systematics to remove together, each with names or globs. By
            default, the model's own groups and then the systematics that are in none.

    Raises:
        ImproperPosteriorError: if the nominal posterior does not exist.
    """
    model = observed_model(model, "robustness")
    method, cl = choice(method, METHODS, "method"), probability(cl, "cl")
    options = Options(sampler, precision, seed, max_draws, max_seconds, progress=False)
    tasks = [_Task(Change("nominal", method, model), method, cl, options)]
    names = [parameter.name for parameter in model.parameters if model._other_parameters]
    tasks += [_Task(Change("order", name, model), "method1", cl, options) for name in names]
    tasks += [_Task(Change("method", m, model), m, cl, options) for m in METHODS if m != method]
    tasks += [_Task(change, method, cl, options) for change in changes(model, groups)]
    with Runner(
        workers=workers, scheduler=scheduler, executor=executor, progress=progress
    ) as runner:
        outcomes = runner.map(_variant, tasks, title="Variants")
    further = merged_warnings(
        [
            (variant_name(variants[0]), (text for text in warnings if text not in model.warnings))
            for variants, warnings in outcomes
        ]
    )
    report(further)
    return Robustness(
        method,
        cl,
        model.parameter,
        tuple(
            replace(variants[number if variants[1:] else 0], parameter=name)
            for number, name in enumerate(names or [None])
            for variants, _ in outcomes
        ),
        model.match,
        model.family,
        (*model.warnings, *further),
        model.inputs,
        empty_bins=model.empty_bins,
        _other_parameters=model._other_parameters,
    )


@dataclass(frozen=True)
class _Task:
    change: Change
    method: Method
    cl: float
    options: Options


def _variant(task: _Task) -> tuple[list[Variant], tuple[str, ...]]:
    """The variant for each parameter of interest, or one with a reason; and the warnings."""
    change = task.change
    variant = Variant(change.choice, change.name)
    if isinstance(change.model, str):
        return [replace(variant, reason=change.model)], ()
    first = change.name if change.choice == "order" else None
    try:
        posteriors, joint = marginals(change.model, task.method, task.options, first)
    except HepRefPriorError as error:
        if change.choice == "nominal":
            raise
        return [replace(variant, reason=str(error))], ()
    variants = []
    for found in posteriors.values():
        upper, upper_error, lower, lower_error = limits(found, task.cl)
        variants.append(
            replace(
                variant,
                upper_limit=upper,
                upper_limit_error=upper_error,
                lower_limit=lower,
                lower_limit_error=lower_error,
                median=found.median(),
                median_error=float(found.ppf_error(0.5)) if found.parameter.signed else None,
                interval=found.interval(INTERVAL_CL),
                first_prior=joint.first_prior if joint else None,
            )
        )
    return variants, found.warnings
