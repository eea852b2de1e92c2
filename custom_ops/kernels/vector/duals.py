"""Numbers that carry their derivatives in four inputs.

A dual is stored as complex lanes: the value fills the real part, and lane i of the imaginary part
is the derivative in input i. Sums, and products with floats, are therefore the ordinary operators;
the product of two duals must be written `times`.
"""

from math import factorial

from custom_ops.kernels.compiling import inlined
from custom_ops.kernels.vector.elementary import exp
from custom_ops.kernels.vector.lanes import (
    Lanes,
    fabs,
    lane_numbers,
    pair,
    polynomial,
    sqrt,
    where_less,
)

type Dual = Lanes

_EXPREL = tuple(1 / factorial(n + 1) for n in range(8))
_EXPREL_SLOPE = tuple((n + 1) / factorial(n + 2) for n in range(8))


@inlined
def constant(value: float) -> Dual:
    """A dual that depends on no input."""
    return pair(value, 0.0)


@inlined
def variable(value: float, index: int) -> Dual:
    """Input number `index`."""
    return pair(value, where_less(fabs(lane_numbers() - index), 0.5, 1.0, 0.0))


@inlined
def chain(value: float, slope: float, x: Dual) -> Dual:
    """A function of x, from its value and slope there."""
    return pair(value, slope * x.imag)


@inlined
def times(x: Dual, y: Dual) -> Dual:
    """The product."""
    return pair(x.real * y.real, x.real * y.imag + x.imag * y.real)


@inlined
def over(x: Dual, y: Dual) -> Dual:
    """The quotient."""
    ratio = x.real / y.real
    return pair(ratio, (x.imag - ratio * y.imag) / y.real)


@inlined
def root(x: Dual) -> Dual:
    """The square root."""
    value = sqrt(x.real)
    return pair(value, 0.5 * x.imag / value)


@inlined
def exponential(x: Dual) -> Dual:
    """``exp(x)``."""
    value = exp(x.real)
    return pair(value, value * x.imag)


@inlined
def exprel(x: Dual) -> Dual:
    """``expm1(x) / x``."""
    y, grown = x.real, exp(x.real)
    value = (grown - 1.0) / y
    slope = where_less(fabs(y), 0.05, polynomial(y, _EXPREL_SLOPE), (grown - value) / y)
    return pair(where_less(fabs(y), 0.05, polynomial(y, _EXPREL), value), slope * x.imag)
