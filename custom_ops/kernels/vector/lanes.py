"""SIMD numbers for numba: WIDTH real or complex values that behave like one.

LLVM's loop vectoriser gives up on complex arithmetic, on early exits and on loops over many
arrays, which is all that a Fourier pricer does. Lanes are LLVM vectors from the start, so a
kernel reads as its formula and still runs on the widest registers of whatever processor it meets.

Lanes support ``+ - * /`` with each other and with scalars, ``.real``, ``.imag`` and ``x[i]``.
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
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])


class _LanesType(types.Type):
    pass


_REAL, _COMPLEX = _LanesType("real_lanes"), _LanesType("complex_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _REAL else _PAIR)


class _Vector:
    """An LLVM vector whose operators emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _emit(self, instruction: str, other: "_Vector | float") -> "_Vector":
        right = other.value if isinstance(other, _Vector) else _VECTOR([other] * WIDTH)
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
        return _Vector(self.builder, _VECTOR([1.0] * WIDTH))._emit("fdiv", self)


type _Parts = list[_Vector]  # [real] or [real, imaginary]


def _parts(context: Any, builder: Any, value: Any, kind: Any) -> _Parts:
    if kind == _REAL:
        return [_Vector(builder, value)]
    if kind == _COMPLEX:
        return [_Vector(builder, builder.extract_value(value, i)) for i in range(2)]
    if isinstance(kind, types.Complex):
        scalars = [builder.extract_value(value, i) for i in range(2)]
    else:
        scalars = [context.cast(builder, value, kind, types.float64)]
    first = [builder.insert_element(_VECTOR(ir.Undefined), x, _INDEX(0)) for x in scalars]
    zeros = ir.VectorType(_INDEX, WIDTH)([0] * WIDTH)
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
    return _COMPLEX if any(k == _COMPLEX or isinstance(k, types.Complex) for k in kinds) else _REAL


def _codegen(rule: Callable[..., _Parts]) -> Callable[..., Any]:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [_parts(context, builder, *pair) for pair in zip(args, signature.args, strict=True)]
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
type_callable(operator.getitem)(lambda context: lambda x, i: types.float64 if x == _REAL else None)


@lower_builtin(operator.getitem, _LanesType, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_element(*args)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _COMPLEX

    def generic_resolve(self, kind: Any, name: str) -> _LanesType | None:
        return _REAL if name in ("real", "imag") else None


lower_getattr(_COMPLEX, "real")(lambda context, builder, kind, z: builder.extract_value(z, 0))
lower_getattr(_COMPLEX, "imag")(lambda context, builder, kind, z: builder.extract_value(z, 1))


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0, 1, ..., WIDTH - 1."""
    return _REAL(), lambda *_: _VECTOR([float(i) for i in range(WIDTH)])


@intrinsic
def pair(typing: Any, real: Any, imag: Any) -> Any:
    """Complex lanes from real lanes or scalars."""
    return _COMPLEX(real, imag), _codegen(lambda x, y: x + y)


@intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then if a < b else otherwise``; the two are both real or both complex."""

    def rule(a: _Parts, b: _Parts, then: _Parts, otherwise: _Parts) -> _Parts:
        builder = a[0].builder
        less = builder.fcmp_ordered("<", a[0].value, b[0].value)
        choices = zip(then, otherwise, strict=True)
        return [_Vector(builder, builder.select(less, x.value, y.value)) for x, y in choices]

    return _result(then, otherwise)(a, b, then, otherwise), _codegen(rule)


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """``sum(c[i] x**i)`` for a tuple c, by Estrin's scheme, whose short chains run side by side."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        power = _parts(context, builder, args[0], x)
        values = cgutils.unpack_tuple(builder, args[1])
        terms = [_parts(context, builder, value, types.float64) for value in values]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[-1:] * (len(terms) % 2)
            terms = [_add(low, _multiply(high, power)) for low, high in pairs] + odd_one
            power = _multiply(power, power)
        return _whole(builder, terms[0])

    return x(x, coefficients), codegen


def _llvm_function(name: str) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, args)

    def typer(typing: Any, x: Any) -> Any:
        return (_REAL(x), codegen) if x == _REAL else None

    return intrinsic(typer)


sqrt, fabs, rint = map(_llvm_function, ("sqrt", "fabs", "rint"))


@intrinsic
def power_of_two(typing: Any, n: Any) -> Any:
    """``2**n`` for whole numbers n between -1022 and 1023."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Adding 2**52 leaves the biased exponent in the lowest bits.
        biased = builder.bitcast((_Vector(builder, args[0]) + (2.0**52 + 1023)).value, _BITS)
        return builder.bitcast(builder.shl(biased, _BITS([52] * WIDTH)), _VECTOR)

    return _REAL(_REAL), codegen


@intrinsic
def binary_exponent(typing: Any, x: Any) -> Any:
    """``floor(log2(x))`` for positive x."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], _BITS), _BITS([52] * WIDTH))
        offset = builder.or_(biased, builder.bitcast(_VECTOR([2.0**52] * WIDTH), _BITS))
        return (_Vector(builder, builder.bitcast(offset, _VECTOR)) - (2.0**52 + 1023)).value

    return _REAL(_REAL), codegen


def _slot(context: Any, builder: Any, kind: Any, buffer: Any, index: Any) -> list[Any]:
    data = context.make_array(kind)(context, builder, buffer).data
    start = builder.mul(index, index.type(2 * WIDTH))
    starts = [start, builder.add(start, index.type(WIDTH))]
    return [builder.bitcast(builder.gep(data, [i]), _VECTOR.as_pointer()) for i in starts]


@intrinsic
def load(typing: Any, buffer: Any, index: Any) -> Any:
    """Read complex lanes from slot `index` of a contiguous float buffer. No bounds are checked."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _slot(context, builder, buffer, *args)
        values = [builder.load(pointer, align=8, typ=_VECTOR) for pointer in pointers]
        return cgutils.make_anonymous_struct(builder, values)

    return _COMPLEX(buffer, types.intp), codegen


@intrinsic
def store(typing: Any, buffer: Any, index: Any, value: Any) -> Any:
    """Write complex lanes to slot `index`, which is 2 WIDTH floats long. No bounds are checked."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for i, pointer in enumerate(_slot(context, builder, buffer, *args[:2])):
            builder.store(builder.extract_value(args[2], i), pointer, align=8)
        return context.get_dummy_value()

    return types.void(buffer, types.intp, _COMPLEX), codegen
