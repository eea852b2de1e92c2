"""Checks of a fit: of the approximations that it rests on, and against its data."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from zoo.backend import interpreted
from zoo.equations import (
    DRAWS,
    LEAST_VALUES,
    Check,
    Findings,
    constants,
    judged,
    normal_replicates,
    tails,
)
from zoo.equations.dynamics import LAM_SIGMA, Unrecorded
from zoo.equations.observations import (
    has_option_prices,
    implied_vols,
    informative,
    series_in,
)
from zoo.equations.transitions import RETURN_DF
from zoo.results._prices import model_prices
from zoo.results._record import Fit, salvaging

# What conditioning Euler steps on a positive variance does to a fit's forecasts.


_PATHS = 2000
_MAX_FORECAST_ERROR = 0.02  # as a share of the expected variance


def added_drift(fit: Fit, dt: np.ndarray | None = None) -> Findings:
    """Figures, and a caution if they matter, for the steps `dt` after the fit's last date.

    The default is a year of usual steps, from all the fit's dates.
    """
    if not (transition := fit.transition).adds_drift:
        return {}, []
    rng, drawn = np.random.default_rng(0), fit.dated.on_average(fit.draws(_PATHS))
    draw, paths = np.arange(_PATHS) % len(drawn["v"]), drawn.pop("v")
    v = paths[draw, -1]
    if dt is None:
        v = paths[draw, rng.integers(paths.shape[1], size=_PATHS)]
        usual = float(fit.idata["constant_data"]["dt"].median())
        dt = np.full(int(np.clip(1 / usual, 1, 365)), usual)
    p = constants({name: x[draw] for name, x in drawn.items() if x.ndim == 1})
    inputs = uniform, length, start = pt.dvector(), pt.dscalar(), pt.dvector()
    outputs = [
        transition.draw(uniform, length, start, p),
        *transition.added_drifts(start, length, p),
    ]
    advance = interpreted(inputs, outputs)
    speed = np.maximum(interpreted([], [fit.dynamics.speed(float(np.median(paths)), p)])()[0], 0)

    excess, drifts = np.zeros(_PATHS), []
    for step in dt:
        v, of_variance, of_price = advance(rng.random(_PATHS), step, np.clip(v, 1e-12, 1e6))
        excess = excess * np.exp(-speed * step) + of_variance * step
        drifts.append([of_variance.mean(), of_price.mean()])
    of_variance, of_price = np.average(drifts, axis=0, weights=dt)
    share = excess.mean() / v.mean()
    caution = (
        f"Euler steps are conditioned on a positive variance, which here adds {of_variance:.2g} a "
        f"year to its drift and moves the mean return by {of_price:+.1%} a year. About {share:.0%} "
        f"of the variance forecast {len(dt)} steps ahead comes from that, and not from the law. "
        "Fit again with the default transition."
    )
    measures = {"added_drift": of_variance, "added_return": of_price, "added_variance_share": share}
    return measures, [caution] * bool(share > _MAX_FORECAST_ERROR)


# Checks, at the posterior, of the approximations that a model rests on.


# An Euler step then understates the speed by a tenth. The others keep the variance's moments,
# but their two ends no longer tell the variance between them.
MAX_REVERSION = {"euler": 0.2, "matched": 0.5, "lognormal": 0.5}
MAX_PRICER_SHARE = 0.2  # of the pricing error


def check_assumptions(fit: Fit) -> Findings:
    """Figures by name, and plain sentences on each approximation that is outside its range."""
    checks: dict[str, Callable[[Fit], Findings]] = {
        "stale prices": _stale_prices,
        "the steps' length": _step_length,
        "the steps' added drift": added_drift,
        "the dynamics": fit.dynamics.assumptions,
        "the pricer": _pricer,
        "the pricing errors": _pricing_errors,
    }
    measures, cautions = dict[str, float](), list[str]()
    for subject, check in checks.items():
        with salvaging(f"the check of {subject}", cautions), suppress(Unrecorded):
            figures, said = check(fit)
            measures |= {name: float(value) for name, value in figures.items()}
            cautions += said
    return measures, cautions


def _stale_prices(fit: Fit) -> Findings:
    known = informative(fit.data)
    if known.all():
        return {}, []
    return {"missing_returns": (~known).sum()}, [
        f"The price stands still for three steps or more, first on {known.idxmin():%Y-%m-%d}. "
        f"That is taken for stale data: {(~known).sum()} returns count as missing."
    ]


def _step_length(fit: Fit) -> Findings:
    if (transition := fit.description["transition"]) == "exact":
        return {}, []
    centre = fit.medians()
    speed = fit.transition.dynamics.speed(float(np.median(centre.pop("v"))), constants(centre))
    reversion = interpreted([], [speed])()[0].max() * float(
        fit.idata["constant_data"]["dt"].median()
    )
    caution = (
        f"One step covers {reversion:.0%} of the variance's way back to its mean. "
        f"{transition.capitalize()} steps that long bias the speed of mean reversion and sigma. "
        "Use more frequent dates"
        + (', or transition="exact".' if "exact" in fit.dynamics.transitions else ".")
    )
    too_long = bool(reversion > MAX_REVERSION[transition])
    return {"reversion_per_step": reversion}, [caution] * too_long


def _pricer(fit: Fit) -> Findings:
    quotes, better = fit.data.quotes, fit.dynamics.more_accurate()
    if quotes.empty or better is None:
        return {}, []
    draws, (dynamics, advice) = fit.draws(8), better
    used, true = (
        implied_vols(quotes, model_prices(fit, quotes, draws, x)) for x in (fit.dynamics, dynamics)
    )
    squares = pd.Series(np.mean((used - true) ** 2, axis=0))
    error = np.sqrt(squares.groupby(quotes["date"].to_numpy()).mean(skipna=False).to_numpy().max())
    misfit = np.sqrt(np.mean((used - quotes["implied_vol"].to_numpy()) ** 2))
    if not np.isfinite(error):
        return {}, [f"The pricer cannot be checked, and is probably inaccurate here. {advice}"]
    caution = (
        f"At the posterior the pricer is off by {100 * error:.2f} volatility points on its "
        f"worst date, against a pricing error of {100 * misfit:.2f}. "
        f"The estimates absorb that bias. {advice}"
    )
    measures = {"pricer_error": error, "pricer_share": error / misfit}
    return measures, [caution] * bool(error > MAX_PRICER_SHARE * misfit)


def _pricing_errors(fit: Fit) -> Findings:
    return fit.error_model.assumptions(fit) if len(fit.data.quotes) else ({}, [])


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
