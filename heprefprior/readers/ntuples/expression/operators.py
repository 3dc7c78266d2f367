"""Operations that act on each entry: arithmetic, comparisons, logic and functions.

Arithmetic is done in float64 whatever the branches' types, as ROOT does it, so that unsigned
differences do not wrap round. Comparisons, bit masks and remainders are exact for integers.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from heprefprior._types import Mask
from heprefprior.errors import InputError
from heprefprior.readers.ntuples.expression.columns import Column, Data, aligned, either, truth

Operation: TypeAlias = Callable[..., Column]

_LARGEST_WHOLE = 2.0**63


def entrywise(function: Callable[..., Any]) -> Operation:
    """An operation whose result is missing wherever one of its operands is."""

    def operation(*operands: Column) -> Column:
        columns = aligned(operands)
        missing = either(column.missing for column in columns)
        data = np.asarray(function(*(column.data for column in columns)))
        return columns[0]._replace(data=data, missing=missing)

    return operation


def in_double(function: Callable[..., Any]) -> Operation:
    if isinstance(function, np.ufunc):  # which converts as it goes, without a copy
        return entrywise(lambda *data: function(*data, dtype=np.float64))
    return entrywise(lambda *data: function(*(d.astype(np.float64, copy=False) for d in data)))


def signed(function: np.ufunc) -> Operation:
    """For `abs` and negation, which are exact in any float type but can overflow an integer."""
    return entrywise(lambda x: function(x, dtype=None if x.dtype.kind == "f" else np.float64))


def comparison(function: np.ufunc) -> Operation:
    def compare(left: Data, right: Data) -> Any:
        if left.ndim and not right.ndim:
            right = _threshold(right, left.dtype, function)
        return function(left, right)

    return entrywise(compare)


def _threshold(constant: Data, dtype: np.dtype[Any], function: np.ufunc) -> Data:
    """A constant of the branch's own type that selects the same entries, if there is one.

    That saves converting the branch. Plain rounding would not do: float32(0.1) is above 0.1.
    """
    if dtype.kind == "b":
        return constant
    narrow = constant.astype(dtype)
    if narrow.item() == constant.item():
        return narrow
    if dtype.kind != "f" or function in (np.equal, np.not_equal):
        return constant
    downwards = function in (np.greater, np.less_equal)
    if (narrow.item() > constant.item()) == downwards:
        return np.asarray(np.nextafter(narrow, dtype.type(-np.inf if downwards else np.inf)))
    return narrow


def logical(decisive: bool) -> Operation:
    """`or` if `decisive` is true, else `and`. One decisive operand makes the other not matter."""
    function = np.logical_or if decisive else np.logical_and

    def operation(*operands: Column) -> Column:
        columns = aligned(operands)
        values = [truth(column.data) for column in columns]
        missing = either(column.missing for column in columns)
        if missing is not None:
            for column, value in zip(columns, values, strict=True):
                decides = value == decisive
                if column.missing is not None:
                    decides = decides & ~column.missing
                missing = missing & ~decides
        return columns[0]._replace(data=np.asarray(function(*values)), missing=missing)

    return operation


def choose(*operands: Column) -> Column:
    """`condition ? yes : no`. Only the side that is taken needs to exist."""
    condition, yes, no = aligned(operands)
    taken = truth(condition.data)
    missing = either(
        [
            condition.missing,
            None if yes.missing is None else yes.missing & taken,
            None if no.missing is None else no.missing & ~taken,
        ]
    )
    data = np.where(taken, yes.data, no.data)
    if missing is not None:
        missing = np.broadcast_to(missing, data.shape)
    return condition._replace(data=data, missing=missing)


def alternative(*operands: Column) -> Column:
    """ROOT's `Alt$(value, fallback)`."""
    value, fallback = aligned(operands)
    if value.missing is None:
        return operands[0]
    missing = None if fallback.missing is None else value.missing & fallback.missing
    return value._replace(data=np.where(value.missing, fallback.data, value.data), missing=missing)


def whole(column: Column, purpose: str) -> Data:
    """The values as 64-bit integers, if they are whole numbers."""
    data = column.data
    if data.dtype.kind == "f":
        if _anywhere(~((data == np.floor(data)) & (abs(data) < _LARGEST_WHOLE)), column.missing):
            raise InputError(f"{purpose} needs whole numbers")
    elif data.dtype.kind == "u" and data.dtype.itemsize == 8:
        return data
    return data.astype(np.int64, copy=False)


def _anywhere(found: Mask, missing: Mask | None) -> bool:
    return bool(np.any(found if missing is None else found & ~missing))


def _integers(operands: tuple[Column, ...], purpose: str) -> list[Column]:
    """Both operands in one integer type, because numpy would mix int64 and uint64 as floats."""
    data = [whole(column, purpose) for column in operands]
    common = np.uint64 if any(d.dtype.kind == "u" for d in data) else np.int64
    return [
        c._replace(data=d.astype(common, copy=False)) for c, d in zip(operands, data, strict=True)
    ]


def bitwise(function: np.ufunc, symbol: str, on_truths: Operation | None = None) -> Operation:
    def operation(*operands: Column) -> Column:
        if on_truths is not None and all(column.data.dtype == np.bool_ for column in operands):
            return on_truths(*operands)
        return entrywise(function)(*_integers(operands, f"'{symbol}'"))

    return operation


negation = entrywise(np.logical_not)


def tilde(column: Column) -> Column:
    if column.data.dtype != np.bool_:
        raise InputError("'~' would flip the bits of a number. Write '!x' or 'x == 0'")
    return negation(column)


def remainder(*operands: Column) -> Column:
    """`%`, where ROOT and Python agree on it."""
    remedy = "ROOT and Python differ otherwise: write fmod(a, b) as in C, or mod(a, b) as in Python"
    if any(_anywhere(column.data < 0, column.missing) for column in operands):
        raise InputError(f"'%' needs operands that are not negative. {remedy}")
    try:
        dividend, divisor = _integers(operands, "'%'")
    except InputError as error:
        raise InputError(f"{error}. {remedy}") from None
    if _anywhere(divisor.data == 0, None):
        return entrywise(lambda a, b: np.where(b == 0, np.nan, a % b))(dividend, divisor)
    return entrywise(np.remainder)(dividend, divisor)


def power(base: Column, exponent: Column) -> Column:
    if not exponent.data.ndim and exponent.data == 2:
        return in_double(np.square)(base)
    return in_double(np.power)(base, exponent)


def caret(base: Column, exponent: Column) -> Column:
    """ROOT's power, unless Python could take it for an exclusive or."""
    data = (base.data, exponent.data)
    if all(d.dtype.kind != "f" for d in data) and any(d.ndim for d in data):
        raise InputError(
            "'^' between integers or conditions is a power in ROOT but an exclusive or in "
            "Python. Write '**' for a power, or '!=' between conditions"
        )
    return power(base, exponent)
