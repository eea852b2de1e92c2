"""Whether a model fits its data: all the posterior predictive checks of a fit."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from zoo.equations import DRAWS, LEAST_VALUES, Check, judged, normal_replicates, tails
from zoo.equations.dynamics import LAM_SIGMA, Unrecorded
from zoo.equations.observations import (
    has_option_prices,
    informative,
    series_in,
)
from zoo.equations.transitions import RETURN_DF
from zoo.results._prices import model_prices
from zoo.results._record import Fit, salvaging


def pricing_errors(fit: Fit) -> tuple[list[Check], dict[str, float]]:
    """The checks, and other figures of the errors."""
    if len(fit.data.quotes) < LEAST_VALUES:
        return [], {}
    # Draw by draw: errors from the mean price would lack the part that each date's variance takes.
    draws = fit.draws(DRAWS)
    return fit.error_model.checks(model_prices(fit, fit.data.quotes, draws), draws)


def or_the_preset(fit: Fit) -> str:
    """A sentence that points to other errors, if those could help."""
    return fit.error_model.advice("dynamics") if len(fit.data.quotes) else ""


# Whether the shocks of the variance and the returns are as the model says.
#
# At any draw from the posterior of a right model, each series is independent and standard normal.


_SCALE_MARGIN = 0.1


def variance_shocks(fit: Fit) -> list[Check]:
    if not fit.dynamics.moves or len(fit.steps) < LEAST_VALUES:
        return []
    shocks = fit.transition.variance_scores_in(fit)
    shocks = shocks.reshape(len(shocks), -1)
    is_priced = has_option_prices(fit.data)
    advice = "Try another law of the variance, or check the priors and the fixed parameters."
    if is_priced and LAM_SIGMA in fit.dynamics.extras and LAM_SIGMA.name not in fit.names:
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
    if known.sum() < LEAST_VALUES or not transition.has_return_scores:
        return []
    returns, dt = pt.constant(fit.data.returns.to_numpy()), pt.constant(fit.steps)
    shocks = fit.at_draws(lambda v, p: transition.return_scores(v, returns, dt, p), DRAWS)[:, known]
    of_scale = (
        "The returns' shocks have a standard deviation of {value:.2f} instead of 1, so the fitted "
        "variance is not that of the returns, and a value at risk from it is off by about as much. "
    )
    advice = "Check the priors and the fixed parameters."
    if has_option_prices(fit.data):
        advice = "For the risk of the returns, fit them alone." + or_the_preset(fit)
    of_tails = (
        "The returns' shocks have a kurtosis of {value:.1f} instead of 3, so the model understates "
        "large returns. "
    )
    if fit.dynamics.jumps or RETURN_DF.name in fit.names:
        of_tails += "Look for bad prices, or widen the priors that govern the tails."
    elif fit.dynamics.moves:
        of_tails += 'Try returns="student_t", or the jumps of zoo.svj.'
    else:
        of_tails += "Try a variance that moves, as in zoo.heston."
    return _scale_and_tails("return", shocks, of_scale + advice, of_tails)


def _scale_and_tails(subject: str, shocks: np.ndarray, of_scale: str, of_tails: str) -> list[Check]:
    normals = normal_replicates(shocks.shape[1])
    found, replicated = (np.sqrt(np.mean(x**2, axis=1)) for x in (shocks, normals))
    return [
        judged(f"{subject}_shock_scale", found, replicated, _SCALE_MARGIN, of_scale),
        tails(f"{subject}_shock_kurtosis", shocks, normals, of_tails),
    ]


# Whether a model fits its data: all the posterior predictive checks of a fit.


class Adequacy(NamedTuple):
    """What the checks found."""

    measures: dict[str, float]
    expected: dict[str, tuple[float, float]]
    """The range in which each of the checked measures passes."""
    cautions: list[str]


def check_adequacy(fit: Fit) -> Adequacy:
    checks, measures, cautions = list[Check](), dict[str, float](), list[str]()
    series: dict[str, Callable[[Fit], list[Check]]] = {
        "the variance's shocks": variance_shocks,
        "the returns' shocks": return_shocks,
        **{f"the {x.title}'s errors": x.checks for x in series_in(fit.data)},
    }
    for subject, check in series.items():
        with salvaging(f"the check of {subject}", cautions), suppress(Unrecorded):
            checks += check(fit)
    with salvaging("the check of the pricing errors", cautions), suppress(Unrecorded):
        found, measures = pricing_errors(fit)
        checks += found
    measures |= {each.name: each.value for each in checks}
    return Adequacy(
        measures={name: float(value) for name, value in measures.items()},
        expected={each.name: (float(each.low), float(each.high)) for each in checks},
        cautions=cautions + [each.message for each in checks if not each.passes],
    )
