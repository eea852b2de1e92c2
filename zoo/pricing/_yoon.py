"""Yoon's (2008) generalised Black-Scholes formula: by simulated paths, and by gamma schemes."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zoo.pricing._affine import svj
from zoo.pricing._arguments import Floats, Options, checked, checked_array, checked_model, groups

# From a utility function to the discount factor's risk premia, and on to risk-neutral values.


class Premia(NamedTuple):
    """The prices of risk in Yoon's (2008) stochastic discount factor, annual and decimal.

    Attributes
    ----------
    eta_v
        The discount factor's log moves by ``eta_v sqrt(v) dW``, where W drives the variance.
    mu_2
        Its expected relative change in a jump.
    mu_3
        That of the discount factor times the price. None leaves the jump's size unpriced.
    """

    eta_v: ArrayLike = 0.0
    mu_2: ArrayLike = 0.0
    mu_3: ArrayLike | None = None


def risk_neutral(
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    intensity: ArrayLike,
    jump_mean: ArrayLike,
    jump_sd: ArrayLike,
    premia: Premia,
) -> dict[str, Floats]:
    """The risk-neutral values of these real-world parameters, by name, as `svj` takes them.

    Examples
    --------
    >>> law = risk_neutral(6, 0.02, 0.3, -0.5, 12, -0.01, 0.04, Premia(10, 0.1, -0.12))
    >>> [round(float(law[name]), 3) for name in ("kappa", "theta", "intensity", "jump_mean")]
    [3.0, 0.04, 13.2, -0.224]
    """
    given = {"kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho, "intensity": intensity}
    given |= {"jump_mean": jump_mean, "jump_sd": jump_sd}
    law = dict(zip(given, checked(**given), strict=True))
    speed = law["kappa"] - law["sigma"] * checked_array("eta_v", premia.eta_v)
    if ((speed == 0) & (law["kappa"] != 0)).any():
        raise ValueError("This eta_v makes the risk-neutral kappa zero, so its theta is infinite")
    rate, mean = priced_jumps(law["intensity"], law["jump_mean"], law["jump_sd"], premia)
    level = law["kappa"] * law["theta"] / np.where(speed == 0, 1.0, speed)
    return law | {"kappa": speed, "theta": level, "intensity": rate, "jump_mean": mean}


def priced_jumps(
    intensity: Floats, jump_mean: Floats, jump_sd: Floats, premia: Premia
) -> tuple[Floats, Floats]:
    """The jumps' risk-neutral intensity and mean."""
    mu_2 = checked_array("mu_2", premia.mu_2)
    if premia.mu_3 is not None:
        jump_mean = np.log1p(checked_array("mu_3", premia.mu_3)) - np.log1p(mu_2) - jump_sd**2 / 2
    return intensity * (1 + mu_2), jump_mean


def equilibrium_premia(
    risk_aversion: ArrayLike,
    rho: ArrayLike,
    jump_mean: ArrayLike,
    jump_sd: ArrayLike,
    *,
    endowment_loading: ArrayLike | None = None,
    endowment_jump: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
) -> Premia:
    """The premia of an investor with power utility who consumes an endowment (Yoon, 1.2.3).

    By default the endowment is the asset itself.

    Parameters
    ----------
    risk_aversion : array_like
        Relative risk aversion: 1 minus the dissertation's omega. 1 is log utility.
    rho, jump_mean, jump_sd : array_like
        The asset's real-world parameters.
    endowment_loading : array_like, optional
        The endowment's log moves by this times ``sqrt(v) dW``, where W drives the variance.
    endowment_jump : tuple, optional
        The mean and standard deviation of its log jump, and its correlation with the asset's.

    Examples
    --------
    >>> [round(float(x), 4) for x in equilibrium_premia(3, -0.5, -0.05, 0.04)]
    [1.5, 0.1702, 0.1087]
    """
    aversion, rho, mean, sd = checked(
        risk_aversion=risk_aversion, rho=rho, jump_mean=jump_mean, jump_sd=jump_sd
    )
    (loading,) = checked(endowment_loading=rho if endowment_loading is None else endowment_loading)
    own = (mean, sd, 1.0) if endowment_jump is None else endowment_jump
    own_mean, own_sd, correlation = checked(jump_mean=own[0], jump_sd=own[1], rho=own[2])
    of_factor = -aversion * own_mean + (aversion * own_sd) ** 2 / 2
    of_asset = mean + sd**2 / 2 - aversion * correlation * sd * own_sd
    return Premia(-aversion * loading, np.expm1(of_factor), np.expm1(of_factor + of_asset))


# Yoon's (2008) generalised Black-Scholes formula: by simulated paths, and by gamma schemes.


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
    v, kappa, theta, sigma, rho, *jumps = checked_model(
        v, kappa, theta, sigma, rho, intensity, jump_mean, jump_sd
    )
    if (2 * kappa * theta < sigma**2).any():
        raise ValueError("Brigo-Alfonsi paths need 2 kappa theta >= sigma^2. Use svj or gbs_gamma.")
    premia = premia or Premia()
    priced = (
        checked_array("eta_v", premia.eta_v),
        *priced_jumps(jumps[0], jumps[1], jumps[2], premia),
    )
    parameters = kappa, kappa * theta, sigma, rho, *priced, jumps[2]
    options = Options(
        (forward, strike, maturity, discount, call), [v], parameters, with_expired=True
    )
    out = _simulate(options, paths, steps_per_year, np.random.default_rng(random_seed))
    if np.isnan(out[0, 0]).any():
        message = "Some prices are NaN: a path expects hundreds of jumps, or overflows."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    units = [options.discount * options.forward**power for power in (1, 0, -1, 1, 1, 1)]
    means, errors = (
        Figures(*(unit * options.shaped(x) for unit, x in zip(units, each, strict=True)))
        for each in out
    )
    return Simulated(means.price, errors.price, means, errors)


def _simulate(
    options: Options, paths: int, steps_per_year: float, rng: np.random.Generator
) -> Floats:
    """The `Figures` and their errors. The last five parameters are those of `gbs_average`."""
    # Imported here so that reading data, which needs only Black's formula, does not load numba.
    from custom_ops.kernels.papers import BLOCK, alfonsi_sample, gbs_average

    rows, maturity = options.rows, options.maturity
    if not 16 <= paths < np.inf or paths != int(paths):
        raise ValueError(f"paths must be a whole number, at least 16, not {paths}")
    if not steps_per_year > np.max(-2 * rows[:, 0], initial=0):
        raise ValueError("steps_per_year must be positive, and over twice a negative kappa")
    if not np.max(maturity, initial=0) * steps_per_year <= _MAX_STEPS:
        raise ValueError(f"maturity * steps_per_year must be at most {_MAX_STEPS:,}")

    out, blocks = np.empty((2, 6, len(rows))), -(-int(paths) // BLOCK)
    for row, members in groups(np.c_[options.v, rows[:, :3], maturity]):
        sample = alfonsi_sample(*row, max(round(row[-1] * steps_per_year), 1), blocks, rng)
        for i in members:
            out[..., i] = gbs_average(sample, options.k[i], options.sign[i], rows[i, 3:].copy())
    return out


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
    from custom_ops.kernels.papers import POINTS, gamma_values

    if scheme not in (1, 2):
        raise ValueError(f"scheme must be 1 or 2, not {scheme!r}")
    law = kappa, theta, sigma, rho, intensity, jump_mean, jump_sd
    v, kappa, theta, sigma, *others = checked_model(v, *law)
    if (kappa * theta <= 0).any() or (sigma == 0).any():
        raise ValueError("The gamma schemes need a positive sigma and kappa * theta. Use svj.")
    parameters = kappa, kappa * theta, sigma, *others
    options = Options((forward, strike, maturity, discount, call), [v], parameters)
    values, settings = np.empty(len(options.k)), (POINTS, scheme == 2, bool(constant_rate))
    for row, i in groups(options.rows):
        tau, spot = options.maturity[i], options.v[i, 0]
        quotes = options.k[i], options.sign[i], tau, spot
        values[i] = gamma_values(*quotes, row, np.lexsort((spot, tau)), *settings)[0]
    price = options.prices(np.maximum(values - options.payoff, 0.0))

    exact = svj(forward, strike, maturity, v, *law, discount, call, constant_rate=constant_rate)
    allowed = _MAX_ERROR * exact + _NEGLIGIBLE * options.forward
    if count := np.sum(~(np.abs(price - exact) <= allowed) & ~np.isnan(exact)):
        message = (
            f"The gamma scheme is outside its range: {count} of {price.size} prices are over "
            f"{_MAX_ERROR:.0%} from the exact ones. Use zoo.pricing.svj."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return price
