"""How far beyond the maturities of its data a fit can price."""

import numpy as np
import pandas as pd

from zoo.data import DataError
from zoo.equations.observations import VIX_HORIZON
from zoo.inference._record import Fit, one_by_one
from zoo.inference.fitted._prices import implied_vols, price_function

_DRAWS = 40
_SPACING = 1.15  # of the maturities that are tried
_MOST_CHANGE = 1.3  # as a factor on the volatility
_MOST_DRAWS_BEYOND = 0.1


def require_reach(fit: Fit, maturity: float, v: np.ndarray) -> None:
    """Refuse a maturity whose price rests on what no quote shows. `v` has draws of the variance.

    Past the longest maturity in the data, the volatility at the money may lie between today's at
    that maturity and a usual date's, or within 30% of those. That holds if the risk-neutral
    variance reverts to a level that the data have seen. Without reversion it soon fails.
    """
    longest = max(fit.data.quotes["maturity"].to_numpy().max(initial=0), VIX_HORIZON)
    if maturity <= longest:
        return
    years = np.r_[longest, np.exp(np.arange(*np.log([longest, maturity, _SPACING]))), maturity]
    options = pd.DataFrame({"maturity": years, "type": "call"})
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
