"""Lewis's integral by oscillatory quadrature, for an integrand that hardly decays.

No uniform grid is long enough when the variance is next to nothing beside sigma, or rho is next to
1 or -1.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np


def factor_turn(tau: float, v: float, kappa_theta: float, sigma: float, rho: float) -> float:
    """How fast a square-root factor turns the characteristic function back, far out."""
    return rho * (v + kappa_theta * tau) / sigma if sigma > 0 else 0.0


def slow_value(exponent: Callable[[float], complex], k: float, turn: float, case: str) -> float:
    """The out-of-the-money value, from ``log E exp((1/2 + iu) X)`` as a function of u.

    Far out the exponent's imaginary part falls at the steady rate `turn`, which the quadrature's
    weight takes over. `case` names the arguments for an error.
    """
    from scipy.integrate import quad

    def envelope(u: float) -> complex:
        return np.exp(exponent(u) + 1j * u * turn) / (u * u + 0.25)

    rate, root = k + turn, np.exp(k / 2)
    value, error = min(1.0, np.exp(k)), 1e-15 * root
    for low, high in pairwise([0.0, *2.0 ** np.arange(38)]):
        for weight, part in (
            ("cos", lambda u: envelope(u).real),
            ("sin", lambda u: envelope(u).imag),
        ):
            result = quad(
                part, low, high, weight=weight, wvar=rate, epsabs=1e-13, epsrel=0, full_output=True
            )
            value -= root * result[0] / np.pi
            error += root * result[1] / np.pi
        if abs(envelope(high)) * high * root < 1e-12:
            break
    if not error < 1e-8:
        raise ValueError(
            f"Cannot price within 1e-8 of the forward at strike / forward = {np.exp(k):.3g}, {case}"
        )
    return float(np.clip(value, 0.0, min(1.0, np.exp(k))))
