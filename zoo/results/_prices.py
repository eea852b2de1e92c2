"""A fitted model's prices for any table of options."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from zoo.backend import Tensor, own_settings
from zoo.data import DataError
from zoo.equations import Values
from zoo.equations.dynamics import Dynamics
from zoo.equations.observations import (
    centre_of_quotes,
    implied_vols,
    price_graph,
)
from zoo.results._record import Fit, draw_function, one_by_one


def price_function(
    fit: Fit,
    options: pd.DataFrame,
    date: np.ndarray,
    dynamics: Dynamics | None = None,
    movable: bool = False,
    as_quoted: bool = True,
) -> Callable[..., np.ndarray]:
    """From a draw to where the model centres each option's quote, at the variance ``v[date]``.

    `law` stands in for the fit's own. If `movable`, the function also takes a change in the log of
    the forwards. Unless `as_quoted`, it is the law's price, without any regression of the quotes.
    """
    used = dynamics or fit.dynamics
    if missing := [x.name for x in used.parameters if x.name not in fit.names]:
        raise ValueError(f"A fit to returns alone cannot price options: it lacks {missing[0]}.")
    price, varying = price_graph(used, fit.data, options, date), fit.dated.by_date
    if varying:
        fit.dated.require(varying, own := fit.dated.dates.get_indexer(options["date"]))

    def graph(v: Tensor, p: Values, *move: Tensor) -> list[Tensor]:
        p = Values(**vars(p) | {name: getattr(p, name)[own] for name in varying})
        found = price(v, p, *move)
        return [centre_of_quotes(fit.errors, found, p) if as_quoted else found]

    function = draw_function(fit, graph, *[pt.dscalar()] * movable)
    return lambda *arguments: function(*arguments)[0]


@own_settings
def model_prices(
    fit: Fit,
    options: pd.DataFrame,
    draws: Mapping[str, np.ndarray],
    dynamics: Dynamics | None = None,
) -> np.ndarray:
    """`price_function` for options on the fit's dates, as (draw, option)."""
    return np.array(list(_each_draw_s_prices(fit, options, draws, dynamics)))


@own_settings
def mean_prices(fit: Fit, options: pd.DataFrame, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The mean of `model_prices` over the draws, without holding them all."""
    total, count = np.zeros(len(options)), 0
    for prices in _each_draw_s_prices(fit, options, draws):
        total += prices
        count += 1
    return total / count


def _each_draw_s_prices(
    fit: Fit,
    options: pd.DataFrame,
    draws: Mapping[str, np.ndarray],
    dynamics: Dynamics | None = None,
) -> Iterator[np.ndarray]:
    price = price_function(
        fit, options, fit.data.prices.index.get_indexer(options["date"]), dynamics
    )
    return map(price, one_by_one(draws))


# How far beyond the maturities of its data a fit can price.


_DRAWS = 40
_SPACING = 1.15  # of the maturities that are tried
_MOST_CHANGE = 1.3  # as a factor on the volatility
_MOST_DRAWS_BEYOND = 0.1


_MONTH = 30 / 365  # any fit reaches this far


def require_reach(fit: Fit, maturity: float, date: pd.Timestamp, v: np.ndarray) -> None:
    """Refuse a maturity whose price rests on what no quote shows. `v` has draws for the date.

    Past the longest maturity in the data, the volatility at the money may lie between today's at
    that maturity and a usual date's, or within 30% of those. That holds if the risk-neutral
    variance reverts to a level that the data have seen. Without reversion it soon fails.
    """
    longest = max(fit.data.quotes["maturity"].to_numpy().max(initial=0), _MONTH)
    if maturity <= longest:
        return
    years = np.r_[longest, np.exp(np.arange(*np.log([longest, maturity, _SPACING]))), maturity]
    options = pd.DataFrame({"maturity": years, "type": "call", "date": date})
    options = options.assign(forward=1.0, strike=1.0, discount=1.0)
    price = price_function(fit, options, np.arange(len(years)).clip(max=1), as_quoted=False)
    draws = fit.draws(_DRAWS)
    today = v[np.linspace(0, len(v) - 1, len(draws["v"])).astype(int)]
    draws["v"] = np.stack([np.median(draws["v"], axis=1), today], axis=1)
    # A variance that has exploded gives no price, or the price of the asset itself.
    prices = np.fmin([price(p) for p in one_by_one(draws)], 1 - 1e-6)
    vols = implied_vols(options, prices)
    seen, later = vols[:, :2], vols[:, 1:]
    low, high = seen.min(axis=1) / _MOST_CHANGE, seen.max(axis=1) * _MOST_CHANGE
    is_within = (low[:, None] <= later) & (later <= high[:, None])
    is_refused = np.mean(~is_within, axis=0) > _MOST_DRAWS_BEYOND
    if is_refused[1:].any():
        reach, far = years[1:][is_refused[1:].argmax()], np.median(later[:, -1])
        raise DataError(
            f"This fit can price up to about {365 * reach:.0f} days, and not {365 * maturity:.0f}. "
            f"Its data reach {365 * longest:.0f} days, and do not show where the volatility "
            f"settles: it would go from {np.median(later[:, 0]):.0%} there to about {far:.0%}. "
            f"Fit longer options too, with select(days=(7, {365 * maturity:.0f})) on the market "
            "as it was read."
        )
