"""Elementary functions of lanes, without and with their derivatives."""

from math import factorial, log, pi

from custom_ops.kernels.compiling import inlined
from custom_ops.kernels.vector.lanes import (
    Lanes,
    as_complex,
    binary_exponent,
    fabs,
    lane_numbers,
    pair,
    polynomial,
    power_of_two,
    rint,
    sqrt,
    where_less,
)

# Elementary functions of lanes, accurate to a few units in the last place.
#
# Calls to the C library do not vectorise, so each is a range reduction and a Taylor polynomial.


_EXP = tuple(1 / factorial(n) for n in range(14))
_SIN = tuple((-1) ** n / factorial(2 * n + 1) for n in range(11))
_COS = tuple((-1) ** n / factorial(2 * n) for n in range(11))
_ATANH = tuple(1 / (2 * n + 1) for n in range(10))
_LOG2 = log(2)
# Split constants: a whole number times the short leading part is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_PI_HIGH, _PI_LOW = 3.1415926534682512, 1.2154201013012384e-10


@inlined
def least(x: Lanes) -> float:
    """The smallest of real lanes."""
    result = x[0]
    for i in range(1, len(x)):
        result = x[i] if x[i] < result else result
    return result


@inlined
def norm(z: Lanes) -> Lanes:
    """The squared modulus."""
    return z.real * z.real + z.imag * z.imag


@inlined
def exp(x: Lanes) -> Lanes:
    """The real exponential. It saturates at exp(-300), whose square is still a normal number."""
    x = where_less(x, -300.0, -300.0, where_less(709.0, x, 709.0, x))
    n = rint(x * (1 / _LOG2))
    return polynomial(x - n * _LOG2_HIGH - n * _LOG2_LOW, _EXP) * power_of_two(n)


@inlined
def cis(x: Lanes) -> Lanes:
    """``cos(x) + i sin(x)``."""
    n = rint(x * (1 / pi))
    rest = x - n * _PI_HIGH - n * _PI_LOW
    sign = 1.0 - 4.0 * fabs(0.5 * n - rint(0.5 * n))
    square = rest * rest
    return as_complex(sign * polynomial(square, _COS), sign * rest * polynomial(square, _SIN))


@inlined
def cexp(z: Lanes) -> Lanes:
    """The complex exponential."""
    return exp(z.real) * cis(z.imag)


@inlined
def ln(x: Lanes) -> Lanes:
    """The logarithm of positive real lanes."""
    n = binary_exponent(x * 2**0.5)
    mantissa = x * power_of_two(-n)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return n * _LOG2 + 2.0 * s * polynomial(s * s, _ATANH)


@inlined
def clog(z: Lanes) -> Lanes:
    """The principal complex logarithm."""
    square, y = norm(z), z.imag
    # Adding the modulus to the real part halves the angle; three times leaves under pi / 16.
    x = fabs(z.real) + sqrt(square)
    x += sqrt(x * x + y * y)
    x += sqrt(x * x + y * y)
    tangent = y / x
    angle = 8.0 * tangent * polynomial(-tangent * tangent, _ATANH)
    angle = where_less(z.real, 0.0, where_less(y, 0.0, -pi, pi) - angle, angle)
    return as_complex(0.5 * ln(square), angle)


@inlined
def csqrt(z: Lanes) -> Lanes:
    """The principal square root of lanes whose real parts are positive."""
    real = sqrt(0.5 * (sqrt(norm(z)) + z.real))
    return as_complex(real, 0.5 * z.imag / real)


# Numbers that carry their derivatives in four inputs.
#
# A dual is stored as complex lanes: the value fills the real part, and lane i of the imaginary part
# is the derivative in input i. Sums, and products with floats, are therefore the ordinary
# operators; the product of two duals must be written `times`.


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
