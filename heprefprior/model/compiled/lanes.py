"""A numba type that holds one number for each of `WIDTH` chains, in vector registers.

With it the kernel reads like code for a single point, and runs on `WIDTH` points at once. Left to
itself the compiler does not do that: it cannot tell that the kernel's arrays do not overlap, and
it has no vector form of exp and log. Outside compiled functions nothing here can be called.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

WIDTH = 16
"""Two of the widest registers, so that one's latency hides behind the other's work."""

Lanes: TypeAlias = Any
"""`WIDTH` numbers or truth values. Arithmetic and comparisons work, also with plain numbers."""
Rows: TypeAlias = Any
"""`WIDTH` adjacent columns of a matrix. Indexing it reads or writes one row as `Lanes`."""

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ("contract",)  # a·b + c may be fused; NaN and infinity keep their meaning


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, element: ir.Type) -> None:
        super().__init__(name)
        self.element = element


class _RowsType(types.Type):  # type: ignore[misc]
    pass


_NUMBERS = _Vector("Lanes", ir.DoubleType())
_TRUTHS = _Vector("LaneTruths", ir.IntType(1))
_ROWS, _SCRATCH_ROWS = _RowsType("Rows"), _RowsType("ScratchRows")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, WIDTH))


@register_model(_RowsType)
class _RowsModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _RowsType) -> None:
        members = [("first", types.CPointer(types.float64)), ("stride", types.intp)]
        super().__init__(manager, kind, members)


def _widened(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Lanes as they are, and a plain number in every lane."""
    if isinstance(kind, _Vector):
        return value
    number = context.cast(builder, value, kind, types.float64)
    single = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_widened(context, builder, *pair) for pair in pairs))

    return lower


def _unary(emit: Callable[..., Any], result: Any = _NUMBERS) -> Any:
    return intrinsic(lambda typing, a: (result(a), _lowering(emit)))


def _define(operations: tuple[Any, ...], emit: Callable[..., Any], result: Any = _NUMBERS) -> None:
    """Give binary operators their meaning where an operand is `Lanes`."""

    def typer(a: Any, b: Any) -> Any:
        return result if _NUMBERS in (a, b) else None

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(operation, *kinds)(_lowering(emit))


def _library(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [value])


_define((operator.add, operator.iadd), lambda b, x, y: b.fadd(x, y, flags=_FLAGS))
_define((operator.sub, operator.isub), lambda b, x, y: b.fsub(x, y, flags=_FLAGS))
_define((operator.mul, operator.imul), lambda b, x, y: b.fmul(x, y, flags=_FLAGS))
_define((operator.truediv,), lambda b, x, y: b.fdiv(x, y))
_define((operator.lt,), lambda b, x, y: b.fcmp_ordered("<", x, y), _TRUTHS)
_define((operator.gt,), lambda b, x, y: b.fcmp_ordered(">", x, y), _TRUTHS)

spread = _unary(lambda b, x: x)
sqrt = _unary(lambda b, x: _library(b, "sqrt", x))
magnitude = _unary(lambda b, x: _library(b, "fabs", x))
_rounded_down = _unary(lambda b, x: _library(b, "floor", x))
anywhere = _unary(
    lambda b, x: b.icmp_unsigned("!=", b.bitcast(x, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)),
    types.boolean,
)
where = intrinsic(
    lambda typing, test, a, b: (_NUMBERS(test, a, b), _lowering(lambda b, *x: b.select(*x)))
)

# A double has 52 bits of fraction under its exponent. Added to 2⁵², a whole number lands in them.
_FRACTION_BITS, _EXPONENT_BIAS, _WHOLE = 52, 1023, 2.0**52


def _on_bits(change: Callable[[Any, Any], Any]) -> Any:
    return _unary(lambda b, x: b.bitcast(change(b, b.bitcast(x, _INTEGERS)), _DOUBLES))


def _each(number: int) -> Any:
    return _INTEGERS([number] * WIDTH)


_fraction_as_exponent = _on_bits(lambda b, bits: b.shl(bits, _each(_FRACTION_BITS)))
_exponent_as_fraction = _on_bits(
    lambda b, bits: b.or_(
        b.lshr(bits, _each(_FRACTION_BITS)),
        _each((_EXPONENT_BIAS + _FRACTION_BITS) << _FRACTION_BITS),
    )
)


def _view(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, row, *column = arguments
    array = context.make_array(signature.args[0])(context, builder, matrix)
    result = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    result.stride = builder.extract_value(array.shape, 1)
    result.first = builder.gep(
        builder.gep(array.data, [builder.mul(row, result.stride)]), column or [row.type(0)]
    )
    return result._getvalue()


@intrinsic  # type: ignore[untyped-decorator]
def rows(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The `Rows` of a C-ordered matrix that start at this row and column. Nothing is checked."""
    return _ROWS(matrix, types.intp, types.intp), _view


@intrinsic  # type: ignore[untyped-decorator]
def scratch_rows(typing: Any, matrix: Any, row: Any) -> Any:
    """The same, and quicker, for a matrix that is `WIDTH` wide."""
    return _SCRATCH_ROWS(matrix, types.intp), _view


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, row = (
        signature.args[0],
        context.cast(builder, arguments[1], signature.args[1], types.intp),
    )
    fields = cgutils.create_struct_proxy(kind)(context, builder, value=arguments[0])
    stride = fields.stride if kind == _ROWS else row.type(WIDTH)
    return builder.bitcast(
        builder.gep(fields.first, [builder.mul(row, stride)]), _DOUBLES.as_pointer()
    )


@type_callable(operator.getitem)  # type: ignore[untyped-decorator]
def _type_load(context: Any) -> Any:
    return lambda block, row: _NUMBERS if isinstance(block, _RowsType) else None


@type_callable(operator.setitem)  # type: ignore[untyped-decorator]
def _type_store(context: Any) -> Any:
    return lambda block, row, value: types.none if isinstance(block, _RowsType) else None


@lower_builtin(operator.getitem, _RowsType, types.Integer)  # type: ignore[untyped-decorator]
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


@lower_builtin(operator.setitem, _RowsType, types.Integer, types.Any)  # type: ignore[untyped-decorator]
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes = _widened(context, builder, arguments[2], signature.args[2])
    builder.store(lanes, _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


# Nothing is allocated or counted, a division by zero raises nothing, and Python never calls them.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def inlined(function: Callable[..., Any]) -> Any:
    """Make a small function callable from compiled ones."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """The same for a large function, which is compiled once however often it is called."""
    return register_jitable(**_OPTIONS)(function)


@inlined
def larger(a: Lanes, b: Lanes) -> Lanes:
    """NaN in `a` stays."""
    return where(a < b, b, a)


@inlined
def clipped(x: Lanes, low: float, high: float) -> Lanes:
    return where(x > high, high, larger(x, low))


_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k × the first one is exact
_LARGEST_EXPONENT = 708.0
_EXP_SERIES = tuple(1 / math.factorial(order) for order in range(13, 0, -1))
_LOG_SERIES = tuple(2 / order for order in range(21, 0, -2))


@inlined
def _power_of_two(whole: Lanes) -> Lanes:
    return _fraction_as_exponent(whole + (_WHOLE + _EXPONENT_BIAS))


@subroutine
def exp_and_expm1(x: Lanes) -> tuple[Lanes, Lanes]:
    """eˣ and eˣ − 1, to rounding. Beyond ±708 they keep the values that they have there."""
    x = clipped(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    whole = _rounded_down(x * (1 / _LN2_HIGH) + 0.5)
    rest, series = x - whole * _LN2_HIGH - whole * _LN2_LOW, spread(0.0)
    for coefficient in _EXP_SERIES:
        series = (series + coefficient) * rest
    scale = _power_of_two(whole)
    return scale * series + scale, scale * series + (scale - 1.0)


@inlined
def exp(x: Lanes) -> Lanes:
    return exp_and_expm1(x)[0]


@subroutine
def log(x: Lanes) -> Lanes:
    """ln x, to rounding, for x from 10⁻³⁰⁰ to 10³⁰⁰. NaN and infinity give NaN."""
    whole = _exponent_as_fraction(x * math.sqrt(2.0)) - (_WHOLE + _EXPONENT_BIAS)
    near_one = x * _power_of_two(0.0 - whole)
    ratio, series = (near_one - 1.0) / (near_one + 1.0), spread(0.0)
    for coefficient in _LOG_SERIES:
        series = series * (ratio * ratio) + coefficient
    return whole * _LN2_HIGH + (ratio * series + whole * _LN2_LOW)
