"""Systematic uncertainties: as the user states them, and as parameters and modifiers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from heprefprior._checks import floats, number
from heprefprior._notes import NotesByName
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.channel import Morphing
from heprefprior.model.modifiers import Factor, Modifier, Morph, Norm, Nuisance
from heprefprior.model.priors import PositivePrior
from heprefprior.readers.analysis.schema import Interpolation
from heprefprior.readers.signals import CANCELLING


@dataclass(frozen=True, eq=False)
class _Systematic:
    name: str
    _: KW_ONLY
    samples: str | Sequence[str] = "*"
    channels: str | Sequence[str] = "*"
    groups: str | Sequence[str] = ()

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

    Args:
        name: The name of its nuisance parameter. Systematics of one name are fully correlated.
        norm: The factor at +1σ, such as 1.025 for 2.5%, with its inverse at −1σ; or the pair of
            factors (down, up).
        samples: The samples that it changes, by name or glob. Data are never changed.
        channels: The channels in which it acts, by name or glob.
        groups: The groups that it belongs to. Robustness studies remove a group together.

    Example:
        >>> import heprefprior as hrp
        >>> lumi = hrp.Normalisation("lumi", 1.025, samples=["tchan", "ttbar"])
        >>> model = hrp.read_templates("data/single_top.root", data="data", signal="tchan",
        ...                            background=["ttbar", "wjets"], rebin=10, systematics=[lumi])
        >>> [nuisance.name for nuisance in hrp.inspect(model).nuisances]
        ['lumi']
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

    Args:
        name: The name of its nuisance parameter. Systematics of one name are fully correlated.
        up: The template at +1σ. It is the key of a histogram, in which `{sample}`, `{channel}`
            and `{histogram}` (the nominal key) are filled in; or a mapping of the keys that differ
            from the nominal sample, such as `{"weight": "{weight} * pileup_up"}`; or, for
            `from_hists`, a histogram.
        down: The template at −1σ, given like `up`.
        samples: The samples that it changes, by name or glob. Data are never changed.
        channels: The channels in which it acts, by name or glob.
        groups: The groups that it belongs to. Robustness studies remove a group together.

    Example:
        >>> import heprefprior as hrp
        >>> import numpy as np
        >>> edges = np.array([0.0, 1.0, 2.0])
        >>> nominal, up = (np.array([40.0, 20.0]), edges), (np.array([36.0, 24.0]), edges)
        >>> jes = hrp.Shape("jes", samples="signal", up=up)
        >>> model = hrp.from_hists(signal=nominal, systematics=[jes], blind=True)
        >>> hrp.inspect(model).nuisances[0].effects
        ('shape',)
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

    Method 2 needs `bounds` or a `prior` for it.

    Args:
        name: The name of the factor. Factors of one name are one parameter.
        samples: The samples that it multiplies, by name or glob. They must be given.
        bounds: Its range, (low, high); by default from 0 to infinity.
        prior: A `Gamma`, `LogNormal` or `TruncatedNormal`. Without one, the prior is flat.
        channels: The channels in which it acts, by name or glob.
        groups: The groups that it belongs to. Robustness studies remove a group together.

    Example:
        >>> import heprefprior as hrp
        >>> k_w = hrp.FreeFactor("k_w", samples="wjets", bounds=(0, 5))
        >>> model = hrp.read_templates("data/single_top.root", data="data", signal="tchan",
        ...                            background=["ttbar", "wjets"], rebin=10, systematics=[k_w])
        >>> hrp.inspect(model).nuisances[0].bounds
        (0.0, 5.0)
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


# A variation is broken if its bins of the wrong sign outweigh this part of the nominal.
_WRONG_SIGN = 0.5
_SUSPECT_RATIO = 5.0
# Smaller changes of a total are what a variation of the shape alone has.
_NOTICEABLE = 0.005
# Totals that were made equal and then stored as float32 agree to this.
_ROUNDING = 1e-7

_IGNORED = (
    "It is ignored: the other side is mirrored or, if there is none, the sample is not varied"
)
_UNCHANGED = "They are used as they are"
VARIATION_WARNINGS = {
    "varied-empty-sample": ("Variations of an empty sample", "They are ignored"),
    "empty-variation": ("Empty variation", _IGNORED),
    "negative-variation": ("Variation that is hugely negative, relative to the nominal", _IGNORED),
    "idle-variation": ("Variations identical to the nominal", "They have no effect"),
    "identical-variations": ("Identical up and down variations", _UNCHANGED),
    "same-side-variations": ("Up and down variations on the same side of the nominal", _UNCHANGED),
    "large-variation": (
        f"Variations that change a yield by more than a factor of {_SUSPECT_RATIO:g}",
        _UNCHANGED,
    ),
}
"""The problem and the treatment of each kind of warning."""


def morphing(nominal: Array, interpolation: Interpolation) -> Morphing:
    """Combine's morphing floors every bin, which would change a nominal that has negative ones."""
    floored = interpolation == "combine" and (nominal >= 0).all() and nominal.any()
    return "normalised" if floored else "additive"


def factor_modifiers(
    systematics: Sequence[Systematic], interpolation: Interpolation
) -> list[Modifier]:
    """The modifiers of those among a sample's systematics that change only its total."""
    factors = [Factor(s.name) for s in systematics if isinstance(s, FreeFactor)]
    norms = [s for s in systematics if isinstance(s, Normalisation)]
    return [*factors, *(Norm(s.name, *s._factors, interpolation) for s in norms)]


def shape_modifiers(
    name: str,
    nominal: Array,
    sides: Mapping[str, Array],
    interpolation: Interpolation,
    where: str,
    faults: NotesByName,
    signed: bool,
) -> list[Modifier]:
    """A `Morph` between templates with the nominal total, then a `Norm` for the totals.

    So the total stays positive however far the parameter goes. `sides` has "up", "down" or both,
    (bins,) each; `where` names the channel and the sample. If it is `signed`, as interference is,
    its total may pass through zero, and then the `Morph` is between the templates as they are.
    """
    note = partial(faults.add, name=name, where=where)
    sides = dict(sorted(sides.items()))  # "down" before "up"
    for side, values in sides.items():
        if not np.isfinite(values).all():
            raise InputError(f"{where}, {side} variation of {name!r}: NaN or infinite yields")
    if not nominal.any():
        if any(values.any() for values in sides.values()):
            note("varied-empty-sample")
        return []
    if not np.isfinite(nominal).all():
        return []  # the model refuses it, naming the bins
    total = float(nominal.sum())
    cancels = abs(total) < CANCELLING * np.abs(nominal).sum()
    if signed and (nominal < 0).any():
        cancels |= any(values.any() and values.sum() * total <= 0 for values in sides.values())
    usable = {}
    for side, values in sides.items():
        fault = _fault(nominal, values, cancels)
        if fault is None:
            usable[side] = values
        else:
            note(fault, where=f"{where} ({side})")
    if not usable:
        return []
    if all(_equal(values, nominal) for values in usable.values()):
        note("idle-variation")
        return []

    ratios = {side: 1.0 if cancels else float(v.sum()) / total for side, v in usable.items()}
    changes = ", ".join(f"{side} {ratio - 1:+.1%}" for side, ratio in ratios.items())
    for oddity in _oddities(usable, ratios):
        note(oddity, where=f"{where} ({changes})")
    shapes = {side: values / ratios[side] for side, values in usable.items()}
    for side, other in (("up", "down"), ("down", "up")):
        if side not in usable:
            shapes[side], ratios[side] = 2 * nominal - shapes[other], 1 / ratios[other]
    modifiers: list[Modifier] = []
    if not all(_equal(shape, nominal) for shape in shapes.values()):
        modifiers.append(Morph(name, shapes["down"], shapes["up"]))
    if any(abs(ratio - 1) > _ROUNDING for ratio in ratios.values()):
        modifiers.append(Norm(name, ratios["down"], ratios["up"], interpolation))
    return modifiers


def _equal(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=_ROUNDING, atol=0))


def _fault(nominal: Array, values: Array, cancels: bool) -> str | None:
    if not values.any():
        return "empty-variation"
    sign, size = np.sign(nominal.sum()), np.abs(nominal).sum()
    if cancels:
        broken = np.abs(values).sum() > _SUSPECT_RATIO * size
    else:
        wrong = np.maximum(-sign * values, 0).sum() - np.maximum(-sign * nominal, 0).sum()
        broken = sign * values.sum() <= 0 or wrong > _WRONG_SIGN * size
    return "negative-variation" if broken else None


def _oddities(sides: Mapping[str, Array], ratios: Mapping[str, float]) -> Iterator[str]:
    least, most = min(ratios.values()), max(ratios.values())
    if len(sides) == 2 and _equal(sides["up"], sides["down"]):
        yield "identical-variations"
    elif len(sides) == 2 and (least > 1 + _NOTICEABLE or most < 1 - _NOTICEABLE):
        yield "same-side-variations"
    if least < 1 / _SUSPECT_RATIO or most > _SUSPECT_RATIO:
        yield "large-variation"
