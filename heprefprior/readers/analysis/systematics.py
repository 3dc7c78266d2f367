"""Systematic uncertainties, as the user states them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from heprefprior._checks import floats, number
from heprefprior.errors import InputError
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import PositivePrior


@dataclass(frozen=True, eq=False)
class _Systematic:
    name: str
    _: KW_ONLY
    samples: str | Sequence[str] = "*"
    """Names or globs. Data are never changed."""
    channels: str | Sequence[str] = "*"
    groups: str | Sequence[str] = ()
    """Robustness studies remove the systematics of a group together."""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name):
            raise InputError(f"the name of a systematic must be text; got {self.name!r}")
        for key in ("samples", "channels", "groups"):
            value = getattr(self, key)
            names = tuple(value) if isinstance(value, list | tuple) else (value,)
            if not all(isinstance(name, str) for name in names) or not (names or key == "groups"):
                raise InputError(f"{self._title}: {key} must be one name or more; got {value!r}")
            object.__setattr__(self, key, names)

    @property
    def _title(self) -> str:
        return f"systematic {self.name!r}"


@dataclass(frozen=True, eq=False)
class Normalisation(_Systematic):
    """A log-normal uncertainty on the yield of some samples.

    `norm` is the factor at +1σ, such as 1.025 for 2.5%, with its inverse at −1σ; or the pair of
    factors (down, up). Systematics of one name share one parameter.
    """

    norm: float | tuple[float, float]

    def __post_init__(self) -> None:
        super().__post_init__()
        what = f"{self._title}: norm, a factor such as 1.025 or a pair (down, up),"
        pair = isinstance(self.norm, list | tuple) and len(self.norm) == 2
        given: Any = self.norm if pair else [self.norm]
        factors = tuple(number(factor, what, above=0) for factor in given)
        object.__setattr__(self, "norm", factors if pair else factors[0])

    @property
    def _factors(self) -> tuple[float, float]:
        return self.norm if isinstance(self.norm, tuple) else (1 / self.norm, self.norm)


@dataclass(frozen=True, eq=False, kw_only=True)
class Shape(_Systematic):
    """An uncertainty given by the templates at +1σ and −1σ. One of them alone is mirrored.

    A template is the key of a histogram, in which `{sample}`, `{channel}` and `{histogram}` (the
    nominal key) are filled in; or a mapping of the keys that differ from the nominal sample, such
    as `{"weight": "{weight} * pileup_up"}`; or, for `from_hists`, a histogram.
    """

    up: Any = None
    down: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.up is None and self.down is None:
            raise InputError(f"{self._title}: a shape needs `up`, `down` or both")


@dataclass(frozen=True, eq=False, kw_only=True)
class FreeFactor(_Systematic):
    """A factor on some samples that the data determine.

    It is flat within `bounds`, or on [0, ∞), unless it has a `prior`. Method 2 needs one of the
    two. Factors of one name are one parameter.
    """

    samples: str | Sequence[str] = ()
    bounds: tuple[float, float] | None = None
    prior: PositivePrior | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds is not None:
            ends = floats(self.bounds, f"{self._title}: bounds")
            if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
                raise InputError(
                    f"{self._title}: bounds must be (low, high) with 0 ≤ low < high; "
                    f"got {self.bounds!r}"
                )
            object.__setattr__(self, "bounds", tuple(ends.tolist()))
        prior = self.prior
        if prior is not None and not (isinstance(prior, PositivePrior) and prior.mean().size == 1):
            raise InputError(
                f"{self._title}: prior must be one Gamma, LogNormal or TruncatedNormal; "
                f"got {prior!r}"
            )


Systematic: TypeAlias = Normalisation | Shape | FreeFactor


def nuisances(systematics: Sequence[Systematic]) -> list[Nuisance]:
    """One parameter for each name."""
    by_name: dict[str, list[Systematic]] = {}
    for systematic in systematics:
        by_name.setdefault(systematic.name, []).append(systematic)
    return [_nuisance(name, entries) for name, entries in by_name.items()]


def _nuisance(name: str, entries: list[Systematic]) -> Nuisance:
    groups = tuple(dict.fromkeys(group for entry in entries for group in entry.groups))
    factors = [entry for entry in entries if isinstance(entry, FreeFactor)]
    if not factors:
        return Nuisance(name, groups=groups)
    if len(factors) < len(entries):
        raise InputError(f"systematic {name!r} is both a free factor and a norm or shape")
    if len({(factor.bounds, repr(factor.prior)) for factor in factors}) > 1:
        raise InputError(f"the free factor {name!r} is given with different bounds or priors")
    prior, (low, high) = factors[0].prior, factors[0].bounds or (0.0, math.inf)
    factor = Nuisance(name, prior, 1.0, (low, high), free=prior is None, groups=groups)
    if prior is not None:
        return factor.centred_on(prior.mean().item())
    if low <= 1 <= high:
        return factor
    return factor.centred_on((low + high) / 2 if high < math.inf else 2 * low)
