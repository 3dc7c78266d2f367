"""Counting experiments from numbers typed by hand."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import floats
from heprefprior._notes import Notes, report
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.build import build_model
from heprefprior.model.channel import BinPrior, Channel, Role, Sample
from heprefprior.model.priors import PositivePrior

_Quantity: TypeAlias = ArrayLike | PositivePrior


def counting(
    *,
    observed: ArrayLike | None,
    signal: _Quantity | list[float | PositivePrior],
    background: _Quantity | list[float | PositivePrior] = 0.0,
    name: str = "σ",
    unit: str = "",
    strict: bool = False,
) -> Model:
    """Make a model of one count or several, each with the mean σ·signal + background.

    Args:
        observed: The count, or a list with one for each bin. None gives a blind model.
        signal: The efficiency times the luminosity, per `unit` of the parameter. It is a prior, a
            number that is known exactly, or a list with one of these for each bin. A single one
            stands for independent, equal ones in all bins.
        background: The expected background, given in the same ways.
        name: What the parameter of interest is called.
        unit: Its unit, such as "fb".
        strict: Make every warning an error.

    Example:
        >>> import heprefprior as hrp
        >>> signal = hrp.Gamma.from_estimate(1.0, 0.2)
        >>> model = hrp.counting(observed=3, signal=signal, background=1.5, unit="fb")
        >>> model.expected(2.0).round(2).tolist()
        [3.5]
    """
    counts = None if observed is None else np.atleast_1d(floats(observed, "observed"))
    given: dict[Role, object] = {"signal": signal, "background": background}
    tables = {role: _prior_table(quantity, role) for role, quantity in given.items()}
    sizes: dict[str, int] = {role: table.shape[1] for role, (table, _) in tables.items()}
    if counts is not None:
        if counts.ndim > 1:
            raise InputError(f"observed must be a number or a flat list; got shape {counts.shape}")
        sizes["observed"] = counts.size
    size = sizes.get("observed", max(sizes.values()))
    if not set(sizes.values()) <= {1, size}:
        found = ", ".join(f"{name} has {length}" for name, length in sizes.items())
        raise InputError(f"the numbers of bins differ: {found}")

    samples, priors = [], []
    for role, (table, kind) in tables.items():
        mean, std, first, second = np.broadcast_to(table, (4, size))
        uncertain = std > 0
        prior = kind(first[uncertain], second[uncertain]) if kind else None
        samples.append(Sample(role, role, mean, std**2))
        priors.append(BinPrior(mean, uncertain, prior, np.zeros_like(uncertain)))
    channel = Channel("counts", counts, tuple(samples), priors[0], priors[1])
    model = build_model([channel], notes=Notes(), parameter=Parameter(name, unit, 1.0))
    report(model.warnings, strict=strict)
    return model


def counting_from_estimates(
    counts: Sequence[float],
    signal: Sequence[tuple[float, float]],
    background: Sequence[tuple[float, float]],
    *,
    match: Any,
    family: Any,
) -> Model:
    """A counting model from a value and an error per bin, which are read as Monte Carlo sums are.

    So an estimate that no prior can match is repaired, with a warning that the caller issues.
    """

    def sample(role: Role, value: float, error: float) -> Sample:
        return Sample(role, role, np.array([value]), np.array([error * error]))

    # A channel each: within one, a background of exactly zero would pass for a lack of MC events.
    channels = [
        Channel(f"count {number}", np.array([n]), (sample("signal", *s), sample("background", *b)))
        for number, (n, s, b) in enumerate(zip(counts, signal, background, strict=True), 1)
    ]
    return build_model(
        channels, notes=Notes(), parameter=Parameter("σ"), match=match, family=family
    )


def _prior_table(quantity: object, role: Role) -> tuple[Array, type[PositivePrior] | None]:
    """Rows of the mean, the standard deviation and the family's two parameters; and the family."""
    listed = quantity if isinstance(quantity, list | tuple) else []
    items = listed if any(isinstance(item, PositivePrior) for item in listed) else [quantity]
    kinds = {type(item) for item in items if isinstance(item, PositivePrior)}
    if len(kinds) > 1:
        raise InputError(f"the priors of the {role} must all be of one family")
    columns = []
    for item in items:
        if isinstance(item, PositivePrior):
            rows = np.array([item.mean(), item.std(), *item._parameters()])
        else:
            value = floats(item, role)
            if not np.all(np.isfinite(value) & (value >= 0)):
                raise InputError(f"{role} must be finite and not negative; got {item!r}")
            rows = np.array([value, *np.zeros((3, *value.shape))])
        if rows.ndim > 2:
            raise InputError(f"{role} must have one entry per bin; got shape {rows.shape[1:]}")
        columns.append(rows.reshape(4, -1))
    return np.hstack(columns), next(iter(kinds), None)
