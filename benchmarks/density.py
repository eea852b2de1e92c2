"""Heston's joint transition density with its gradient, beside SciPy's quadrature of the value."""

from cmath import exp, log, phase, sqrt
from functools import partial
from math import inf, pi

import numpy as np
from scipy.integrate import quad
from scipy.special import ive

from benchmarks.common import best_time
from custom_ops.kernels.densities.bridge import variance_logp
from custom_ops.kernels.densities.return_density import return_logp
from custom_ops.kernels.paths.heston_draws import draw_returns, draw_variances

ACCURACY = 1e-6
STEPS = 250
CASES = {
    "daily, Feller fails": (1 / 252, [0.1, 4.9, 0.034, 1.05, -0.55]),
    "daily": (1 / 252, [0.08, 2.9, 0.029, 0.4, -0.82]),
    "weekly": (7 / 365, [0.08, 2.9, 0.029, 0.4, -0.5]),
    "monthly": (1 / 12, [0.08, 8.85, 0.0214, 0.605, -0.716]),
}


def scipy_density(x: float, v_next: float, v: float, dt: float, parameters: list[float]) -> float:
    """Equation 39 of Lamoureux and Paseka on the real axis, with the Bessel phase tracked."""
    mu, kappa, theta, sigma, rho = parameters
    s = sigma**2
    nu, size = 2 * kappa * theta / s - 1, 2 * (v * v_next) ** 0.5
    constant = nu / 2 * log(v_next / v)
    # In units of the return's spread, quad needs fewer nodes.
    unit = 4 / ((v + v_next) / 2 * dt) ** 0.5

    def integrand(t: float) -> float:
        k = unit * t
        b = kappa - 1j * k * rho * sigma
        d = sqrt(b * b + s * (k * k + 1j * k))
        decay = exp(-d * dt)
        level = log(2 * d / s) - d * dt / 2 - log(1 - decay)
        psi, z = 2 * d / s * decay / (1 - decay), size * exp(level)
        f = constant + level - 1j * k * (x - mu * dt) + (nu + 1) * b * dt / 2
        f += ((b - d) / s - psi) * v - ((b + d) / s + psi) * v_next
        f += 1j * nu * (level.imag - phase(z)) + abs(z.real)
        return (exp(f) * complex(ive(nu, z))).real if z else 0.0

    return unit / pi * quad(integrand, 0, inf, epsabs=0, epsrel=ACCURACY, full_output=True)[0]


def ours(
    x: np.ndarray, v_next: np.ndarray, v: np.ndarray, dt: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    """Both kernels also compute their Jacobians."""
    variance = variance_logp(v_next, v, dt, parameters[1:4])
    return variance[0] + return_logp(x, v_next, v, dt, parameters)[0]


def theirs(points: list[list[float]], parameters: list[float]) -> np.ndarray:
    return np.array([scipy_density(*point, parameters) for point in points])


def main() -> None:
    print(f"Microseconds a point on simulated paths of {STEPS} steps")
    print(f"{'':<22}{'svzoo':>8}{'SciPy':>8}{'ratio':>8}  agree within {ACCURACY}")
    for name, (step, values) in CASES.items():
        seed, dt, parameters = np.array([1]), np.full(STEPS, step), np.array(values)
        v_next = draw_variances(seed, parameters[2:3], dt, parameters[1:4])
        v = np.r_[parameters[2], v_next[:-1]]
        series = draw_returns(seed, v_next, v, dt, parameters), v_next, v, dt
        fast = partial(ours, *series, parameters)
        slow = partial(theirs, np.transpose(series).tolist(), values)
        agree = (abs(slow() / np.exp(fast()) - 1) < ACCURACY).sum()
        mine, peer = (1e6 * best_time(work, 0.5) / STEPS for work in (fast, slow))
        print(f"{name:<22}{mine:8.2f}{peer:8.0f}{peer / mine:8.0f}  {agree} of {STEPS}")
