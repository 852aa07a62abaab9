"""This module defines `Lanes`, a Numba number that holds one value for each walker of a group.

A kernel is written as if for one walker and runs on `WIDTH` of them, one in each lane of the SIMD registers.
Python keeps such data in *grouped* arrays (group, ..., WIDTH), and `as_lanes` turns their last axis into the
element. The arithmetic has the arrays' precision, single or double.

The first argument of an `intrinsic` is Numba's typing context, which callers do not pass.
"""

import math
import operator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from aiida_vmclagrange.model.record import Array

WIDTH = 16
Lanes = Any
Vector = tuple[Lanes, Lanes, Lanes]

Precision = type[np.float32] | type[np.float64]

_CACHE_LINE = 64


def empty(precision: Any, *shape: int) -> Array:
    """Return an uninitialised array (*shape, WIDTH) of type `precision` that starts on a cache line."""
    size, itemsize = math.prod(shape) * WIDTH, np.dtype(precision).itemsize
    memory = np.empty(size + _CACHE_LINE // itemsize, precision)
    start = -memory.ctypes.data % _CACHE_LINE // itemsize
    return memory[start : start + size].reshape(*shape, WIDTH)


def grouped(values: Array) -> Array:
    """Return a copy of `values` (walker, ...) as a grouped array (group, ..., WIDTH).

    The number of walkers must be a multiple of `WIDTH`.
    """
    out = empty(values.dtype, len(values) // WIDTH, *values.shape[1:])
    np.moveaxis(out, -1, 1)[...] = values.reshape(len(out), WIDTH, *values.shape[1:])
    return out


def by_walker(values: Array) -> Array:
    """Return the grouped array `values` (group, ..., WIDTH) with the shape (walker, ...)."""
    return np.moveaxis(values, -1, 1).reshape(len(values) * WIDTH, *values.shape[1:-1])


class _LanesType(types.Type):
    """This is the Numba type of lanes. A plain number converts to it, with the same value in every lane."""

    def __init__(self, number: Any) -> None:
        super().__init__(f"lanes_{number}")
        self.number = number

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


def _on_lanes(*arguments: Any) -> Any:
    """Return the signature in which all arguments and the result are lanes, or None if no argument is."""
    lanes = next((kind for kind in arguments if isinstance(kind, _LanesType)), None)
    return lanes and lanes(*[lanes] * len(arguments))


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.number].get_value_type(), WIDTH))


@lower_cast(types.Float, _LanesType)
@lower_cast(types.Integer, _LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    number = context.cast(builder, value, source, target.number)
    first = builder.insert_element(context.get_value_type(target)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define_operator(function: Any, instruction: str, operands: int) -> None:
    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, arguments: tuple, _: Any) -> Any:
            return _on_lanes(*arguments)

    @lower_builtin(function, *[_LanesType] * operands)
    def _lower(_: Any, builder: Any, __: Any, arguments: tuple) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction, 2)
    _define_operator(getattr(operator, f"i{_name}"), _instruction, 2)
_define_operator(operator.neg, "fneg", 1)


def _select_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if left < right else otherwise` in each lane. A comparison with a NaN is false."""
    signature = _on_lanes(left, right, then, otherwise)
    return signature and (signature, lambda _, builder, __, arguments: _select_less(builder, *arguments))


def _of_llvm(operation: str, x: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: tuple) -> Any:
        kind, name = arguments[0].type, f"llvm.{operation}.v{WIDTH}f{x.number.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(function, arguments)

    return _on_lanes(x) and (x(x), generate)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """Return the square root of `x` in each lane."""
    return _of_llvm("sqrt", x)


@intrinsic
def nearest_integer(_: Any, x: Any) -> Any:
    """Return `x` rounded to the nearest whole number in each lane, as a float."""
    return _of_llvm("rint", x)


class _Format(NamedTuple):
    """A `_Format` holds what `exp_minus` needs to know of a floating-point type.

    Attributes:
        mantissa: The number of bits in the mantissa.
        bias: The bias of the exponent.
        degree: The degree of the polynomial that approximates the exponential.
        most_halvings: A result below `2^-most_halvings` becomes zero. A product of three results is then
            never a subnormal number, which would be slow.
    """

    mantissa: int
    bias: int
    degree: int
    most_halvings: int


_FORMATS = {32: _Format(23, 127, 5, 40), 64: _Format(52, 1023, 9, 300)}
# This is the Taylor series of 2^x. `exp_minus` shortens it for |x| < 1/2 by Chebyshev economisation.
_TAYLOR = np.polynomial.Polynomial([math.log(2) ** n / math.factorial(n) for n in range(16)])


@intrinsic
def exp_minus(_: Any, x: Any) -> Any:
    """Return `exp(-x)` in each lane, nearly to full precision, since the library's would not vectorise.

    The result is zero where it would be below 2^-40 in single precision, or 2^-300 in double. Overflow is not
    caught: see `algebra.exp_capped`.
    """

    def generate(_: Any, builder: Any, __: Any, arguments: tuple) -> Any:
        reals, integers = arguments[0].type, ir.VectorType(ir.IntType(x.number.bitwidth), WIDTH)
        form = _FORMATS[x.number.bitwidth]
        shortened = _TAYLOR.convert([-0.5, 0.5], np.polynomial.Chebyshev).cutdeg(form.degree)
        coefficients = shortened.convert(kind=type(_TAYLOR)).coef

        def constant(value: float) -> Any:
            return reals([float(value)] * WIDTH)

        twos = builder.fmul(arguments[0], constant(-1 / math.log(2)))
        # Adding this rounds to a whole number, and leaves the exponent of that power of 2 in the lowest bits.
        rounder = constant(1.5 * 2**form.mantissa + form.bias)
        rounded = builder.fadd(twos, rounder)
        rest = builder.fsub(twos, builder.fsub(rounded, rounder))
        series = constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            product = builder.fmul(series, rest, flags=["contract"])
            series = builder.fadd(product, constant(coefficient), flags=["contract"])
        power = builder.shl(builder.bitcast(rounded, integers), integers([form.mantissa] * WIDTH))
        power = _select_less(
            builder, twos, constant(-form.most_halvings), constant(0), builder.bitcast(power, reals)
        )
        return builder.fmul(series, power)

    return _on_lanes(x) and (x(x), generate)


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list, strides: list) -> Any:
    view = context.make_array(kind)(context, builder)
    size = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    start = builder.bitcast(data, view.data.type)
    context.populate_array(view, data=start, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return view._getvalue()


def _lanes_kind(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types([_lanes_kind(member) for member in kind], kind.instance_class)
    if kind.layout != "C":
        raise TypeError("a grouped array must be contiguous")
    if not isinstance(kind.dtype, types.Float):
        return kind
    return types.Array(_LanesType(kind.dtype), kind.ndim - 1, "C", aligned=False)


def _lanes_view(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(
            builder, _lanes_kind(kind), [_lanes_view(context, builder, *member) for member in members]
        )
    if not isinstance(kind.dtype, types.Float):
        return value
    array = context.make_array(kind)(context, builder, value)
    shape, strides = (cgutils.unpack_tuple(builder, part)[:-1] for part in (array.shape, array.strides))
    return _view(context, builder, _lanes_kind(kind), array.data, shape, strides)


@intrinsic
def as_lanes(_: Any, values: Any) -> Any:
    """Return a view of the contiguous grouped array `values` whose elements are lanes.

    The view has no last axis of length `WIDTH`. For a named tuple, return a tuple of the same class with such
    a view of each array of floats, and with its other arrays as they are.
    """
    return _lanes_kind(values)(values), lambda context, builder, _, arguments: _lanes_view(
        context, builder, values, arguments[0]
    )


@intrinsic
def as_numbers(_: Any, values: Any) -> Any:
    """Return a view (..., WIDTH) of the contiguous array of lanes `values`, to reach single walkers."""
    if values.layout != "C":
        raise TypeError("a grouped array must be contiguous")
    kind = types.Array(values.dtype.number, values.ndim + 1, "C")

    def generate(context: Any, builder: Any, _: Any, arguments: tuple) -> Any:
        array = context.make_array(values)(context, builder, arguments[0])
        shape = [*cgutils.unpack_tuple(builder, array.shape), context.get_constant(types.intp, WIDTH)]
        size = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
        strides = [*cgutils.unpack_tuple(builder, array.strides), size]
        return _view(context, builder, kind, array.data, shape, strides)

    return kind(values), generate
