"""The parameters that a workspace's modifiers call for, and what its measurement says of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import Gamma, Normal
from heprefprior.readers.histfactory.schema import Json

_GAMMA_BOUNDS = [1e-10, 10.0]
_FREE_DEFAULTS = {"inits": 1.0, "bounds": [0.0, 10.0]}
_PULL_DEFAULTS = {"inits": 0.0, "bounds": [-5.0, 5.0], "auxdata": 0.0}

# What a measurement may set for each type, with pyhf's default. None has to come from elsewhere.
_DEFAULTS: dict[str, dict[str, Json]] = {
    "normsys": _PULL_DEFAULTS,
    "histosys": _PULL_DEFAULTS,
    "normfactor": _FREE_DEFAULTS,
    "shapefactor": _FREE_DEFAULTS,
    "lumi": dict.fromkeys(("inits", "bounds", "auxdata", "sigmas")),
    "staterror": {"inits": 1.0, "bounds": _GAMMA_BOUNDS, "auxdata": 1.0, "sigmas": None},
    "shapesys": {"inits": 1.0, "bounds": _GAMMA_BOUNDS, "auxdata": None, "factors": None},
}
_PER_BIN = ("shapefactor", "staterror", "shapesys")


@dataclass
class ParameterSet:
    """The parameters behind one modifier name: one, or one per bin."""

    name: str
    kind: str
    size: int = 1
    defaults: dict[str, list[float]] = field(default_factory=dict)
    """Settings that follow from the modifier's data. A width or factor of 0 fixes a bin."""

    @property
    def names(self) -> tuple[str, ...]:
        if self.kind in _PER_BIN:
            return tuple(f"{self.name}[{index}]" for index in range(self.size))
        return (self.name,)

    def nuisances(self, config: Json, notes: Notes) -> Iterator[Nuisance]:
        """The parameters, with the measurement's `config` for them applied."""
        settings = self._settings(config)
        for index, name in enumerate(self.names):
            setting = {key: values[index] for key, values in settings.items()}
            if config.get("fixed") is False and _width(setting) == 0:
                notes.add(
                    "stays-fixed",
                    'A bin without an uncertainty whose parameter has "fixed": false',
                    repr(name),
                    "It stays fixed, whereas pyhf lets it float with a width of 100%",
                )
            yield self._nuisance(name, setting, config.get("fixed", False))

    def _settings(self, config: Json) -> dict[str, list[Json]]:
        where = f"the measurement's parameter {self.name!r}"
        for key in sorted(config.keys() - {"name", "fixed"} - _DEFAULTS[self.kind].keys()):
            raise InputError(f"{where}: a {self.kind} has no {key}")
        settings = {}
        for key, default in _DEFAULTS[self.kind].items():
            values: Json = config.get(key) or self.defaults.get(key) or [default] * self.size
            if values[0] is None:
                raise InputError(f"{where} needs {key}")
            if len(values) != self.size:
                raise InputError(f"{where}: {key} has {len(values)} entries, not {self.size}")
            if key == "bounds" and any(len(pair) != 2 for pair in values):
                raise InputError(f"{where}: each entry of bounds must be [low, high]")
            settings[key] = values
        return settings

    def _nuisance(self, name: str, setting: dict[str, Json], fixed: bool) -> Nuisance:
        low, high = map(float, setting.pop("bounds"))
        for key, value in setting.items():
            signed = key == "inits" or (key == "auxdata" and self.kind != "shapesys")
            if not (math.isfinite(value) and (signed or value >= 0)):
                raise InputError(f"parameter {name!r}: {key} cannot be {value:g}")
        start, width = float(setting["inits"]), _width(setting)
        fixed = fixed or width == 0 or low == high
        if not (fixed or low <= start <= high):
            raise InputError(
                f"parameter {name!r} starts at {start:g}, outside its bounds [{low:g}, {high:g}]"
            )
        free = "auxdata" not in setting
        mc_stat = self.kind in ("staterror", "shapesys")
        plain = Nuisance(name, None, start, (low, high), fixed, free, mc_stat, start=start)
        if free or width == 0:
            return plain
        # The centre is where the constraint term is largest.
        auxdata = float(setting["auxdata"])
        if self.kind == "shapesys":  # Poisson(auxdata | g·factor), read as a density in g
            return replace(plain, prior=Gamma(auxdata + 1, width)).centred_on(auxdata / width)
        return replace(plain, prior=Normal(auxdata, width)).centred_on(auxdata)


def _width(setting: dict[str, Json]) -> float:
    """The width of a normal constraint, or the factor of a Poisson one."""
    return float(setting["sigmas"] if "sigmas" in setting else setting.get("factors", 1.0))
