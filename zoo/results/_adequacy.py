"""Whether a model fits its data: all the posterior predictive checks of a fit."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special, stats

from zoo.backend import Tensor
from zoo.equations import Values
from zoo.equations.dynamics import LAM_SIGMA, Unrecorded
from zoo.equations.observations import (
    ObservedSeries,
    has_option_prices,
    informative,
    layout_of,
    panel_of,
    persists,
    series_in,
)
from zoo.equations.transitions import RETURN_DF, Exact
from zoo.results._errors import FittedErrors, FittedSurface
from zoo.results._prices import draw_function, model_prices
from zoo.results._record import Fit, salvaging

# Posterior predictive checks: a figure of the data, beside its range in data from the model.


DRAWS = 20
"""Of the posterior. A figure is its mean over them."""
LEAST_VALUES = 30
"""With fewer, a series is not checked."""

_DEVIATIONS = 4  # so that all of a right model's checks seldom raise one false alarm
_KURTOSIS_MARGIN = 0.4  # in its log
_REPLICATES, _MOST_VALUES = 400, 400_000


class Check(NamedTuple):
    """One figure, and the range in which it passes."""

    name: str
    value: float
    low: float
    high: float
    caution: str
    """What a failure means, and what to try. A field such as ``{value:.2f}`` takes the value."""

    @property
    def message(self) -> str:
        return re.sub(r"\{value:(.*?)\}", lambda field: format(self.value, field[1]), self.caution)

    @property
    def passes(self) -> bool:
        return self.low <= self.value <= self.high


def judged(
    name: str, found: np.ndarray, replicated: np.ndarray, margin: float, caution: str
) -> Check:
    """The range is never narrower than the `margin`, or long samples would fail on trifles."""
    centre, reach = replicated.mean(), max(_DEVIATIONS * replicated.std(ddof=1), margin)
    return Check(name, float(found.mean()), centre - reach, centre + reach, caution)


def tails(name: str, shocks: np.ndarray, replicated: np.ndarray, caution: str) -> Check:
    """A check that the kurtosis of each row of shocks is not too high."""

    def log_kurtosis(x: np.ndarray) -> np.ndarray:
        squares = x**2
        return np.log(np.mean(squares**2, axis=1) / squares.mean(axis=1) ** 2)

    logs = judged(name, log_kurtosis(shocks), log_kurtosis(replicated), _KURTOSIS_MARGIN, caution)
    return logs._replace(value=np.exp(logs.value), low=1.0, high=np.exp(logs.high))


def autocorrelation(x: np.ndarray, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Of each row, over these pairs of positions."""
    now, before = x[:, later], x[:, earlier]
    return np.sum(now * before, axis=1) / np.sqrt(
        np.sum(now**2, axis=1) * np.sum(before**2, axis=1)
    )


def normal_replicates(size: int) -> np.ndarray:
    """Rows of so many standard normals."""
    count = int(np.clip(_MOST_VALUES // size, DRAWS, _REPLICATES))
    return np.random.default_rng(0).normal(size=(count, size))


def or_the_preset(fit: Fit) -> str:
    """A sentence that points to it, if that could help."""
    could_help = len(fit.data.quotes) and fit.errors.kind != "surface"
    return ' For index options, try zoo.svj(data, preset="market").' * bool(could_help)


# Whether the pricing errors are as their model says.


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


# Whether the shocks of the variance and the returns, and any series' errors, are as the model says.
#
# At any draw from the posterior of a right model, each series is independent and standard normal.


_SCALE_MARGIN, _SERIES_MARGIN = 0.1, 0.3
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
    is_priced = has_option_prices(fit.data)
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
    if has_option_prices(fit.data):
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


def series_errors(kind: type[ObservedSeries], fit: Fit) -> list[Check]:
    date = kind.positions(fit.data)
    earlier = np.flatnonzero(np.diff(date) == 1)
    if len(earlier) < LEAST_VALUES:
        return []
    logs = np.log(kind.values(fit.data).to_numpy())
    log_level = kind.log_level(fit.law, fit.data, len(date))
    errors = _at_draws(fit, lambda v, p: logs - log_level(v[date], p))
    found, replicated = (
        autocorrelation(x, earlier + 1, earlier) for x in (errors, normal_replicates(len(date)))
    )
    caution = (
        f"The model takes the {kind.title}'s errors as independent, but they have an "
        "autocorrelation of {value:.2f}, so its intervals are too narrow. Use less frequent dates, "
        f"or quotes in place of the {kind.title}."
    )
    return [judged(f"{kind.name}_autocorrelation", found, replicated, _SERIES_MARGIN, caution)]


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
        **{f"the {x.title}'s errors": partial(series_errors, x) for x in series_in(fit.data)},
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
