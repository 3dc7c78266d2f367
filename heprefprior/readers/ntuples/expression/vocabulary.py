"""Every operator, function and constant of the language, by its name and its operand count."""

import math

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.readers.ntuples.expression import kinematics, objects, operators
from heprefprior.readers.ntuples.expression.columns import Column, truth
from heprefprior.readers.ntuples.expression.operators import (
    Operation,
    bitwise,
    entrywise,
    in_double,
)

NAMESPACES = (
    "TMath::",
    "ROOT::VecOps::",
    "ROOT::Math::",
    "TVector2::",
    "std::",
    "np.",
    "numpy.",
    "math.",
    "ak.",
    "awkward.",
)
"""What may stand in front of a function's name, which is then looked up in lower case."""

CONSTANTS: dict[str, bool | float] = {
    **dict.fromkeys(("true", "True", "kTRUE"), True),
    **dict.fromkeys(("false", "False", "kFALSE"), False),
    **dict.fromkeys(("np.pi", "numpy.pi", "math.pi", "M_PI"), math.pi),
    **dict.fromkeys(("np.inf", "numpy.inf", "math.inf"), math.inf),
}


def _constant(value: float) -> Operation:
    return lambda: Column(np.array(value))


def _gaus(
    x: Array, mean: Array | float = 0.0, width: Array | float = 1.0, unit: Array | float = 0.0
) -> Array:
    """TMath::Gaus, which has a peak of 1 unless a `unit` area is asked for."""
    return np.exp(-0.5 * ((x - mean) / width) ** 2) / np.where(unit, math.sqrt(math.tau) * width, 1)


_and, _or = operators.logical(False), operators.logical(True)

OPERATORS: dict[tuple[str, int], Operation] = {
    ("+", 2): in_double(np.add),
    ("-", 2): in_double(np.subtract),
    ("*", 2): in_double(np.multiply),
    ("/", 2): in_double(np.divide),
    ("//", 2): in_double(np.floor_divide),
    ("%", 2): operators.remainder,
    ("**", 2): operators.power,
    ("^", 2): operators.caret,
    ("-", 1): operators.signed(np.negative),
    ("+", 1): operators.signed(np.positive),
    ("<", 2): operators.comparison(np.less),
    ("<=", 2): operators.comparison(np.less_equal),
    (">", 2): operators.comparison(np.greater),
    (">=", 2): operators.comparison(np.greater_equal),
    ("==", 2): operators.comparison(np.equal),
    ("!=", 2): operators.comparison(np.not_equal),
    ("&&", 2): _and,
    ("and", 2): _and,
    ("||", 2): _or,
    ("or", 2): _or,
    ("!", 1): operators.negation,
    ("not", 1): operators.negation,
    ("~", 1): operators.tilde,
    ("&~", 1): bitwise(np.invert, "~", operators.negation),
    ("&", 2): bitwise(np.bitwise_and, "&", _and),
    ("|", 2): bitwise(np.bitwise_or, "|", _or),
    ("<<", 2): bitwise(np.left_shift, "<<"),
    (">>", 2): bitwise(np.right_shift, ">>"),
    ("?", 3): operators.choose,
    ("if", 3): lambda yes, condition, no: operators.choose(condition, yes, no),
    ("[", 2): objects.index,
}

REDUCTIONS: dict[str, Operation] = {
    "sum sum$": objects.total,
    "len num size length$": objects.length,
    "count": objects.count,
    "count_nonzero": objects.passing,
    "any": objects.quantifier(True),
    "all": objects.quantifier(False),
    "max": objects.extreme(np.maximum, zero_if_empty=False),
    "min": objects.extreme(np.minimum, zero_if_empty=False),
    "max$": objects.extreme(np.maximum, zero_if_empty=True),
    "min$": objects.extreme(np.minimum, zero_if_empty=True),
    "argmax": objects.arg_extreme(largest=True),
    "argmin": objects.arg_extreme(largest=False),
    "argsort": objects.argsort,
    "sort": objects.sort,
}

_REARRANGING: dict[str, Operation] = {
    "reverse": objects.reverse,
    "first_of_pairs": objects.of_pairs(first=True),
    "second_of_pairs": objects.of_pairs(first=False),
}
_JOINING = "concat concatenate"
_AS_IN_NUMPY = ("sqrt", "cbrt", "exp", "log", "log2", "log10", "log1p", "floor", "ceil", "sign")
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

# A key lists the synonyms of one function.
_BY_OPERAND_COUNT: tuple[dict[str, Operation], ...] = (
    {
        "pi": _constant(math.pi),
        "twopi": _constant(math.tau),
        "piover2": _constant(math.pi / 2),
        "e": _constant(math.e),
    },
    {
        **REDUCTIONS,
        **_REARRANGING,
        **{name: in_double(getattr(np, name)) for name in _AS_IN_NUMPY + _TRIGONOMETRIC},
        **{f"a{name} arc{name}": in_double(getattr(np, f"arc{name}")) for name in _TRIGONOMETRIC},
        "abs fabs absolute": operators.signed(np.absolute),
        "sq square": in_double(np.square),
        "int trunc": in_double(np.trunc),
        "nint rint": in_double(np.rint),
        "float double": in_double(np.positive),
        "bool": entrywise(truth),
        "erf": in_double(special.erf),
        "erfc": in_double(special.erfc),
        "isnan": entrywise(np.isnan),
        "isfinite finite": entrywise(np.isfinite),
        "phi_mpi_pi": in_double(kinematics.wrapped),
    },
    {
        "pow power": operators.power,
        "max maximum": in_double(np.maximum),
        "min minimum": in_double(np.minimum),
        "atan2 arctan2": in_double(np.arctan2),
        "hypot": in_double(np.hypot),
        "fmod": in_double(np.fmod),
        "mod": in_double(np.mod),
        "sign copysign": in_double(np.copysign),
        "alt$ fill_none": operators.alternative,
        "maxif$": REDUCTIONS["max$"],
        "minif$": REDUCTIONS["min$"],
        "take": objects.take,
        _JOINING: objects.concatenate,
        "delta_phi": in_double(lambda first, second: kinematics.wrapped(first - second)),
    },
    {"where": operators.choose, "clip": in_double(np.clip), _JOINING: objects.concatenate},
    {
        _JOINING: objects.concatenate,
        "p4 ptetaphimvector": kinematics.made_from(*kinematics.POLAR),
        "ptetaphievector": kinematics.made_from("pt", "eta", "phi", "energy"),
        "pxpypzevector": kinematics.made_from(*kinematics.CARTESIAN),
        "invariant_mass invariantmass": kinematics.invariant_mass,
        "transverse_mass": in_double(kinematics.transverse_mass),
    },
)

FUNCTIONS: dict[tuple[str, int], Operation] = {
    (name, operands): operation
    for operands, table in enumerate(_BY_OPERAND_COUNT)
    for names, operation in table.items()
    for name in names.split()
} | {("gaus", operands): in_double(_gaus) for operands in (1, 2, 3, 4)}

ATTRIBUTES: dict[str, Operation] = {
    **{name: kinematics.coordinate(name) for name in kinematics.POLAR + kinematics.CARTESIAN},
    "rapidity": kinematics.rapidity,
}
"""Of a four-vector v, written as pt(v), v.pt or v.Pt()."""

METHODS = {
    **{name: (name, 1) for name in (*ATTRIBUTES, "size")},
    "m": ("mass", 1),
    "e": ("energy", 1),
    "at": ("[", 2),
    **dict.fromkeys(("deltar", "delta_r"), ("delta_r", 2)),
    **dict.fromkeys(("deltaphi", "delta_phi"), ("delta_phi", 2)),
}
"""What may follow a dot, in lower case, with the operation and its number of operands."""

# In a signature, "v" is a four-vector and "n" is a number.
_BY_SIGNATURE: dict[str, dict[str, Operation]] = {
    "v": {
        **ATTRIBUTES,
        **_REARRANGING,
        "sum sum$": kinematics.total,
        "len num size length$ count": objects.length,
    },
    "vn": {"[": objects.index, "take": objects.take},
    "vv": {
        "+": kinematics.componentwise(np.add),
        "-": kinematics.componentwise(np.subtract),
        "delta_r deltar": kinematics.delta_r,
        "delta_phi": kinematics.delta_phi,
        "min_delta_r": kinematics.min_delta_r,
        "transverse_mass": entrywise(
            lambda a, b: kinematics.transverse_mass(a["pt"], a["phi"], b["pt"], b["phi"])
        ),
        _JOINING: objects.concatenate,
    },
    "nvv": {"? where": operators.choose},
    "vnv": {"if": OPERATORS["if", 3]},
    "vvv": {_JOINING: objects.concatenate},
    "vvvv": {_JOINING: objects.concatenate},
}

OPERATIONS: dict[tuple[str, str], Operation] = {
    **{(name, "n" * count): found for (name, count), found in (OPERATORS | FUNCTIONS).items()},
    **{
        (name, signature): operation
        for signature, table in _BY_SIGNATURE.items()
        for names, operation in table.items()
        for name in names.split()
    },
}
"""By name and signature."""
