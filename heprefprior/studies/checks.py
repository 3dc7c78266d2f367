"""Refusals, before any work, of a study that does not apply to a model or is too large."""

import math

import numpy as np

from heprefprior._checks import listed, number, whole
from heprefprior._types import Method
from heprefprior.engines.api import binned_model, exact_bins
from heprefprior.engines.options import Options
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.build import MAX_COUNT
from heprefprior.model.edits import with_observed

EXACT_TOYS = 10_000
SAMPLED_TOYS = 200
MAX_TOYS = 1_000_000
MAX_SAMPLED_TOYS = 100_000
MAX_COUNTS = 1e9
"""Toys times replications times bins."""
MAX_REPLICATED_BINS = 100_000
"""Replications times bins, for Method 2."""
MAX_SAMPLED_REPLICATED_BINS = 2_000


def check_one_parameter(model: Model, who: str) -> None:
    if names := [parameter.name for parameter in model.parameters if model._other_parameters]:
        raise InputError(
            f"{who} is about one parameter of interest, and the model has {len(names)}: "
            f"{listed(names)}. Read it with just one, and the other signals as backgrounds; or use "
            "joint_posterior, postfit or robustness, which take several"
        )


def check_linear(model: Model, who: str, remedy: str) -> None:
    """Refuse all but one parameter that is not signed, with the signal in proportion to it."""
    check_one_parameter(model, who)
    if not model._linear:
        kind = "is signed" if model.parameter.signed else "enters squared"
        raise InputError(
            f"{who} needs a signal in proportion to a parameter that is not negative, but "
            f"{model.parameter.name!r} {kind}. {remedy}"
        )


def blinded_at(model: Model, true_value: float, who: str) -> tuple[Model, float]:
    """The model without its data, and the true value as a float, if toys can be made of them."""
    check_one_parameter(binned_model(model, who), who)
    value = number(true_value, "true_value", above=-math.inf)
    if value < 0 and not model.parameter.signed:
        raise InputError(f"true_value must not be negative; got {true_value!r}")
    return with_observed(model, None), value


def check_size(
    model: Model, method: Method, options: Options, value: float, toys: int | None, copies: int
) -> None:
    """Refuse a study that is past the limits, before any of it is computed."""
    sampled = exact_bins(model, options) is None
    most = MAX_SAMPLED_TOYS if sampled else MAX_TOYS
    toys = number_of_toys(
        None if toys is None else whole(toys, "toys", least=2, most=most), sampled
    )
    separate = copies if method == "method2" else 1
    with np.errstate(over="ignore", invalid="ignore"):
        means = model.expected(value)
        largest = means.max() * copies / separate
    if not model._linear and means.min() < 0:
        raise InputError(
            f"the model rules out true_value {value:g}, at which a bin expects {means.min():.3g} "
            "events"
        )
    if not largest <= MAX_COUNT:
        raise InputError(
            f"at true_value {value:g}{f' and {copies:,} replications' * (copies > 1)}, a bin "
            f"expects {largest:.3g} events; the limit is {MAX_COUNT:.0e}"
        )
    most = MAX_SAMPLED_REPLICATED_BINS if sampled else MAX_REPLICATED_BINS
    if separate > 1 and separate * model.size > most:
        raise InputError(
            f"Method 2 keeps replications apart, and {copies:,} of them make "
            f"{copies * model.size:,} bins; this route's limit is {most:,}"
        )
    if toys * separate * model.size > MAX_COUNTS:
        raise InputError(
            f"{toys:,} toys of {separate * model.size:,} bins are more than the limit of "
            f"{MAX_COUNTS:.0e} counts. Ask for fewer toys"
        )


def number_of_toys(toys: int | None, sampled: bool) -> int:
    """`toys`, or else the default of the route."""
    return int(toys or (SAMPLED_TOYS if sampled else EXACT_TOYS))
