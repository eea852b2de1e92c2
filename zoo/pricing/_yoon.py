"""Yoon's (2008) generalised Black-Scholes formula: by simulated paths, and by gamma schemes."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zoo.pricing._arguments import Floats, checked, checked_option, intrinsic, payoff_sign
from zoo.pricing._heston import svj
from zoo.pricing._premia import Premia, priced_jumps

_MAX_ERROR = 0.05  # of the price
_NEGLIGIBLE = 1e-6  # of the forward
_MAX_STEPS = 10_000_000


class Figures(NamedTuple):
    """A price and its derivatives, or the standard errors of those."""

    price: Floats
    delta: Floats
    gamma: Floats
    vega: Floats
    stock_effect: Floats
    volatility_effect: Floats


class Simulated(NamedTuple):
    """The result of `gbs`."""

    price: Floats
    se: Floats
    greeks: Figures
    greeks_se: Figures


def gbs(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    intensity: ArrayLike = 0.0,
    jump_mean: ArrayLike = 0.0,
    jump_sd: ArrayLike = 0.0,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
    *,
    premia: Premia | None = None,
    paths: int = 10_000,
    steps_per_year: float = 2520,
    random_seed: int | np.random.Generator | None = None,
) -> Simulated:
    """The `svj` price by Yoon's generalised Black-Scholes formula, with Greeks and their errors.

    It averages a formula like Black's, on an adjusted stock and bond, over antithetic
    Brigo-Alfonsi paths of the variance. Those need ``2 kappa theta >= sigma^2``. Options with the
    same maturity and variance law share their paths. The arrays broadcast.

    Parameters
    ----------
    forward, strike, maturity, v, kappa, theta, sigma, rho, intensity, jump_mean, jump_sd
        As for `svj`. With `premia` they are the real-world parameters.
    discount, call : array_like
    premia : Premia, optional
        The prices of variance and jump risk.
    paths : int
        Rounded up to a multiple of 8.
    steps_per_year : float
        The default is ten steps a trading day, which biases a price by up to about 0.3%.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        The `price` and its standard error `se`, which leaves out the steps' bias. `greeks` has
        `delta` and `gamma` in the forward, `vega` in ``sqrt(v)``, and the two parts of the
        derivative in `rho`: `stock_effect` and `volatility_effect`. `greeks_se` has their errors.

    Examples
    --------
    >>> found = gbs(100, 100, 0.25, 0.04, 5, 0.04, 0.5, -0.6, premia=Premia(2), random_seed=1)
    >>> print(f"{found.price:.1f}, delta {found.greeks.delta:.2f}")
    4.0, delta 0.57
    """
    law, premia = (kappa, theta, sigma, rho, intensity, jump_mean, jump_sd), premia or Premia()
    arrays = checked_option(forward, strike, maturity, v, *law, discount)
    jumps = *priced_jumps(arrays[8], arrays[9], arrays[10], premia), arrays[10]
    columns = np.broadcast_arrays(
        payoff_sign(call), arrays[11], *arrays[:8], *checked(eta_v=premia.eta_v), *jumps
    )
    table = np.reshape(columns, (len(columns), -1))
    out = _simulate(table, paths, steps_per_year, np.random.default_rng(random_seed))
    if np.isnan(out[0, 0, ~np.isnan(table).any(axis=0)]).any():
        message = "Some prices are NaN: a path expects hundreds of jumps, or overflows."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    means, errors = (Figures(*each) for each in out.reshape(2, 6, *columns[0].shape))
    return Simulated(means.price, errors.price, means, errors)


def _simulate(table: Floats, paths: int, steps_per_year: float, rng: np.random.Generator) -> Floats:
    """The `Figures` and their errors. The table's last five rows are the law of `gbs_average`."""
    # Imported here so that reading data, which needs only Black's formula, does not load numba.
    from custom_ops.kernels.papers import BLOCK, alfonsi_sample, gbs_average

    sign, discount, forward, strike, maturity, v, kappa, theta, sigma = table[:9]
    if (2 * kappa * theta < sigma**2).any():
        raise ValueError("Brigo-Alfonsi paths need 2 kappa theta >= sigma^2. Use svj or gbs_gamma.")
    if not 16 <= paths < np.inf or paths != int(paths):
        raise ValueError(f"paths must be a whole number, at least 16, not {paths}")
    if not steps_per_year > np.nanmax(-2 * kappa, initial=0):
        raise ValueError("steps_per_year must be positive, and over twice a negative kappa")
    if not np.nanmax(maturity, initial=0) * steps_per_year <= _MAX_STEPS:
        raise ValueError(f"maturity * steps_per_year must be at most {_MAX_STEPS:,}")

    out = np.full((2, 6, len(v)), np.nan)
    known, blocks = ~np.isnan(table).any(axis=0), -(-int(paths) // BLOCK)
    for row, members in _groups(np.array([v, kappa, kappa * theta, sigma, maturity]), known):
        sample = alfonsi_sample(*row, max(round(row[-1] * steps_per_year), 1), blocks, rng)
        for i in members:
            k = np.log(strike[i] / forward[i])
            out[..., i] = gbs_average(sample, k, sign[i], table[9:, i].copy())
    return out * discount * forward ** np.array([1, 0, -1, 1, 1, 1])[:, None]


def gbs_gamma(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    intensity: ArrayLike = 0.0,
    jump_mean: ArrayLike = 0.0,
    jump_sd: ArrayLike = 0.0,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
    *,
    scheme: int = 2,
    constant_rate: bool = False,
) -> Floats:
    """The `svj` price by one of Yoon's approximations, which simulate no paths.

    They take the integrated variance to be gamma, and average over fixed quasi-random points, so
    a price is a smooth function of the parameters. Calls and puts are each averaged directly.

    Parameters
    ----------
    forward, strike, maturity, v, kappa, theta, sigma, rho, intensity, jump_mean, jump_sd
        As for `svj`: risk-neutral. `sigma` and ``kappa * theta`` must be positive.
    discount, call, constant_rate
    scheme : {1, 2}
        The first ignores the correlation of the integrated and the last variance, and can be off
        by a fifth. The second has it right.

    Warns
    -----
    RuntimeWarning
        If a price is over 5% from the Fourier price.

    Examples
    --------
    >>> gbs_gamma(100, [90, 100, 110], 0.25, 0.04, 5, 0.04, 0.5, -0.6).round(2)
    array([10.94,  3.86,  0.6 ])
    """
    if scheme not in (1, 2):
        raise ValueError(f"scheme must be 1 or 2, not {scheme!r}")
    law = kappa, theta, sigma, rho, intensity, jump_mean, jump_sd
    arrays = checked_option(forward, strike, maturity, v, *law, discount)
    columns = np.broadcast_arrays(payoff_sign(call), *arrays)
    table = np.reshape(columns, (len(columns), -1))
    price = _by_scheme(table, scheme == 2, bool(constant_rate)).reshape(columns[0].shape)[()]

    exact = svj(forward, strike, maturity, v, *law, discount, call, constant_rate=constant_rate)
    allowed = _MAX_ERROR * exact + _NEGLIGIBLE * arrays[0]
    if count := np.sum(~(np.abs(price - exact) <= allowed) & ~np.isnan(exact)):
        message = (
            f"The gamma scheme is outside its range: {count} of {price.size} prices are over "
            f"{_MAX_ERROR:.0%} from the exact ones. Use zoo.pricing.svj."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return price


def _by_scheme(table: Floats, correlated: bool, constant_rate: bool) -> Floats:
    """Prices, for a table whose rows are the payoff's sign and the arguments of `svj`."""
    from custom_ops.kernels.papers import POINTS, gamma_values

    sign, forward, strike, maturity, v, kappa, theta, sigma, *rest, discount = table
    if (kappa * theta <= 0).any() or (sigma == 0).any():
        raise ValueError("The gamma schemes need a positive sigma and kappa * theta. Use svj.")
    known = ~np.isnan(table).any(axis=0)
    value = np.where(known, 0.0, np.nan)
    for law, i in _groups(np.array([kappa, kappa * theta, sigma, *rest]), known & (maturity > 0)):
        quotes = np.log(strike[i] / forward[i]), sign[i], maturity[i], v[i]
        order = np.lexsort((v[i], maturity[i]))
        value[i] = gamma_values(*quotes, law, order, POINTS, correlated, constant_rate)[0]
    return discount * np.maximum(forward * value, intrinsic(forward, strike, sign > 0))


def _groups(rows: Floats, used: NDArray[np.bool_]) -> Iterator[tuple[Floats, NDArray[np.intp]]]:
    """Each distinct one among the used columns, with the positions where it stands."""
    positions = np.flatnonzero(used)
    positions = positions[np.lexsort(rows[:, positions])]
    starts = np.flatnonzero(np.diff(rows[:, positions]).any(axis=0)) + 1
    for members in np.split(positions, starts) if len(positions) else []:
        yield rows[:, members[0]].copy(), members
