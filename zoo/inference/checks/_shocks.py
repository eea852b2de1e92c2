"""Whether the shocks of the variance and the returns, and the VIX's errors, are as the model says.

At any draw from the posterior of a right model, each series is independent and standard normal.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy import special, stats

from zoo.backend import Tensor
from zoo.equations import Values
from zoo.equations.factors import LAM_SIGMA, fixed_contracts
from zoo.equations.observations import VIX_HORIZON, informative, log_vix
from zoo.equations.steps import RETURN_DF, Exact
from zoo.inference._record import Fit
from zoo.inference.checks._predictive import (
    DRAWS,
    LEAST_VALUES,
    Check,
    autocorrelation,
    judged,
    normal_replicates,
    or_the_preset,
    tails,
)
from zoo.inference.fitted import draw_function

_SCALE_MARGIN, _CARRY_MARGIN = 0.1, 0.3
_LEAST_RANK = 1e-15


def variance_shocks(fit: Fit) -> list[Check]:
    dt = fit.steps
    if not fit.law.moves or len(dt) < LEAST_VALUES:
        return []
    if isinstance(fit.transition, Exact):
        shocks = _exact_scores(fit.draws(DRAWS), dt)
    else:
        shocks = _at_draws(fit, lambda v, p: fit.transition.variance_scores(v, pt.constant(dt), p))
    shocks = shocks.reshape(len(shocks), -1)
    is_priced = len(fit.data.quotes) or len(fit.data.vix)
    advice = "Try another law of the variance, or check the priors and the fixed parameters."
    if is_priced and LAM_SIGMA in fit.law.extras and LAM_SIGMA.name not in fit.names:
        advice = 'Let the path have its own, with priors={"lam_sigma": "free"}.'
    of_scale = (
        "The variance's shocks have a standard deviation of {value:.2f} instead of 1, so the "
        "fitted volatility of variance is not the path's, and forecasts of the variance have the "
        "wrong width. "
    )
    of_tails = (
        "The variance's shocks have a kurtosis of {value:.1f} instead of 3, so large moves of the "
        "volatility come more often than the model says. Try a law whose diffusion grows faster, "
        "such as zoo.loglinear or zoo.laws.CEV."
    )
    return _scale_and_tails("variance", shocks, of_scale + advice + or_the_preset(fit), of_tails)


def return_shocks(fit: Fit) -> list[Check]:
    known, transition = informative(fit.data).to_numpy(), fit.transition
    if known.sum() < LEAST_VALUES or isinstance(transition, Exact):
        return []
    returns, dt = pt.constant(fit.data.returns.to_numpy()), pt.constant(fit.steps)
    shocks = _at_draws(fit, lambda v, p: transition.return_scores(v, returns, dt, p))[:, known]
    of_scale = (
        "The returns' shocks have a standard deviation of {value:.2f} instead of 1, so the fitted "
        "variance is not that of the returns, and a value at risk from it is off by about as much. "
    )
    advice = "Check the priors and the fixed parameters."
    if len(fit.data.quotes) or len(fit.data.vix):
        advice = "For the risk of the returns, fit them alone." + or_the_preset(fit)
    of_tails = (
        "The returns' shocks have a kurtosis of {value:.1f} instead of 3, so the model understates "
        "large returns. "
    )
    if fit.law.jumps or RETURN_DF.name in fit.names:
        of_tails += "Look for bad prices, or widen the priors that govern the tails."
    elif fit.law.moves:
        of_tails += 'Try returns="student_t", or the jumps of zoo.svj.'
    else:
        of_tails += "Try a variance that moves, as in zoo.heston."
    return _scale_and_tails("return", shocks, of_scale + advice, of_tails)


def vix_errors(fit: Fit) -> list[Check]:
    date = fit.data.prices.index.get_indexer(fit.data.vix.index)
    earlier = np.flatnonzero(np.diff(date) == 1)
    if len(earlier) < LEAST_VALUES:
        return []
    horizon, quoted = np.full(len(date), VIX_HORIZON), np.log(fit.data.vix.to_numpy())
    contracts = fixed_contracts(fit.law, fit.data, 0 * horizon, horizon, date)
    errors = _at_draws(fit, lambda v, p: quoted - log_vix(fit.law, v[date], contracts, p))
    found, replicated = (
        autocorrelation(x, earlier + 1, earlier) for x in (errors, normal_replicates(len(date)))
    )
    caution = (
        "The model takes the VIX's errors as independent, but they have an autocorrelation of "
        "{value:.2f}, so its intervals are too narrow. Use less frequent dates, or quotes in place "
        "of the VIX."
    )
    return [judged("vix_autocorrelation", found, replicated, _CARRY_MARGIN, caution)]


def _scale_and_tails(subject: str, shocks: np.ndarray, of_scale: str, of_tails: str) -> list[Check]:
    normals = normal_replicates(shocks.shape[1])
    found, replicated = (np.sqrt(np.mean(x**2, axis=1)) for x in (shocks, normals))
    return [
        judged(f"{subject}_shock_scale", found, replicated, _SCALE_MARGIN, of_scale),
        tails(f"{subject}_shock_kurtosis", shocks, normals, of_tails),
    ]


def _at_draws(fit: Fit, graph: Callable[[Tensor, Values], Tensor]) -> np.ndarray:
    function = draw_function(fit, lambda v, p: [graph(v, p)])
    return np.array([function(p)[0] for p in fit.each_draw(DRAWS)])


def _exact_scores(draws: dict[str, np.ndarray], dt: np.ndarray) -> np.ndarray:
    """The normal at each next variance's rank in its noncentral chi-square law."""
    v, (kappa, theta, sigma) = draws["v"], (draws[x][:, None] for x in ("kappa", "theta", "sigma"))
    unit = -np.expm1(-kappa * dt) * sigma**2 / (4 * kappa)
    degrees, centre = 4 * kappa * theta / sigma**2, v[:, :-1] * np.exp(-kappa * dt) / unit
    rank = stats.ncx2.cdf(v[:, 1:] / unit, degrees, centre)
    return special.ndtri(np.clip(rank, _LEAST_RANK, 1 - _LEAST_RANK))
