"""From a utility function to the discount factor's risk premia, and on to risk-neutral values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zoo.pricing._arguments import Floats, checked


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
    speed = law["kappa"] - law["sigma"] * checked(eta_v=premia.eta_v)[0]
    if ((speed == 0) & (law["kappa"] != 0)).any():
        raise ValueError("This eta_v makes the risk-neutral kappa zero, so its theta is infinite")
    rate, mean = priced_jumps(law["intensity"], law["jump_mean"], law["jump_sd"], premia)
    level = law["kappa"] * law["theta"] / np.where(speed == 0, 1.0, speed)
    return law | {"kappa": speed, "theta": level, "intensity": rate, "jump_mean": mean}


def priced_jumps(
    intensity: Floats, jump_mean: Floats, jump_sd: Floats, premia: Premia
) -> tuple[Floats, Floats]:
    """The jumps' risk-neutral intensity and mean."""
    (mu_2,) = checked(mu_2=premia.mu_2)
    if premia.mu_3 is not None:
        jump_mean = np.log1p(checked(mu_3=premia.mu_3)[0]) - np.log1p(mu_2) - jump_sd**2 / 2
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
