"""SIMD numbers for numba: a few real or complex values that behave like one.

LLVM's loop vectoriser gives up on complex arithmetic, on early exits and on loops over many
arrays, which is all that a Fourier pricer does. Lanes are LLVM vectors from the start, so a
kernel reads as its formula and still runs on the widest registers of whatever processor it meets.

Lanes support ``+ - * /`` with each other and with scalars, ``.real``, ``.imag``, ``x[i]`` and
``len(x)``. The `constructors` here make WIDTH of them, and those of `wide` as many as fit.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
)

WIDTH = 4

type Lanes = Any
"""Annotates real or complex lanes, which exist only inside compiled code."""

_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, width: int, is_complex: bool = False) -> None:
        self.width, self.is_complex = width, is_complex
        super().__init__(f"{'complex' if is_complex else 'real'}_lanes{width}")


def _doubles(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


def _integers(width: int, value: int | None = None) -> Any:
    """The type, or a constant of it."""
    kind = ir.VectorType(ir.IntType(64), width)
    return kind if value is None else kind([value] * width)


def _is_real(kind: Any) -> bool:
    return isinstance(kind, _LanesType) and not kind.is_complex


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        vector = _doubles(kind.width)
        super().__init__(
            manager, kind, ir.LiteralStructType([vector] * 2) if kind.is_complex else vector
        )


class _Vector:
    """An LLVM vector whose operators emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def filled(self, number: float) -> "_Vector":
        return _Vector(self.builder, self.value.type([number] * self.value.type.count))

    def _emit(self, instruction: str, other: "_Vector | float") -> "_Vector":
        right = (other if isinstance(other, _Vector) else self.filled(other)).value
        emit = getattr(self.builder, instruction)
        return _Vector(self.builder, emit(self.value, right, flags=["contract"]))

    def __add__(self, other: "_Vector | float") -> "_Vector":
        return self._emit("fadd", other)

    def __sub__(self, other: "_Vector | float") -> "_Vector":
        return self._emit("fsub", other)

    def __mul__(self, other: "_Vector | float") -> "_Vector":
        return self._emit("fmul", other)

    def __neg__(self) -> "_Vector":
        return _Vector(self.builder, self.builder.fneg(self.value))

    def reciprocal(self) -> "_Vector":
        return self.filled(1.0)._emit("fdiv", self)


type _Parts = list[_Vector]  # [real] or [real, imaginary]


def _parts(context: Any, builder: Any, value: Any, kind: Any, width: int) -> _Parts:
    if _is_real(kind):
        return [_Vector(builder, value)]
    if isinstance(kind, _LanesType):
        return [_Vector(builder, builder.extract_value(value, i)) for i in range(2)]
    if isinstance(kind, types.Complex):
        scalars = [builder.extract_value(value, i) for i in range(2)]
    else:
        scalars = [context.cast(builder, value, kind, types.float64)]
    first = [builder.insert_element(_doubles(width)(ir.Undefined), x, _INDEX(0)) for x in scalars]
    zeros = ir.VectorType(_INDEX, width)([0] * width)
    return [_Vector(builder, builder.shuffle_vector(x, x, zeros)) for x in first]


def _whole(builder: Any, parts: _Parts) -> Any:
    if len(parts) == 1:
        return parts[0].value
    return cgutils.make_anonymous_struct(builder, [part.value for part in parts])


def _add(a: _Parts, b: _Parts) -> _Parts:
    return [x + y for x, y in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _subtract(a: _Parts, b: _Parts) -> _Parts:
    return _add(a, [-part for part in b])


def _multiply(a: _Parts, b: _Parts) -> _Parts:
    if len(a) == len(b) == 2:
        return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]
    return [x * y for x in a for y in b]


def _divide(a: _Parts, b: _Parts) -> _Parts:
    # By reciprocals, so that repeated divisions by one value share one slow instruction.
    if len(b) == 1:
        return _multiply(a, [b[0].reciprocal()])
    scale = (b[0] * b[0] + b[1] * b[1]).reciprocal()
    return _multiply(a, [b[0] * scale, -b[1] * scale])


def _result(*kinds: Any) -> _LanesType:
    lanes = [kind for kind in kinds if isinstance(kind, _LanesType)]
    (width,) = {kind.width for kind in lanes}
    has_complex_scalar = any(isinstance(kind, types.Complex) for kind in kinds)
    return _LanesType(width, has_complex_scalar or any(kind.is_complex for kind in lanes))


def _codegen(rule: Callable[..., _Parts]) -> Callable[..., Any]:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given, width = zip(args, signature.args, strict=True), signature.return_type.width
        parts = [_parts(context, builder, value, kind, width) for value, kind in given]
        return _whole(builder, rule(*parts))

    return codegen


def _register(function: Any, rule: Callable[[_Parts, _Parts], _Parts]) -> None:
    def typer(a: Any, b: Any) -> _LanesType | None:
        numbers = all(isinstance(kind, _LanesType | types.Number) for kind in (a, b))
        return _result(a, b) if numbers and _LanesType in (type(a), type(b)) else None

    type_callable(function)(lambda context: typer)
    for kinds in [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]:
        lower_builtin(function, *kinds)(_codegen(rule))


for _name, _rule in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _register(getattr(operator, _name), _rule)
    _register(getattr(operator, "i" + _name), _rule)

type_callable(operator.neg)(lambda context: lambda x: x if isinstance(x, _LanesType) else None)
lower_builtin(operator.neg, _LanesType)(_codegen(lambda x: [-part for part in x]))
type_callable(operator.getitem)(lambda context: lambda x, i: types.float64 if _is_real(x) else None)
type_callable(len)(lambda context: lambda x: types.intp if isinstance(x, _LanesType) else None)
lower_builtin(len, _LanesType)(
    lambda context, _, call, __: context.get_constant(types.intp, call.args[0].width)
)


@lower_builtin(operator.getitem, _LanesType, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_element(*args)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _LanesType

    def generic_resolve(self, kind: _LanesType, name: str) -> _LanesType | None:
        return _LanesType(kind.width) if kind.is_complex and name in ("real", "imag") else None


lower_getattr(_LanesType, "real")(lambda context, builder, kind, z: builder.extract_value(z, 0))
lower_getattr(_LanesType, "imag")(lambda context, builder, kind, z: builder.extract_value(z, 1))


@intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then if a < b else otherwise``; the two are both real or both complex."""

    def rule(a: _Parts, b: _Parts, then: _Parts, otherwise: _Parts) -> _Parts:
        builder = a[0].builder
        less = builder.fcmp_ordered("<", a[0].value, b[0].value)
        choices = zip(then, otherwise, strict=True)
        return [_Vector(builder, builder.select(less, x.value, y.value)) for x, y in choices]

    return _result(a, b, then, otherwise)(a, b, then, otherwise), _codegen(rule)


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """``sum(c[i] x**i)`` for a tuple c, by Estrin's scheme, whose short chains run side by side."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        power = _parts(context, builder, args[0], x, x.width)
        values = cgutils.unpack_tuple(builder, args[1])
        terms = [_parts(context, builder, value, types.float64, x.width) for value in values]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[-1:] * (len(terms) % 2)
            terms = [_add(low, _multiply(high, power)) for low, high in pairs] + odd_one
            power = _multiply(power, power)
        return _whole(builder, terms[0])

    return x(x, coefficients), codegen


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum over real lanes, by adding one half to the other until one lane is left."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while half := vector.type.count // 2:
            masks = (ir.VectorType(_INDEX, half)(list(range(i, i + half))) for i in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, x) for x in masks))
        return builder.extract_element(vector, _INDEX(0))

    return (types.float64(x), codegen) if _is_real(x) else None


def _llvm_function(name: str) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0].type
        kind, label = ir.FunctionType(vector, [vector]), f"llvm.{name}.v{vector.count}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, label), args)

    def typer(typing: Any, x: Any) -> Any:
        return (x(x), codegen) if _is_real(x) else None

    return intrinsic(typer)


sqrt, fabs, rint = map(_llvm_function, ("sqrt", "fabs", "rint"))


@intrinsic
def power_of_two(typing: Any, n: Any) -> Any:
    """``2**n`` for whole numbers n between -1022 and 1023."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Adding 2**52 leaves the biased exponent in the lowest bits.
        shifted = _Vector(builder, args[0]) + (2.0**52 + 1023)
        biased = builder.bitcast(shifted.value, _integers(n.width))
        return builder.bitcast(builder.shl(biased, _integers(n.width, 52)), _doubles(n.width))

    return n(n), codegen


@intrinsic
def binary_exponent(typing: Any, x: Any) -> Any:
    """``floor(log2(x))`` for positive x."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, large = _integers(x.width), _Vector(builder, args[0]).filled(2.0**52)
        biased = builder.lshr(builder.bitcast(args[0], bits), _integers(x.width, 52))
        offset = builder.bitcast(
            builder.or_(biased, builder.bitcast(large.value, bits)), args[0].type
        )
        return (_Vector(builder, offset) - (2.0**52 + 1023)).value

    return x(x), codegen


def _slot(context: Any, builder: Any, kind: Any, buffer: Any, index: Any, width: int) -> list[Any]:
    data = context.make_array(kind)(context, builder, buffer).data
    start = builder.mul(index, index.type(2 * width))
    starts = [start, builder.add(start, index.type(width))]
    return [builder.bitcast(builder.gep(data, [i]), _doubles(width).as_pointer()) for i in starts]


@intrinsic
def store(typing: Any, buffer: Any, index: Any, value: Any) -> Any:
    """Write complex lanes to slot `index`, which holds one such value. No bounds are checked."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for i, pointer in enumerate(_slot(context, builder, buffer, args[0], args[1], value.width)):
            builder.store(builder.extract_value(args[2], i), pointer, align=8)
        return context.get_dummy_value()

    return (types.void(buffer, types.intp, value), codegen) if value.is_complex else None


def constructors(width: int) -> tuple[Any, Any, Any]:
    """The three functions that make lanes of this width from other things."""
    real, complex_ = _LanesType(width), _LanesType(width, is_complex=True)

    @intrinsic
    def lane_numbers(typing: Any) -> Any:
        """0, 1, ..., width - 1."""
        return real(), lambda *_: _doubles(width)([float(i) for i in range(width)])

    @intrinsic
    def pair(typing: Any, first: Any, second: Any) -> Any:
        """Complex lanes from real lanes or scalars."""
        return complex_(first, second), _codegen(lambda x, y: x + y)

    @intrinsic
    def load(typing: Any, buffer: Any, index: Any) -> Any:
        """Complex lanes from slot `index` of a contiguous float buffer. No bounds are checked."""

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointers = _slot(context, builder, buffer, args[0], args[1], width)
            values = [builder.load(pointer, align=8, typ=_doubles(width)) for pointer in pointers]
            return cgutils.make_anonymous_struct(builder, values)

        return complex_(buffer, types.intp), codegen

    return lane_numbers, pair, load


@intrinsic
def as_complex(typing: Any, real: Any, imag: Any) -> Any:
    """`pair` for lanes of any width."""
    return _LanesType(_result(real, imag).width, True)(real, imag), _codegen(lambda x, y: x + y)


lane_numbers, pair, load = constructors(WIDTH)
