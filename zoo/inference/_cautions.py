"""Checks, at the posterior, of the approximations that a model rests on."""

import numpy as np
import pytensor.tensor as pt

from zoo.inference._prices import implied_vols, model_prices
from zoo.inference._record import Fit
from zoo.models._evaluate import interpreted
from zoo.models._priors import constants
from zoo.models._returns import informative

_MAX_REVERSION = 0.2  # an Euler step then understates the speed by about a tenth
_MAX_PRICER_SHARE = 0.2  # of the pricing error

type Findings = tuple[dict[str, float], list[str]]


def check_assumptions(fit: Fit) -> Findings:
    """Figures by name, and plain sentences on each approximation that is outside its range."""
    findings = [check(fit) for check in (_stale_prices, _step_length, _pricer)]
    measures = {name: float(value) for found, _ in findings for name, value in found.items()}
    return measures, [caution for _, cautions in findings for caution in cautions]


def _stale_prices(fit: Fit) -> Findings:
    known = informative(fit.data)
    if known.all():
        return {}, []
    return {"missing_returns": (~known).sum()}, [
        f"The price stands still for three steps or more, first on {known.idxmin():%Y-%m-%d}. "
        f"That is taken for stale data: {(~known).sum()} returns count as missing."
    ]


def _step_length(fit: Fit) -> Findings:
    centre = fit.medians()
    level = np.median(centre.pop("v")) * np.array([1, 1.01])
    drift = interpreted([], [fit.law.drift(pt.constant(level), constants(centre))])()[0]
    step = float(fit.idata["constant_data"]["dt"].median())
    reversion = -step * (np.diff(drift) / np.diff(level)).item()
    caution = (
        f"One step covers {reversion:.0%} of the variance's way back to its mean. Euler steps "
        "that long bias the speed of mean reversion and sigma. Use more frequent dates."
    )
    return {"reversion_per_step": reversion}, [caution] * (reversion > _MAX_REVERSION)


def _pricer(fit: Fit) -> Findings:
    quotes, better = fit.data.quotes, fit.law.more_accurate()
    if quotes.empty or better is None:
        return {}, []
    draws, (law, advice) = fit.draws(8), better
    used, true = (implied_vols(quotes, model_prices(fit, quotes, draws, x)) for x in (fit.law, law))
    error = np.sqrt(np.mean((used - true) ** 2))
    misfit = np.sqrt(np.mean((used - quotes["implied_vol"].to_numpy()) ** 2))
    if not np.isfinite(error):
        return {}, [f"The pricer cannot be checked, and is probably inaccurate here. {advice}"]
    caution = (
        f"At the posterior the pricer is off by {100 * error:.2f} volatility points, against a "
        f"pricing error of {100 * misfit:.2f}. The estimates absorb that bias. {advice}"
    )
    return {"pricer_error": error}, [caution] * bool(error > _MAX_PRICER_SHARE * misfit)
