"""The parameters of an HS3 document: their values, their ranges and their constraints."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from heprefprior._checks import located
from heprefprior.errors import InputError
from heprefprior.model.modifiers import Factor, Formula, Nuisance
from heprefprior.model.priors import Gamma, Normal
from heprefprior.readers.histfactory.root_terms import (
    check_finite,
    free_factor,
    function_factor,
    with_auxiliary,
    with_value,
)
from heprefprior.readers.histfactory.schema import (
    Json,
    by_name,
    check_object,
    check_string,
    look_up,
    real,
    strings,
    wrong,
)

UNBOUNDED = (-math.inf, math.inf)

_PART = re.compile(r".*_part\d+")
_BRACKETED = re.compile(r"\([^()]*\)|(?<=[\d.])[eE][-+](?=\d)")
_WEAKER_THAN_PRODUCT = re.compile(r"[-+<>=?&|]")
_PLAIN_NUMBER = re.compile(r"\d+\.?\d*([eE][-+]?\d+)?", re.ASCII)


class Parameters:
    """Gathers the parameters that modifiers name, with what the rest of the document says."""

    def __init__(
        self, document: Json, analysis: Json, likelihood: Json, pois: Sequence[str]
    ) -> None:
        self.found: dict[str, Nuisance] = {}
        self._pois = pois
        self._declared: dict[str, Nuisance] = {}
        self.distributions = by_name(document["distributions"], "distribution")
        self.functions = by_name(document.get("functions", []), "function")
        self._settings: dict[str, Json] = {}
        points = by_name(document.get("parameter_points", []), "parameter point")
        domains = by_name(document.get("domains", []), "domain")
        if "default_values" in points or len(points) == 1:
            self._update(points.get("default_values") or next(iter(points.values())), "parameters")
        elif points and "init" not in analysis:
            raise InputError("no parameter point is 'default_values' or the analysis's 'init'")
        if "init" in analysis:
            self._update(look_up(points, analysis["init"], "parameter point"), "parameters")
        own = analysis.get("domains", analysis.get("domain", []))
        own = [own] if isinstance(own, str) else strings(own, "the analysis's domains")
        for name in ["default_domain"] * ("default_domain" in domains) + own:
            domain = look_up(domains, name, "domain")
            if domain.get("type", "product_domain") != "product_domain":
                raise InputError(f"domain {name!r}: the type {domain['type']!r} is not supported")
            self._update(domain, "axes")
        self._auxiliary = strings(likelihood.get("aux_distributions", []), "aux_distributions")

    def _update(self, group: Json, key: str) -> None:
        for name, entry in by_name(group.get(key, []), f"{group['name']!r}: parameter").items():
            self._settings[name] = self._settings.get(name, {}) | entry

    def listed(self, name: str) -> bool:
        return name in self._settings

    def upper_bound(self, name: str) -> float:
        return self.number(self._settings.get(name, {}).get("max", math.inf), f"{name!r}: max")

    def constant(self, name: str) -> bool:
        flag = self._settings.get(name, {}).get("const", False)
        if flag not in (True, False):  # older files have 1 and 0
            raise wrong(f"parameter {name!r}: const", "true or false", flag)
        return bool(flag)

    def number(self, value: Json, where: str) -> float:
        """A number, which may be given as text or by the name of a constant."""
        if not isinstance(value, str):
            return real(value, where)
        if value in self.found and not self.found[value].fixed:
            raise InputError(f"{where} is the parameter {value!r}; it must be a constant")
        if "value" in self._settings.get(value, {}):
            return real(self._settings[value]["value"], f"the value of {value!r}")
        try:
            return real(float(value), where)
        except ValueError:
            raise InputError(f"{where} is {value!r}, which has no value") from None

    def add(self, default: Nuisance, constraint: Json = None) -> None:
        """Take in a parameter as its modifier implies it, or with the constraint of that name."""
        name = default.name
        if name in self.functions:
            raise InputError(f"{name!r} is a function; only a normfactor may be one")
        if constraint is not None:
            default = self._with_constraint(default, constraint)
        elif "value" in self._settings.get(f"nom_{name}", {}):
            default = with_auxiliary(default, self.number(f"nom_{name}", name))
        earlier = self._declared.get(name)
        if earlier is not None:
            if default.free or _same_prior(default, earlier):
                return
            if not earlier.free:
                raise InputError(f"the parameter {name!r} has another constraint elsewhere")
        self._declared[name] = default
        self.found[name] = default if name in self._pois else self._with_settings(default)

    def _with_settings(self, default: Nuisance) -> Nuisance:
        setting, where = self._settings.get(default.name, {}), f"parameter {default.name!r}"
        ends = UNBOUNDED if setting.keys() & {"min", "max"} else default.bounds
        low, high = (
            self.number(setting.get(key, end), f"{where}: {key}")
            for key, end in zip(("min", "max"), ends, strict=True)
        )
        parameter = replace(default, bounds=(low, high)).centred_on(default.centre)
        usual = parameter.centre if default.start is None else min(max(default.start, low), high)
        value = self.number(setting.get("value", usual), f"{where}: value")
        return with_value(parameter, value, fixed=self.constant(default.name))

    def _with_constraint(self, parameter: Nuisance, constraint: Json) -> Nuisance:
        term, name = look_up(self.distributions, constraint, "distribution"), parameter.name
        where = f"the constraint {constraint!r}"
        parameter = replace(parameter, free=False, fixed=False)
        if term.get("type") in ("gaussian_dist", "normal_dist"):
            check_object(term, where, ("name", "type", "x", "mean", "sigma"))
            if name not in (term["x"], term["mean"]):
                raise InputError(f"{where} does not constrain {name!r}")
            other = term["mean" if term["x"] == name else "x"]
            unstated = other == f"nom_{name}" and not self.listed(other)
            centre = parameter.centre if unstated else self.number(other, f"{where}: its centre")
            with located(where):
                prior = Normal(centre, self.number(term["sigma"], "sigma"))
            return replace(parameter, prior=prior, centre=centre)
        if term.get("type") == "poisson_dist":
            check_object(term, where, ("name", "type", "x", "mean"), ("integer",))
            factors = strings(self._product(term["mean"]), f"{where}: the factors of its mean")
            if factors.count(name) != 1 or term.get("integer"):
                raise InputError(f"{where} must be continuous, with a multiple of {name!r} as mean")
            rate = math.prod(self.number(f, f"{where}: a factor") for f in factors if f != name)
            count = self.number(term["x"], f"{where}: x")
            with located(where):
                return replace(parameter, prior=Gamma(count + 1, rate), centre=count / rate)
        raise InputError(f"{where} is a {term.get('type')!r}, which is not supported")

    def _product(self, mean: Json) -> Json:
        function = self.functions.get(mean) if isinstance(mean, str) else None
        match function:
            case {"type": "product", "factors": list(factors)}:
                return list(map(str, factors))
        return [mean]

    def auxiliary_constraint(self, name: str) -> str | None:
        """The term among the likelihood's `aux_distributions` that constrains a parameter."""
        for constraint in self._auxiliary:
            term = look_up(self.distributions, constraint, "distribution")
            if name == term.get("x") or name in self._product(term.get("mean")):
                return constraint
        return None

    def check_auxiliary(self) -> None:
        used = set(map(self.auxiliary_constraint, self.found))
        for constraint in self._auxiliary:
            if constraint not in used:
                raise InputError(
                    f"the auxiliary distribution {constraint!r} is not the one constraint of a "
                    "modifier's parameter, which is not supported"
                )

    def formula(self, name: str) -> Factor | Formula:
        """The factor that a function of the document stands for."""
        function = look_up(self.functions, name, "function")
        if function.get("type") != "generic_function":
            raise InputError(f"function {name!r}: {function.get('type')!r} is not supported")
        text = check_string(function.get("expression"), f"function {name!r}: expression")
        if _PART.fullmatch(name) and _WEAKER_THAN_PRODUCT.search(_outside_brackets(text)):
            raise InputError(
                f"function {name!r} is {text!r}, a part of a formula that ROOT's export has cut at "
                "each '*'. It writes 1-a*b and (1-a)*b alike, so give the RooWorkspace or the XML"
            )
        if _PLAIN_NUMBER.fullmatch(text):
            self.found[name] = Nuisance(name, None, float(text), fixed=True)
            return Factor(name)
        formula = function_factor(name, text)
        for symbol in formula.nuisances:
            if symbol not in self.functions and "value" not in self._settings.get(symbol, {}):
                raise InputError(f"function {name!r} depends on {symbol!r}, which is no parameter")
            self.add(free_factor(symbol, 1.0, UNBOUNDED), self.auxiliary_constraint(symbol))
        check_finite(formula, self.found)
        return formula


def _outside_brackets(text: str) -> str:
    while (shorter := _BRACKETED.sub("", text)) != text:
        text = shorter
    return text


def _same_prior(one: Nuisance, other: Nuisance) -> bool:
    return one.prior == other.prior or repr(one.prior) == repr(other.prior)
