"""Expected limits, and the expected precision of a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Unpack

import numpy as np

from heprefprior._checks import choice, probability
from heprefprior._keywords import spelled_out
from heprefprior._notes import Note, report
from heprefprior._parallel import Runner
from heprefprior._types import METHODS, Array, Method
from heprefprior.engines.api import exact_bins
from heprefprior.engines.options import Options, StudyKeywords
from heprefprior.engines.provenance import provenance
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.edits import region_patterns, with_counts_of
from heprefprior.results.expected import NUISANCES, Band, Expected, Nuisances
from heprefprior.studies.bands import LEVELS, bands_of, probabilities
from heprefprior.studies.checks import blinded_at, check_linear, check_one_parameter, check_size
from heprefprior.studies.ensemble import Study

# Toys on the exact route share one table, so that these cost about as much as a few posteriors.
_QUICK_TOYS = (500, 2500)
_QUICK_COUNTS = 2**19  # toys times bins


@dataclass(frozen=True)
class ToySettings:
    """The arguments of `expected` that say what the bands are made from, checked."""

    toys: int | None = None
    asimov: bool | None = None
    """None leaves it to the route: representative data serve where each toy would be sampled."""
    nuisances: Nuisances = "prior"
    control_regions: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.asimov and self.toys is not None:
            raise InputError("give only one of toys and asimov")
        if choice(self.nuisances, NUISANCES, "nuisances") == "prior" and self.control_regions:
            raise InputError(
                "control_regions would have no effect without nuisances='data' (--nuisances data)"
            )


@spelled_out()
def expected(
    model: Model,
    method: Method = "method1",
    *,
    true_value: float = 0.0,
    cl: float = 0.95,
    toys: int | None = None,
    asimov: bool = False,
    nuisances: Nuisances = "prior",
    control_regions: str | Sequence[str] | None = None,
    **keywords: Unpack[StudyKeywords],
) -> Expected:
    """Compute the upper limit and the precision to expect if the cross section is `true_value`.

    Each toy draws the nuisance parameters from their priors, and then its counts. By default
    there are 10,000 on the exact route and 200 on the sampled one. One bin on the exact route
    needs none: all its counts are summed over.

    `asimov` gives the same bands at the cost of a few posteriors. On the sampled route it ranks
    thousands of toys by an approximation, and runs the sampler only on a few representative ones.
    On the exact route it takes fewer toys. The errors include what is approximate in either.

    A coupling always takes representative data, and no toys. If it is signed, the limits are the
    two ends of the central interval that holds `cl`. Several parameters of interest are refused.

    Args:
        model: A binned model, which may be blind.
        method: "method1", "method2" or "flat".
        true_value: The cross section at which the toys are made.
        cl: The credibility of the upper limits.
        toys: How many experiments to simulate.
        asimov: Whether to use representative data in place of toys.
        nuisances: With "prior", the observed data are never looked at. With "data" the result is
            post-fit: each toy draws the nuisance parameters from their posterior given the data
            and `true_value`, and repeats the auxiliary measurements as well as the counts. The
            exact route then has 1,000 toys by default, also for one bin.
        control_regions: With `nuisances="data"`, the only channels whose counts are used, by name
            or glob. By default they are all channels whose counts were read.
        precision: The relative Monte Carlo error to aim for. Each toy may be rougher, since their
            errors average out. The budgets of draws and time hold for each toy.

    Raises:
        ImproperPosteriorError: If this method has no posterior for this model.

    Example:
        >>> import heprefprior as hrp
        >>> background = hrp.Gamma.from_estimate(100, 30)
        >>> model = hrp.counting(observed=40, signal=1.0, background=background)
        >>> after = hrp.expected(model, nuisances="data", toys=100)
        >>> after.upper_limit < hrp.expected(model).upper_limit
        True
    """
    settings = ToySettings(toys, bool(asimov), nuisances, region_patterns(control_regions))
    with Runner.of(keywords) as runner:
        options = Options.of(keywords)
        result = find_expected(model, method, options, runner, settings, cl, true_value)
    report(result.warnings[len(model.warnings) :])
    return result


def check_model(model: Model, who: str, toys: int | None) -> None:
    check_one_parameter(model, who)
    if toys is not None:
        remedy = "Leave out toys (--toys): a coupling's bands come from representative data"
        check_linear(model, f"{who} with toys", remedy)


def _constraining(model: Model, control_regions: Sequence[str]) -> tuple[Model, tuple[str, ...]]:
    """The model with only the counts that constrain the toys; and their channels, unless all."""
    if control_regions:
        model = with_counts_of(model, control_regions)
    names = tuple(channel.name for channel in model.channels if channel.observed is not None)
    if not names:
        raise InputError(
            "nuisances='data' needs observed counts, but the model is blind. Name the channels "
            "that may be read as control_regions (--control-region) when the input is read"
        )
    return model, names if model.blind else ()


def find_expected(
    model: Model,
    method: Method,
    options: Options,
    runner: Runner,
    settings: ToySettings,
    cl: float,
    true_value: float = 0.0,
) -> Expected:
    """`expected`, with its warnings kept in the result and not issued."""
    observed, (model, value) = model, blinded_at(model, true_value, "expected")
    toys, sampled = settings.toys, exact_bins(model, options) is None
    check_model(model, "expected", toys)
    asimov = (sampled and toys is None) if settings.asimov is None else settings.asimov
    asimov = asimov or not model._linear
    method, cl = choice(method, METHODS, "method"), probability(cl, "cl")
    check_size(model, method, options, value, 2 if asimov else toys, 1)
    data, regions = None, tuple[str, ...]()
    if settings.nuisances == "data":
        if value != 0:
            who = "a post-fit expectation at a true_value other than 0"
            check_linear(model, who, "Use nuisances='prior', or true_value=0")
        data, regions = _constraining(observed, settings.control_regions)
    if data is not None and not data._yields.names:  # there is nothing to constrain
        data = None
    study = Study(model, method, options, value, probabilities(cl, model.parameter.signed), data)
    region = None
    route: Literal["exact", "sampled"]
    ensemble: Literal["toys", "sum", "asimov"]
    if asimov and sampled:
        from heprefprior.studies.asimov.run import representative_bands  # it needs the sampler

        bands, region, warnings = representative_bands(study, runner, cl)
        ensemble, route, toys = "asimov", "sampled", 0
    else:
        if asimov and data is not None:
            toys = _QUICK_TOYS[0]
        elif asimov:
            toys = int(np.clip(_QUICK_COUNTS // model.size, *_QUICK_TOYS))
        found = study.ensemble(runner, toys)
        bands, warnings, route = bands_of(found), found.warnings, found.route
        ensemble, toys = ("asimov", 0) if asimov else (found.kind, found.toys)
    if 0 < toys * LEVELS[0] < 1:
        problem = (
            "Of {toys} toys, less than one is expected beyond each end of the 2σ band, "
            "so the band is too narrow"
        )
        warnings += (Note("few-toys", problem, (), "Use more toys", {"toys": toys}),)
    limits, estimates, uncertainties, *lower = (
        (_band(values), _band(errors)) for values, errors in zip(*bands, strict=True)
    )
    return Expected(
        method,
        model.parameter,
        value,
        cl,
        *limits,
        *estimates,
        *uncertainties,
        ensemble=ensemble,
        route=route,
        toys=toys,
        seed=options.seed,
        **provenance(model, *warnings),
        nuisances=settings.nuisances,
        control_regions=regions,
        lower_limits=lower[0][0] if lower else None,
        lower_limit_errors=lower[0][1] if lower else None,
        region=region,
    )


def _band(values: Array) -> Band:
    a, b, c, d, e = values.tolist()
    return a, b, c, d, e
