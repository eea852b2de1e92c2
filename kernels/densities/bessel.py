"""The modified Bessel function of complex argument, in a form that has no branch cut.

    H(b, q) = sum_k q^k / (k! Gamma(b + k)) = (z / 2)^(1 - b) I_(b-1)(z),      q = z^2 / 4.

Errors are about 1e-10 of H(b, |q|), which is what an integral through a saddle point needs. They
are not small beside H itself where q is large and near the negative axis.
"""

from math import lgamma, log, pi, sqrt

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, inlined
from custom_ops.kernels.vector.elementary import clog, csqrt, least, norm
from custom_ops.kernels.vector.lanes import Lanes, as_complex, fabs, where_less
from custom_ops.kernels.vector.lanes import sqrt as lanes_sqrt

type Floats = NDArray[np.float64]

_SWITCH = (25.0**2 / 4) ** 2  # |q|^2 at |z| = 25, where the series gives way to Debye's expansion
_TERMS = 42
_ORDERS = 8
_DEBYE_TERMS = 3 * _ORDERS - 2
_SERIES, _DEBYE, _GAMMA = 0, 2, 4  # rows of the table; each is followed by its derivative in b


def _debye_polynomials() -> Floats:
    """Row k holds the coefficients of p^k, p^(k+2), ... in Debye's polynomial U_k(p)."""
    rows, p, u = np.zeros((_ORDERS, _ORDERS)), Polynomial([0, 1]), Polynomial([1])
    for k in range(_ORDERS):
        rows[k, : k + 1] = u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return rows


_U = _debye_polynomials()


@helper
def new_table() -> Floats:
    """Room for what `tabulate` writes."""
    return np.empty((6, _TERMS))


@helper
def tabulate(table: Floats, b: float) -> None:
    """Store the coefficients of both expansions, which depend on b alone."""
    term, slope = 1.0, 0.0
    for k in range(_TERMS):
        table[_SERIES, k], table[_SERIES + 1, k] = term, term * slope
        table[_DEBYE, k] = table[_DEBYE + 1, k] = 0.0
        term /= (k + 1) * (b + k)
        slope -= 1 / (b + k)
    power, slope = 1.0, 0.0
    for j in range(_ORDERS):
        for k in range(j, _ORDERS):
            table[_DEBYE, k + 2 * j] += _U[k, j] * power
            table[_DEBYE + 1, k + 2 * j] += _U[k, j] * slope
        power, slope = power * (b - 1) ** 2, (2 * j + 2) * power * (b - 1)
    table[_GAMMA, 0], table[_GAMMA + 1, 0] = lgamma(b), _digamma(b)


@helper
def _digamma(x: float) -> float:
    shift = 0.0
    for _ in range(12):
        shift += 1 / x
        x += 1
    y = 1 / (x * x)
    return log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240))) - shift


@inlined
def root(z: Lanes) -> Lanes:
    """The principal square root in the whole plane, taking the negative axis from below."""
    large = lanes_sqrt(0.5 * (lanes_sqrt(norm(z)) + fabs(z.real)))
    small = 0.5 * z.imag / large
    left = as_complex(fabs(small), where_less(0.0, z.imag, large, -large))
    return where_less(z.real, 0.0, left, as_complex(large, small))


@inlined
def _horner(table: Floats, row: int, terms: int, x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A tabulated polynomial, with its derivatives in x and in b."""
    value = by_x = by_b = 0.0 * x
    for k in range(terms - 1, -1, -1):
        by_x = by_x * x + value
        value = value * x + table[row, k]
        by_b = by_b * x + table[row + 1, k]
    return value, by_x, by_b


@inlined
def bessel(table: Floats, b: float, q: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """An exponent E, and H and its derivatives in q and b, each divided by exp(E)."""
    size, zero = norm(q), 0.0 * q
    exponent = value = by_q = by_b = zero
    largest = -least(-size)
    if least(size) < _SWITCH:
        terms = int(10 + 2.5 * sqrt(sqrt(largest))) if largest < _SWITCH else _TERMS
        value, by_q, by_b = _horner(table, _SERIES, terms, q)
        by_b -= table[_GAMMA + 1, 0] * value
        exponent = zero - table[_GAMMA, 0]
    if not largest < _SWITCH:
        nu = b - 1
        R = root(nu * nu + 4.0 * q)
        x = 1.0 / R
        level = clog(0.5 * (nu + R))
        series, series_x, series_b = _horner(table, _DEBYE, _DEBYE_TERMS, x)
        # The expansion blows up at the turning points z = +-i nu, where H is negligible.
        scale = where_less(norm(R * R * R), 4 * (nu * nu) ** 2, zero, csqrt(x * (0.5 / pi)))
        bend = x * x * (0.5 * series + x * series_x)
        exponent = where_less(size, _SWITCH, exponent, R - nu * level)
        value = where_less(size, _SWITCH, value, scale * series)
        by_q = where_less(size, _SWITCH, by_q, 2.0 * scale * (series / (nu + R) - bend))
        by_b = where_less(size, _SWITCH, by_b, scale * (series_b - level * series - nu * bend))
    return exponent, value, by_q, by_b
