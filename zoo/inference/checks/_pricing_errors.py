"""Whether the pricing errors are as their model says."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.equations.observations import layout_of, panel_of, persists
from zoo.inference._record import Fit
from zoo.inference.checks._predictive import (
    DRAWS,
    LEAST_VALUES,
    Check,
    autocorrelation,
    judged,
    or_the_preset,
    tails,
)
from zoo.inference.fitted import FittedErrors, FittedSurface, model_prices

_CARRY_MARGIN = 0.3  # intervals are then about a quarter too narrow
_SHOCK_CARRY_MARGIN, _INSIDE_MARGIN = 0.2, 0.1
_SIZE_MARGIN = 0.4  # in its log
_EVERY = slice(None)


class _Errors(NamedTuple):
    """Standardised errors and what is left of them given the earlier ones, as (draw, quote)."""

    errors: np.ndarray
    shocks: np.ndarray


def pricing_errors(fit: Fit) -> tuple[list[Check], dict[str, float]]:
    """The checks, and other figures of the errors."""
    quotes = fit.data.quotes
    if len(quotes) < LEAST_VALUES:
        return [], {}
    # Draw by draw: errors from the mean price would lack the part that each date's variance takes.
    draws, panel = fit.draws(DRAWS), panel_of(fit.errors, fit.data)
    law = _law(fit, panel)

    def errors_at(centres: np.ndarray) -> np.ndarray:
        return law.standardised(_EVERY, np.atleast_2d(centres)[:, None], draws)[:, 0]

    observed = errors_at(model_prices(fit, quotes, draws))
    simulated = law.simulated(draws, np.random.default_rng(0))
    found, replicated = (_Errors(x, law.shocks(x, draws)) for x in (observed, simulated))
    checks, measures = [_tails(fit, found, replicated)], dict[str, float]()
    if fit.errors.kind == "surface":
        checks.append(_size(found.shocks, replicated.shocks))

    later = np.flatnonzero(panel["gap"] == 1)
    if len(later) >= LEAST_VALUES:
        pairs = later, panel["previous"].to_numpy()[later]
        measures["error_autocorrelation"] = autocorrelation(found.errors, *pairs).mean()
        checks.append(
            _persistence(fit, *(autocorrelation(x.shocks, *pairs) for x in (found, replicated)))
        )
    has_spread = (quotes["ask"] > quotes["bid"]).to_numpy()
    if has_spread.sum() >= LEAST_VALUES:
        # A replicated quote takes its spread along.
        low, high = (errors_at(quotes[side].to_numpy()) for side in ("ask", "bid"))
        inside = (
            ((low <= x) & (x <= high))[:, has_spread].mean(axis=1) for x in (observed, simulated)
        )
        checks.append(_inside_spread(fit, *inside))
    if fit.errors.kind == "surface" and quotes.groupby("date")["implied_vol"].std().max() > 0:
        measures["law_share"] = _law_share(quotes, observed.mean(axis=0))
    return checks, measures


def _law(fit: Fit, panel: pd.DataFrame) -> FittedErrors | FittedSurface:
    if fit.errors.kind == "surface":
        return FittedSurface(fit.data.quotes, layout_of(fit.data, fit.steps))
    return FittedErrors.of_panel(fit, panel)


def _tails(fit: Fit, found: _Errors, replicated: _Errors) -> Check:
    advice = "Use errors=zoo.Errors(student_t=True), and look for bad quotes."
    if fit.errors.student_t or fit.errors.kind == "surface":
        advice = "Look for bad quotes in zoo.analysis.pricing_errors, or allow a lower error_df."
    caution = (
        "The pricing errors have a kurtosis of {value:.1f}, more than their model allows, so a few "
        "quotes weigh too much. "
    )
    return tails("error_kurtosis", found.shocks, replicated.shocks, caution + advice)


def _size(found: np.ndarray, replicated: np.ndarray) -> Check:
    """Each date draws its own scale, so all of them can make up for sizes that are wrong."""
    logs, usual = (np.log(np.median(np.abs(x), axis=1)) for x in (found, replicated))
    caution = (
        "The noise in the quotes is {value:.1f} times the size that the model gives, so its "
        "intervals for quotes are unreliable. Some fixed or tightly held size does not suit them: "
        "try another error_level, or wider priors for error_scale and error_spread."
    )
    check = judged("error_shock_scale", logs, usual, _SIZE_MARGIN, caution)
    value, low, high = np.exp(np.array([check.value, check.low, check.high]) - usual.mean())
    return check._replace(value=value, low=low, high=high)


def _persistence(fit: Fit, found: np.ndarray, replicated: np.ndarray) -> Check:
    """Over one step, pooled over the buckets."""
    if persists(fit.errors):
        advice = 'Use errors="surface".' + or_the_preset(fit)
        if fit.errors.kind == "surface":
            advice = "Use fewer strikes of each expiry, or less frequent dates."
        caution = (
            "What the error model leaves of the pricing errors has an autocorrelation of "
            "{value:.2f}, so they do not persist in the way that it says. "
        )
        return judged(
            "shock_autocorrelation", found, replicated, _SHOCK_CARRY_MARGIN, caution + advice
        )
    carry = found.mean()
    caution = (
        "The model takes pricing errors as independent, but they persist, so its intervals can be "
        f"{np.sqrt((1 + carry) / (1 - carry)):.1f} times too narrow. Use "
        f'errors="surface" or errors=zoo.Errors(persistent=True).{or_the_preset(fit)}'
    )
    check = judged("error_autocorrelation", found, replicated, _CARRY_MARGIN, caution)
    return check._replace(low=-1.0)


def _inside_spread(fit: Fit, found: np.ndarray, replicated: np.ndarray) -> Check:
    advice = 'Use errors="surface", whose noise grows with the spread.' + or_the_preset(fit)
    if fit.errors.kind == "surface":
        advice = "Try another law, or a narrower range of days and deltas."
    caution = (
        "The model prices {value:.0%} of the quotes inside their bid-ask spread, where its own "
        f"errors would put {replicated.mean():.0%}. {advice}"
    )
    check = judged("inside_spread", found, replicated, _INSIDE_MARGIN, caution)
    return check._replace(low=max(check.low, 0.0), high=min(check.high, 1.0))


def _law_share(quotes: pd.DataFrame, errors: np.ndarray) -> float:
    """How much of the implied volatilities' variance within dates the law's prices explain."""
    table = pd.DataFrame({"error": errors, "vol": quotes["implied_vol"].to_numpy()})
    squares = ((table - table.groupby(quotes["date"].to_numpy()).transform("mean")) ** 2).sum()
    return float(1 - squares["error"] / squares["vol"])
