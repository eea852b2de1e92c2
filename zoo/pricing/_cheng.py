"""The pricers of Cheng, Gallant, Ji and Lee (2007) for log-linear volatility."""

import warnings
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zoo.pricing._arguments import Contracts, Floats, Options, checked_model, require_logs

type Seed = int | np.random.Generator | None

_METHODS = ("quadrature", "interpolated", "monte_carlo")
_MAX_NEGATIVE_MASS = 0.025  # the paper's Table 1 stays under half of this
_MAX_LOST_SKEWNESS = 0.1  # costs about 5% of a call one standard deviation out of the money
_MAX_INTERPOLATION_ERROR = 0.25
_MAX_FORWARD_ERROR = 0.1  # of a put's price
_NEGLIGIBLE = 1e-6  # of the forward
_ZERO_STRIKE = -100.0  # as a log


class Estimate(NamedTuple):
    """A Monte Carlo price and its standard error."""

    price: Floats
    se: Floats


def loglinear_gaussian(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
    *,
    method: Literal["quadrature", "interpolated", "monte_carlo"] = "quadrature",
    draws: int = 10_000,
    steps_per_year: float = 252,
    random_seed: Seed = None,
) -> Floats:
    """A European option's price under log-linear volatility, by the Gaussian scheme.

    The scheme of Cheng, Gallant, Ji and Lee (2007) takes the integrated variance and the integral
    of volatility against its own shocks to be jointly normal. Near the money it is within about 1%
    if volatility reverts quickly and `rho` is mild; `loglinear` has no such limits. Puts follow by
    parity, and no price is below its discounted intrinsic value. The arrays broadcast.

    Parameters
    ----------
    forward, strike : array_like
        In the currency of the price.
    maturity : array_like
        Years to expiry. The paper's "30 days" is 30 / 252.
    v : array_like
        Spot variance, annual and decimal: 0.04 is 20% volatility. The paper's h is
        ``log(v / 0.0252)``.
    kappa, theta, sigma, rho : array_like
        Risk-neutral parameters of ``d log v = kappa (log theta - log v) dt + sigma dW``, and the
        correlation of W with the price. `kappa` may be zero or negative.
    discount : array_like
        Today's value of 1 paid at expiry.
    call : array_like of bool
        True for a call, False for a put.
    method : {"quadrature", "interpolated", "monte_carlo"}
        The paper's GS(Q), a 5-point Gauss-Hermite rule in each dimension; GS(QI), the same with
        interpolated moments; or GS(N), antithetic draws.
    draws : int
        N in GS(N). An antithetic pair counts as two, and is redrawn if a variance is negative.
    steps_per_year : float
        A maturity is cut into the nearest whole number of Euler steps, and at least one.
    random_seed : int or numpy.random.Generator, optional
        For GS(N).

    Warns
    -----
    RuntimeWarning
        If the scheme is outside its range: it gives a negative variance a probability above 2.5%,
        it loses more than 0.1 of the return's skewness, interpolation misses the variance's
        standard deviation by 25%, or its error in the forward is over 10% of a put's price.
        Without a warning, errors one standard deviation from the money can be several percent.

    Examples
    --------
    >>> loglinear_gaussian(100, [90, 100, 110], 30 / 252, 0.13, 15.12, 0.13, 3.17, -0.3).round(2)
    array([11.54,  5.14,  1.71])
    """
    # Imported here so that reading data, which needs only Black's formula, does not load numba.
    from custom_ops.kernels.papers import gaussian_draw_values, gaussian_values

    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    contracts = forward, strike, maturity, discount, call
    options = _options(contracts, steps_per_year, v, kappa, theta, sigma, rho)
    inputs = options.maturity, options.v[:, 0], options.parameters, options.order
    pairs, seed = _pairs(draws=draws), np.random.default_rng(random_seed).integers(2**63)

    def by_quadrature(k: Floats, interpolated: bool = method == "interpolated") -> Floats:
        return gaussian_values(k, *inputs, float(steps_per_year), interpolated)

    def by_draws(k: Floats) -> Floats:
        rho, same_draws = options.rows[:, 3].copy(), np.random.default_rng(seed)
        return gaussian_draw_values(k, rho, exact, options.order, pairs, same_draws)

    rows = by_quadrature(options.k)
    used = rows[6:]  # the moments
    exact = by_quadrature(options.k, False)[6:] if method == "interpolated" else used
    value = np.maximum(by_draws(options.k) if method == "monte_carlo" else rows[0], 0.0)
    # A call struck at zero is the forward. Parity hands the scheme's error in it to every put.
    missed = 0 * value
    if (puts := options.sign < 0).any():
        zero = np.full_like(value, _ZERO_STRIKE)
        missed = puts * (by_draws(zero) if method == "monte_carlo" else by_quadrature(zero)[0])
    if fault := _fault(options.rows[:, 3], value + options.payoff, missed, exact, used):
        message = f"The Gaussian scheme is outside its range: {fault}. Use zoo.pricing.loglinear."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return options.prices(value)


def loglinear_brute_force(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
    *,
    paths: int = 10_000,
    steps_per_year: float = 252,
    random_seed: Seed = None,
) -> Estimate:
    """A European option's price under log-linear volatility, by antithetic Monte Carlo.

    Black's formula is averaged over Euler paths of the variance. Options that differ only in
    strike, forward, discount or type share their paths. Calls and puts are each averaged directly,
    so parity holds within the standard errors. The arrays broadcast.

    Parameters
    ----------
    forward, strike, maturity, v, kappa, theta, sigma, rho, discount, call : array_like
        As in `loglinear_gaussian`: annual and decimal.
    paths : int
        An antithetic pair counts as two. An odd number is rounded up.
    steps_per_year : float
        A maturity is cut into the nearest whole number of Euler steps, and at least one.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Estimate
        The `price` and its standard error `se`, which leaves out the bias of the Euler steps.

    Examples
    --------
    >>> law = dict(v=0.13, kappa=15.12, theta=0.13, sigma=3.17, rho=-0.3)
    >>> price, error = loglinear_brute_force(100, 100, 30 / 252, **law, random_seed=1)
    >>> print(f"{price:.1f} +- {error:.3f}")
    5.2 +- 0.002
    """
    from custom_ops.kernels.papers import brute_force_values

    contracts = forward, strike, maturity, discount, call
    options = _options(contracts, steps_per_year, v, kappa, theta, sigma, rho)
    quotes = options.k, options.sign, options.maturity, options.v[:, 0]
    settings = float(steps_per_year), _pairs(paths=paths), np.random.default_rng(random_seed)
    value, error = brute_force_values(*quotes, options.parameters, options.order, *settings)
    if np.isnan(value).any():
        message = "Some prices are NaN: the simulated variance overflows."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    price = np.maximum(options.prices(value - options.payoff), 0.0)
    return Estimate(price, options.discount * options.forward * options.shaped(error))


def _options(contracts: Contracts, steps_per_year: float, *model: ArrayLike) -> Options:
    """With the kernels' parameters, from v, kappa, theta, sigma and rho."""
    from custom_ops.kernels.papers import MAX_STEPS

    v, kappa, theta, sigma, rho = checked_model(*model)
    require_logs(v, theta)
    if not 0 < steps_per_year < np.inf:
        raise ValueError(f"steps_per_year must be positive and finite, not {steps_per_year}")
    options = Options(contracts, [v], [kappa * np.log(theta), kappa, sigma, rho])
    if (options.maturity * steps_per_year > MAX_STEPS).any():
        raise ValueError(f"maturity * steps_per_year must be at most {MAX_STEPS:,}")
    return options


def _pairs(**argument: int) -> int:
    ((name, count),) = argument.items()
    if not 4 <= count < np.inf or count != int(count):
        raise ValueError(f"{name} must be a whole number, at least 4, not {count}")
    return (int(count) + 1) // 2


def _fault(rho: Floats, price: Floats, missed: Floats, exact: Floats, used: Floats) -> str | None:
    """Why prices are not to be trusted, from the forward's error and the exact and used moments."""
    from scipy.special import ndtri

    if np.isnan(price).any() or np.isnan(exact).any():
        return "its moments cannot be computed"
    mean, spread, loading, _ = exact
    if (-ndtri(_MAX_NEGATIVE_MASS) * spread > mean).any():
        return f"it gives a negative variance a probability above {_MAX_NEGATIVE_MASS:.1%}"
    # The return holds rho V, and V has third moment 3 Cov(U, V) where a normal variable has none.
    lost = 3 * abs(rho**3 * loading) * (spread / mean) / np.sqrt(mean)
    if (lost > _MAX_LOST_SKEWNESS).any():
        return f"it loses {lost.max():.2f} of the return's skewness"
    if (abs(used[1] - spread) > _MAX_INTERPOLATION_ERROR * spread).any():
        return f"interpolation misses the variance's spread by over {_MAX_INTERPOLATION_ERROR:.0%}"
    if (abs(missed) > _MAX_FORWARD_ERROR * price + _NEGLIGIBLE).any():
        return f"its error in the forward is over {_MAX_FORWARD_ERROR:.0%} of a put's price"
    return None
