"""Fourier prices with jumps in the variance, or with two factors."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from zoo.pricing._arguments import (
    FACTOR,
    PRICE_JUMPS,
    TOLERANCE,
    Floats,
    checked,
    intrinsic,
    named,
    require_finite_jumps,
    require_positive_variance,
)
from zoo.pricing._heston import factor_turn, slow_value

type _Part = dict[str, Floats]


def svcj(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    intensity: ArrayLike,
    jump_mean: ArrayLike,
    jump_sd: ArrayLike,
    variance_jump: ArrayLike,
    jump_slope: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
) -> Floats:
    """The `heston` price when price and variance jump together, within 1e-8 of the forward.

    Parameters
    ----------
    forward, strike, maturity, v, kappa, theta, sigma, rho, discount, call : array_like
        As for `heston`. Jumps lift the variance's long-run mean above `theta`.
    intensity : array_like
        Jumps a year, under the risk-neutral measure like the rest.
    variance_jump : array_like
        The variance jumps by an exponential Z with this mean.
    jump_mean, jump_sd, jump_slope : array_like
        The log price then jumps by a normal with the mean ``jump_mean + jump_slope Z``.
        ``jump_slope * variance_jump`` must be under 1.

    Examples
    --------
    >>> jumps = 0.5, -0.08, 0.03, 0.05, -0.4
    >>> svcj(100, [80, 100, 120], 0.5, 0.04, 1.5, 0.04, 0.5, -0.6, *jumps).round(4)
    array([21.016 ,  5.8136,  0.3609])
    """
    factor = _checked(v=v, kappa=kappa, theta=theta, sigma=sigma, rho=rho)
    jumps = _checked(
        intensity=intensity,
        jump_mean=jump_mean,
        jump_sd=jump_sd,
        variance_jump=variance_jump,
        jump_slope=jump_slope,
    )
    require_finite_jumps(jumps["variance_jump"], jumps["jump_slope"])
    return _price(forward, strike, maturity, discount, call, [factor], jumps)


def two_factor(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    first: Sequence[ArrayLike],
    second: Sequence[ArrayLike],
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
    *,
    jumps: Sequence[ArrayLike] | None = None,
) -> Floats:
    """The price under two independent square-root factors, within 1e-8 of the forward.

    Parameters
    ----------
    forward, strike, maturity, discount, call : array_like
        As for `heston`.
    first, second : sequence of array_like
        Each factor's ``(v, kappa, theta, sigma, rho)``, as for `heston`. The variance is their sum.
    jumps : sequence of array_like, optional
        ``(intensity, jump_mean, jump_sd)`` of normal jumps in the log price, at a constant rate.

    Examples
    --------
    >>> fast, slow = (0.02, 8.0, 0.02, 0.8, -0.8), (0.02, 0.5, 0.03, 0.2, -0.3)
    >>> two_factor(100, [80, 100, 120], 0.5, fast, slow).round(4)
    array([20.6048,  5.4683,  0.4082])
    """
    factors = [
        _checked(**named("first", first, FACTOR)),
        _checked(**named("second", second, FACTOR)),
    ]
    price_jumps = {} if jumps is None else _checked(**named("jumps", jumps, PRICE_JUMPS))
    return _price(forward, strike, maturity, discount, call, factors, price_jumps)


def _checked(**arguments: ArrayLike) -> _Part:
    """Each in its own shape, so that a law of single numbers stays one."""
    return {name: checked(**{name: x})[0] for name, x in arguments.items()}


def _price(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    discount: ArrayLike,
    call: ArrayLike,
    factors: list[_Part],
    jumps: _Part,
) -> Floats:
    forward, strike, maturity, discount = checked(
        forward=forward, strike=strike, maturity=maturity, discount=discount
    )
    columns = []
    for factor in factors:
        kappa, theta = factor["kappa"], factor["theta"]
        require_positive_variance(kappa, theta)
        columns += [kappa, kappa * theta, factor["sigma"], factor["rho"]]
    columns += jumps.values()
    variances = [factor["v"] for factor in factors]
    shape = np.broadcast_shapes(*(x.shape for x in (forward, *variances, *columns)))

    def table(arrays: Sequence[Floats], of_shape: tuple[int, ...] = shape) -> Floats:
        return np.stack([np.broadcast_to(x, of_shape).ravel() for x in arrays], axis=1)

    is_one_law = all(x.ndim == 0 for x in columns)
    laws = table(columns, () if is_one_law else shape)
    k, years = table([np.log(strike / forward), maturity]).T
    value = _values(k, years, table(variances), laws).reshape(shape)
    return discount * (forward * value + intrinsic(forward, strike, call))


def _values(k: Floats, maturity: Floats, v: Floats, laws: Floats) -> Floats:
    """Out-of-the-money values, from arguments like the kernel's."""
    # Imported here so that reading data, which needs only Black's formula, does not load numba.
    from custom_ops.kernels.affine import composite_values

    of_factors, of_jumps = np.split(laws, [4 * v.shape[1]], axis=1)
    kappa_thetas, intensity = of_factors[:, 1::4], of_jumps[:, :1]
    is_known = ~np.isnan(k + maturity + v.sum(axis=1) + laws.sum(axis=1))
    risk = maturity * (v.sum(axis=1) + kappa_thetas.sum(axis=1) + intensity.sum(axis=1))
    values = np.where(is_known, 0.0, np.nan)

    priced = np.flatnonzero(is_known & (risk > 0))
    has_rows = len(laws) > 1
    k, maturity, v, laws = (
        k[priced],
        maturity[priced],
        v[priced],
        laws[priced] if has_rows else laws,
    )
    order = np.lexsort((*v.T, maturity, *(laws.T if has_rows else ())))
    found = composite_values(k, maturity, v, laws, order, TOLERANCE, False)[0]
    for i in np.flatnonzero(np.isnan(found)):
        found[i] = _slow_value(k[i], maturity[i], v[i], laws[i % len(laws)])
    values[priced] = found
    return values


def _slow_value(k: float, tau: float, v: Floats, law: Floats) -> float:
    from custom_ops.kernels.affine import composite_exponent

    factors, jumps = np.split(law, [4 * len(v)])
    turn = 0.0
    for spot, (_, kappa_theta, sigma, rho) in zip(v, factors.reshape(-1, 4), strict=True):
        turn += factor_turn(tau, spot, kappa_theta, sigma, rho)
    intensity, mean, sd, variance_jump, slope = np.pad(jumps, (0, 5 - len(jumps)))
    turn += intensity * tau * (np.exp(mean + sd**2 / 2) / (1 - variance_jump * slope) - 1)
    case = f"maturity = {tau:.3g} and v = {v.sum():.3g}"
    return slow_value(lambda u: composite_exponent(u, tau, v, law), k, turn, case)
