"""Which samples are signals, and of which parameters: what `scaling` and `signed` say."""

import fnmatch
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from heprefprior._checks import closest, listed, located, number
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.build import build_model
from heprefprior.model.channel import Channel, Sample, Scaling
from heprefprior.model.edits import name_patterns
from heprefprior.model.modifiers import Factor, Nuisance
from heprefprior.model.scaling import with_components

Products: TypeAlias = dict[tuple[str, str], Scaling | None]
"""By channel and sample, the parameters that multiply it. None leaves the sample out."""

CANCELLING = 0.1
"""A total below this part of Σ|bins| is mostly cancellation, and its ratios mean little."""

_POWER = re.compile(r"(.+?)\s*\^\s*([1-9])")
_CONSTANTS: dict[str, Scaling | None] = {"1": (), "1.0": (), "0": None, "0.0": None}


def product(text: object, known: Collection[str] = ()) -> Scaling | None:
    """The factors of "a", "a*b", "c^2" or "c**2"; none for 1, and None for 0.

    A name that is not an identifier must be among the `known`.
    """
    written = str(text).strip()
    if written in _CONSTANTS:
        return _CONSTANTS[written]
    factors: list[str] = []
    for part in [written] if written in known else written.replace("**", "^").split("*"):
        power = None if part in known else _POWER.fullmatch(part.strip())
        factors += [power[1]] * int(power[2]) if power else [part.strip()]
    named = isinstance(text, str) and all(f.isidentifier() or f in known for f in factors)
    if not named or len(factors) > 2:
        hint = ". A parameter needs no range; if it may be negative, name it in signed (--signed)"
        raise InputError(
            "a scaling is a parameter's name, a product of at most two, such as 'a*b' or 'c^2', "
            f"or else 1 or 0; got {text!r}{hint * ('[' in written)}"
        )
    return tuple(factors)


@dataclass(frozen=True)
class Signals:
    """What the user says of the parameters of interest, whatever the format."""

    scaling: Mapping[str, object] = field(default_factory=dict)
    signed: Sequence[str] = ()
    described: Sequence[Parameter] = ()
    """Those that are given with a unit, a reference or a label."""
    frozen: Collection[str] = ()

    @classmethod
    def of(
        cls, scaling: Any = None, signed: Any = None, parameter: Any = None, freeze: Any = None
    ) -> "Signals":
        """From the arguments of `load`, which are checked."""
        if not (scaling is None or isinstance(scaling, Mapping)):
            raise InputError(
                f"scaling must map samples to parameters, as in {{'schan': 'r_s'}}; got {scaling!r}"
            )
        several = isinstance(parameter, list | tuple)
        described = parameter if several else [] if parameter is None else [parameter]
        if not all(isinstance(own, Parameter) for own in described):
            raise InputError(
                f"parameter must be a heprefprior.Parameter, or a list of them; got {parameter!r}"
            )
        return cls(
            {str(pattern): value for pattern, value in (scaling or {}).items()},
            [] if signed is None else name_patterns(signed, "signed"),
            described,
            [] if freeze is None else name_patterns(freeze, "freeze"),
        )

    def _factors(self, pattern: str, known: Collection[str]) -> Scaling | None:
        with located(f"scaling of {pattern!r}"):
            return product(self.scaling[pattern], [*known, *(own.name for own in self.described)])

    def names(self, known: Collection[str]) -> list[str]:
        """All the parameters that `scaling` mentions."""
        return [name for pattern in self.scaling for name in self._factors(pattern, known) or ()]

    def products(
        self, is_signal: Mapping[tuple[str, str], bool], notes: Notes, known: Collection[str] = ()
    ) -> Products:
        """Of the samples that a pattern matches, in the patterns' order. The last match stands."""
        found: Products = {}
        patterns: dict[tuple[str, str], str] = {}
        for pattern in self.scaling:
            factors = self._factors(pattern, known)
            for key in _matches(pattern, is_signal):
                found.pop(key, None)
                found[key], patterns[key] = factors, pattern
        for key, pattern in patterns.items():
            if found[key] and not is_signal[key] and pattern.rpartition("/")[2] != key[1]:
                notes.add(
                    "promoted-background",
                    "Backgrounds that a pattern of `scaling` matches",
                    f"{key[1]!r} by {pattern!r}",
                    "They are signals now; to say that this is meant, give their names in full",
                )
        return found

    def parameters(self, names: Iterable[str]) -> dict[str, Parameter]:
        """The parameters by the input's names. Without `scaling`, an only one may be renamed."""
        found = {name: Parameter(name) for name in names}
        given = {own.name: own for own in self.described}
        if len(given) < len(self.described):
            raise InputError("parameter: two have the same name")
        if len(found) == len(given) == 1 and not self.scaling:
            given = dict.fromkeys(found, self.described[0])
        for option, named in (("parameter", given), ("signed", self.signed)):
            own = [*found, *(p.name for name, p in given.items() if name in found)]
            for name in (name for name in named if name not in own):
                raise InputError(
                    f"{option}: {name!r} is no parameter of interest. {closest(name, own)}"
                )
        found = given if len(given) == len(found) else found | given
        return {
            name: replace(own, signed=True) if {name, own.name} & set(self.signed) else own
            for name, own in found.items()
        }

    def model(
        self,
        channels: Sequence[Channel],
        nuisances: Iterable[Nuisance],
        products: Products,
        parameters: Mapping[str, Parameter],
        **options: Any,
    ) -> Model:
        """The model in which the samples of `products` scale so, and the others as they did.

        A frozen parameter of interest becomes a fixed factor. `options` are `build_model`'s.
        """
        nuisances = list(nuisances)
        for name in (n.name for n in nuisances if n.name in parameters and self.scaling):
            raise InputError(f"scaling: {name!r} is a nuisance parameter. Choose another name")

        def scaled(channel: str, sample: Sample) -> Sample | None:
            if (channel, sample.name) not in products:
                return sample
            if (factors := products[channel, sample.name]) is None:
                return None
            names = tuple(parameters[name].name for name in factors)
            return replace(sample, role="signal" if names else "background", scaling=names)

        channels = [
            replace(c, samples=tuple(filter(None, (scaled(c.name, s) for s in c.samples))))
            for c in channels
        ]
        every = list(parameters.values())
        held = {p.name: p for p in every if p.name in self.frozen and len(every) > 1}
        if len(held) == len(every):
            raise InputError(f"freeze leaves none of the parameters of interest, {listed([*held])}")
        channels = [
            c.with_samples(lambda sample: _with_held(_without_floor(sample), held))
            for c in with_components(channels, every)
        ]
        for own in held.values():
            value, low = (0.0, -math.inf) if own.signed else (own.reference, 0.0)
            nuisances.append(Nuisance(own.name, None, value, (low, math.inf), fixed=True))
        first, *others = (own for own in every if own.name not in held)
        return build_model(channels, nuisances, parameter=first, other_parameters=others, **options)


def names_in(products: Products) -> list[str]:
    """The parameters, in the order in which they first appear."""
    return list(dict.fromkeys(name for factors in products.values() for name in factors or ()))


def interfering(products: Products, parameters: Mapping[str, Parameter]) -> set[tuple[str, str]]:
    """The samples that may have negative bins: terms of a squared amplitude, and signed ones."""
    squared = {own[0] for own in products.values() if own and own[1:] == own[:1]}
    return {
        key
        for key, own in products.items()
        if own and own[1:] != own[:1] and any(n in squared or parameters[n].signed for n in own)
    }


def _matches(pattern: str, samples: Collection[tuple[str, str]]) -> list[tuple[str, str]]:
    """By name, else by glob, else as Combine's regular expression for "channel/sample"."""
    texts = {key: (key[1], "/".join(key)) if "/" in pattern else (key[1],) for key in samples}
    found = [key for key, own in texts.items() if pattern in own] or [
        key for key, own in texts.items() if fnmatch.filter(own, pattern)
    ]
    if not found and ("/" in pattern or pattern.startswith(".*")):
        try:
            found = [key for key in samples if re.match(pattern, "/".join(key))]
        except re.error:  # a glob such as "*/name", which matches nothing
            found = []
    if not found:
        offer = closest(pattern, (own[-1] for own in texts.values()))
        raise InputError(f"scaling: no sample matches {pattern!r}. {offer}")
    return found


def _without_floor(sample: Sample) -> Sample:
    """Combine and ROOT floor a template that they morph, which would cut interference away."""
    floored = sample.interference and sample.morphing in ("clipped", "normalised")
    return replace(sample, morphing="additive") if floored else sample


def _with_held(sample: Sample, held: Mapping[str, Parameter]) -> Sample:
    if not (factors := [held[name] for name in sample.scaling if name in held]):
        return sample
    references = (number(p.reference, "the parameter's reference value", above=0) for p in factors)
    sample = sample.divided(math.prod(references))
    rest = tuple(name for name in sample.scaling if name not in held)
    return replace(
        sample,
        role="signal" if rest else "background",
        scaling=rest,
        interference=False,
        modifiers=(*(Factor(p.name) for p in factors), *sample.modifiers),
    )
