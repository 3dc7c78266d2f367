"""From a column of a datacard to a `Sample` with Combine's interpolations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heprefprior._notes import Notes, place
from heprefprior._types import Array
from heprefprior.model.channel import Morphing, Role, Sample
from heprefprior.model.modifiers import Factor, Formula, Modifier, Morph, Norm
from heprefprior.readers.datacard.card import (
    FROM_TEMPLATE,
    LINEAR_KINDS,
    SHAPE_KINDS,
    Card,
    Column,
    Effect,
    Entry,
    Line,
    Systematic,
    down_and_up,
)
from heprefprior.readers.datacard.formulas import Linear
from heprefprior.readers.datacard.parameters import Parameters
from heprefprior.readers.datacard.templates import Template, Templates, aligned
from heprefprior.readers.signals import CANCELLING, Products

# Combine's own tolerances.
_RATE_TOLERANCE = 0.01
_GMN_TOLERANCE = 0.05
_LEAST_NORM_EFFECT = 1e-3

_NO_EFFECT = "It has no effect, as in Combine"


@dataclass(frozen=True)
class Context:
    """What all columns of all cards are converted with."""

    card: Card
    templates: Templates
    parameters: Parameters
    notes: Notes
    need_errors: bool
    """The templates' errors will be used, even in channels without `autoMCStats`."""
    products: Products
    interfering: set[tuple[str, str]]


def check_integral(stated: float, integral: float, line: Line, what: str) -> None:
    if stated != FROM_TEMPLATE and abs(stated - integral) > _RATE_TOLERANCE * max(1, abs(stated)):
        raise line.error(
            f"{what} is {stated:g} here but {integral:g} in its histogram. Correct it, or write "
            "-1 to take the histogram's"
        )


class SampleReader:
    """Converts one column, with the systematics that act on it."""

    def __init__(self, context: Context, column: Column, systematics: Sequence[Systematic]) -> None:
        card = context.card
        self._context, self._notes, self._column = context, context.notes, column
        self._header, channel = card.origins[column.channel]
        self._source = Column(channel, column.process)  # as its own file calls it
        self._systematics = systematics
        self._where = place(*column)
        self._gamma = self._find_gamma()
        self._shapes: Line | None = None
        self.template: Template | None = None
        """None if the process is dropped."""
        self._rate = card.rate(column)
        self._may_interfere = column in context.interfering
        dropped = context.products.get(column, ()) is None
        if not dropped and (self._rate != 0 or self._gamma is not None):
            self._shapes = context.templates.line(self._header, self._source)
            self.template = self._nominal()
        elif self._may_interfere and self._header.shapes:
            context.notes.add(
                "dropped-interference",
                "Interference with the rate 0",
                self._where,
                "It is left out, as in Combine; if its bins add up to 0, write the rate as -1",
            )
        # With autoMCStats, Combine takes templates as yields; without, as shapes times a rate.
        self._mc_stats = card.mc_stats.get(column.channel) if self._shapes else None
        negative = self.template is not None and bool((self.template.values < 0).any())
        self._signed = self._may_interfere and negative
        """Whether the template has negative bins that are meant."""

    def sample(self, nominal: Template) -> Sample:
        """`nominal` is the column's `template`, with its bins in the channel's order."""
        scale = self._scale(float(nominal.values.sum()))
        yields = scale * nominal.values
        modifiers: list[Modifier] = []
        kinds: dict[bool, Systematic] = {}
        for systematic in self._systematics:
            name, entry = systematic.name, self._entry(systematic)
            if entry in self._templates:
                kinds[entry.kind.startswith("shapeN")] = systematic
                modifiers += self._shape(systematic, nominal, scale)
            elif entry.kind in ("gmN", "gmM"):
                modifiers.append(Factor(name))
            elif entry.kind in LINEAR_KINDS:
                slope = self._strength(entry)
                modifiers.append(Formula(f"1 + {slope!r} {name}", (name,), Linear(slope)))
            elif entry.kind in SHAPE_KINDS and not entry.kind.endswith("?"):
                self._note_no_template(systematic, entry)
            else:
                self._note_norm(systematic, entry)
                modifiers.append(self._norm(systematic, entry.effect))
        if len(kinds) > 1:
            raise kinds[True].line.error(
                f"{self._where} has both shape ({kinds[False].name!r}) and shapeN "
                f"({kinds[True].name!r}); Combine allows one kind for a process"
            )
        factors = [factor.name for factor in self._context.card.factors.get(self._column, [])]
        modifiers += map(self._context.parameters.factor, factors)
        self._note_repeats([s.name for s in self._systematics if s.kind == "lnN"] + factors)
        if self._signed and True in kinds:
            raise kinds[True].line.error(
                f"{self._where} is interference with negative bins, which have no logarithm. Use "
                "shape in place of shapeN"
            )
        if self._shapes is not None and not self._signed:
            yields = self._without_negatives(yields, morphed=False in kinds)
        role: Role = "signal" if self._column.process in self._header.signals else "background"
        variances = scale * scale * self._variances(nominal)
        morphing = self._morphing(logarithmic=True in kinds) if kinds else "additive"
        return Sample(self._column.process, role, yields, variances, tuple(modifiers), morphing)

    def _entry(self, systematic: Systematic) -> Entry:
        return systematic.entries[self._column]

    def _note_no_template(self, systematic: Systematic, entry: Entry) -> None:
        treatment = _NO_EFFECT
        if systematic.kind.endswith("?") and entry.effect != 1:
            treatment = "It has no effect, as in its card alone; combineCards.py makes it a lnN"
        problem = "A shape uncertainty of a plain count"
        self._note("shape-without-template", problem, systematic.name, treatment)

    def _note_norm(self, systematic: Systematic, entry: Entry) -> None:
        """Warn of a factor that the author, or Combine, may take for a shape."""
        if entry.kind.endswith("?") and entry.effect == 1 and self._shapes is not None:
            problem = "A 'shape?' of 1 whose Up template is not found"
            self._note("shape-without-template", problem, systematic.name, _NO_EFFECT)
        elif entry.kind == "lnN" and systematic.kind.endswith("?") and self._up_template(entry):
            problem = "A lnN that has templates, and is a shape in another card"
            effect = "It stays a lnN; after combineCards.py, its factor is the strength of a shape"
            self._note("norm-with-template", problem, systematic.name, effect)

    def _note(self, kind: str, problem: str, name: str, treatment: str) -> None:
        self._notes.add(kind, problem, f"{name!r} in {self._where}", treatment)

    def _note_repeats(self, names: list[str]) -> None:
        seen = set()
        for name in names:
            if name in seen:
                treatment = "It is applied twice, as in Combine"
                self._note("repeated-modifier", "A factor that is listed twice", name, treatment)
            seen.add(name)

    def _find_gamma(self) -> Systematic | None:
        found = [systematic for systematic in self._systematics if systematic.kind == "gmN"]
        if len(found) > 1:
            raise found[1].line.error(f"{self._where} has a gmN already, {found[0].name!r}")
        return found[0] if found else None

    def _nominal(self) -> Template | None:
        line = self._header.rate_line
        if self._shapes is None:
            if self._rate == FROM_TEMPLATE and not self._may_interfere:
                raise line.error(f"{self._where} has the rate -1 but no histogram to take it from")
            if self._rate < 0 and not self._may_interfere:
                treatment = "It is subtracted, as in Combine"
                self._note("negative-rate", "A negative rate", self._column.process, treatment)
            return Template(np.ones(1), np.zeros(1))
        template = self._context.templates.read(self._shapes, self._source)
        integral = float(template.values.sum())
        if self._rate != 0:
            check_integral(self._rate, integral, line, f"the rate of {self._where}")
        if self._rate == FROM_TEMPLATE:
            self._rate = integral
            if not template.values.any():
                return None
        if not (integral > 0 or (self._may_interfere and template.values.any())):
            raise self._shapes.error(
                f"the histogram of {self._where} has the integral {integral:g}, so it has no "
                "shape. Set its rate to 0 to drop it"
            )
        return template

    def _scale(self, integral: float) -> float:
        """What the template is multiplied by, apart from the parameters."""
        if self._gamma is None:
            return 1.0 if self._mc_stats or self._signed else self._rate / integral
        if self._signed:
            raise self._gamma.line.error(f"{self._where} has negative bins, so no gmN fits it")
        count, weight = self._gamma.arguments[0], self._entry(self._gamma).effect
        assert isinstance(weight, float)
        if abs(weight * count - self._rate) > max(_GMN_TOLERANCE * max(self._rate, 1), weight):
            raise self._entry(self._gamma).line.error(
                f"gmN gives {self._where} {count:.0f} × {weight:g} events, but its rate is "
                f"{self._rate:g}"
            )
        return 1 / max(count, 1) if self._mc_stats else weight / integral

    def _up_template(self, entry: Entry) -> str | None:
        """The name under which the entry's Up template exists."""
        if self._shapes is None:
            return None
        exists = self._context.templates.exists
        return next(
            (n for n in entry.templates if exists(self._shapes, self._source, f"{n}Up")), None
        )

    @cached_property
    def _templates(self) -> dict[Entry, str]:
        """What `$SYSTEMATIC` stands for in each entry that is a shape."""
        names = {}
        for entry in map(self._entry, self._systematics):
            if entry.kind in SHAPE_KINDS and self._shapes is not None:
                found, wanted = self._up_template(entry), entry.templates[0]
                if found is not None or not entry.kind.endswith("?"):
                    names[entry] = found or wanted
                if found not in (None, wanted):
                    self._notes.add(
                        "template-name",
                        "Templates of a systematic that starts with a digit",
                        str(entry.line),
                        "They are used; Combine puts 'theta' before such a name, and misses them",
                    )
        return names

    @cached_property
    def _smooth(self) -> float:
        return min(1.0, *map(self._strength, self._templates))

    def _strength(self, entry: Entry) -> float:
        if isinstance(entry.effect, tuple):
            raise entry.line.error(f"{self._where} has templates, so down/up does not apply")
        return entry.effect

    def _shape(self, systematic: Systematic, nominal: Template, scale: float) -> list[Modifier]:
        """The morph between templates of equal integrals, and the factor that those make up."""
        entry = self._entry(systematic)
        strength, smooth = self._strength(entry), self._smooth
        down, up = (self._variation(entry, side, nominal) for side in ("Down", "Up"))
        ratios = np.array([down.sum(), up.sum()]) / nominal.values.sum()
        if self._signed and not _keeps_sign(nominal.values, ratios):
            return [Morph(systematic.name, scale * down, scale * up, strength, smooth)]
        changes_rate = (abs(ratios - 1) >= _LEAST_NORM_EFFECT).any()
        if self._mc_stats and not self._mc_stats.normalise_variations:
            if changes_rate and entry.kind.startswith("shapeN"):
                problem = "A shapeN that changes the rate, under autoMCStats in mode 2"
                treatment = "Only the shape changes, as in Combine"
                self._note("lost-rate-effect", problem, systematic.name, treatment)
            return [Morph(systematic.name, scale * down, scale * up, strength, smooth)]
        if not (ratios > 0).all():
            raise entry.line.error(
                f"a variation {systematic.name!r} of {self._where} has no positive integral"
            )
        down, up = scale * down / ratios[0], scale * up / ratios[1]
        modifiers: list[Modifier] = [Morph(systematic.name, down, up, strength, smooth)]
        if changes_rate:
            modifiers.append(self._norm(systematic, tuple((ratios**strength).tolist())))
        return modifiers

    def _variation(self, entry: Entry, side: str, nominal: Template) -> Array:
        assert self._shapes is not None
        name = self._templates[entry] + side
        variation = self._context.templates.read(self._shapes, self._source, name)
        where = f"{name!r} of {self._where}"
        if variation.values.size != nominal.values.size:
            raise entry.line.error(
                f"{where} has {variation.values.size} bins, and the nominal template "
                f"{nominal.values.size}"
            )
        return aligned(variation, nominal, where, self._notes).values

    def _norm(self, systematic: Systematic, effect: Effect) -> Norm:
        down, up = down_and_up(effect)
        if not (0 < down < math.inf and 0 < up < math.inf):
            raise self._entry(systematic).line.error(
                f"the factor of {self._where} is too large or too small"
            )
        return Norm(systematic.name, down, up)

    def _without_negatives(self, yields: Array, *, morphed: bool) -> Array:
        """A template that morphs linearly keeps its negative bins until it has been morphed."""
        if not (yields < 0).any():
            return yields
        self._notes.add(
            "negative-template",
            "Negative bins in a template",
            place(*self._column, yields < 0),
            "They count as empty, as in Combine",
        )
        if morphed:
            return yields
        positive = np.maximum(yields, 0)
        return positive if self._mc_stats else positive * (yields.sum() / positive.sum())

    def _variances(self, template: Template) -> Array:
        needed = self._mc_stats is not None or self._context.need_errors
        if template.variances is not None:  # broken errors are refused only if they matter
            sound = np.isfinite(template.variances) & (template.variances >= 0)
            return np.where(sound | needed, template.variances, 0.0)
        weighted = bool((template.values % 1).any())
        if weighted and needed:
            self._notes.add(
                "no-sumw2",
                "A weighted template without Sumw2",
                self._where,
                "Its errors are taken as √content, as in Combine"
                if self._mc_stats
                else "It is taken as exact; call Sumw2() before filling to keep its errors",
            )
        return abs(template.values) * (not weighted or self._mc_stats is not None)

    def _morphing(self, *, logarithmic: bool) -> Morphing:
        if logarithmic:  # scaled back even under autoMCStats, as CMSHistFunc does
            return "logarithmic"
        return "clipped" if self._mc_stats else "normalised"


def _keeps_sign(nominal: Array, ratios: Array) -> bool:
    """Whether the integrals are far enough from zero for their ratios to be a factor."""
    return bool(abs(nominal.sum()) >= CANCELLING * abs(nominal).sum() and (ratios > 0).all())
