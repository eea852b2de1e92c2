"""Out-of-sample prices of new quotes."""

import numpy as np
import pandas as pd
import xarray as xr

from zoo._progress import progress
from zoo.analysis import COVERAGE_LEVELS, column_blocks
from zoo.backend import own_settings
from zoo.data import PREVIOUS, DataError, MarketData
from zoo.forecasting._filter import PER_DRAW, Filter, after_shocks, has_forward_error, spread_shocks
from zoo.results import Fit, Future, implied_vols


@own_settings
def predict(
    idata: xr.DataTree,
    new_data: MarketData,
    *,
    forwards: str = PREVIOUS,
    future: Future = None,
    draws: int = 200,
    random_seed: int | None = 0,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Price the quotes that come after a fit, each without a look at its own date's quotes.

    A price rests on the fit, the asset's prices up to its date, and all the data of earlier
    dates. They move the variance; the parameters keep their posterior. No prediction lies under
    the option's discounted intrinsic value. With surface errors, an interval also takes the width
    of the quote's own bid-ask spread as known.

    Parameters
    ----------
    new_data : MarketData
        It starts where the fit ends, or earlier. If it has not been through `select`, its quotes
        are selected as the fit's were. Its dates may be spaced otherwise.
    forwards : {"previous", "same_day"}
        "previous" applies the last quoted date's basis and rate to the date's spot, and the
        intervals include the error that this has had lately. "same_day" takes each quote's own
        forward and discount factor as known. If those come from put-call parity, they are read off
        the quotes that are predicted, so only the volatility is out of sample.
    future : mapping or "last", optional
        For a model of your own: the later values of its dated vectors, by name. Each is a Series by
        date, one number, or a number for each new date. Parameters that vary need them, and "last"
        keeps those as they last were. The filter learns from any further observation
        that is named here, on the dates that have a value.
    draws : int
        Posterior draws to use. Each gives ten predictions.
    random_seed : int, optional
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    DataFrame
        The quotes after the fit's last date, with the mean `model_price` and the predictive `mean`
        and `median`. `lower50`, `upper50`, `lower95` and `upper95` bound the central predictive
        intervals. The same with `fit_` in front leave out the pricing error. `vol_median`,
        `vol_lower50` and so on predict the quote's `implied_vol`. `forwards` says which kind was
        used, with the values `forward_used` and `discount_used`, and `forward_sd` is the standard
        deviation of the log forward's error.

    Examples
    --------
    >>> table = zoo.predict(idata, data.select(start="2019"))  # doctest: +SKIP
    >>> zoo.analysis.coverage(table)  # doctest: +SKIP
    """
    rng = np.random.default_rng(random_seed)
    drawn = predictive_draws(Fit(idata), new_data, forwards, draws, rng, progressbar, future)
    return prediction_table(*drawn)


def predictive_draws(
    fit: Fit,
    new_data: MarketData,
    forwards: str,
    draws: int,
    rng: np.random.Generator,
    progressbar: bool = False,
    future: Future = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The new quotes, and draws of their model prices and of themselves, as (2, draw, quote)."""
    tracker, out = Filter.for_quotes(fit, new_data, forwards, future), []
    rows = np.arange(tracker.old, len(tracker.data.quotes))
    if not len(rows):
        raise DataError("new_data has no quotes after the fit's last date")
    batches, dates = tracker.batches(draws), len(tracker.data.prices) - tracker.first
    with progress("steps of the filter", len(batches) * dates, progressbar) as advance:
        for p in batches:
            # Apart, so that the number of later dates changes no earlier prediction.
            for_filter, for_errors = rng.spawn(2)
            centre, quoted = drawn = np.empty((2, len(p["v"]), PER_DRAW, len(rows)))
            for day in tracker.run(p, for_filter):
                if len(at := day.rows - tracker.old):
                    centre[:, :, at] = day.centre
                    quoted[:, :, at] = tracker.ahead.draw(
                        day.rows, day.centre, day.last, p, for_errors
                    )
                advance()
            out.append(drawn.reshape(2, -1, len(rows)))
    ahead = tracker.ahead.quotes
    quotes = tracker.data.quotes.assign(
        forwards=forwards,
        forward_used=ahead["forward"],
        forward_sd=ahead.get("forward_sd", 0.0),
        discount_used=ahead["discount"],
    )
    return quotes.iloc[rows].reset_index(drop=True), np.concatenate(out, axis=1)


def prediction_table(quotes: pd.DataFrame, drawn: np.ndarray) -> pd.DataFrame:
    """The table of `predict`, from the results of `predictive_draws`."""
    blocks = column_blocks(len(quotes), 2 * drawn.shape[1])
    return pd.concat([_summarised(quotes.iloc[at], *drawn[:, :, at]) for at in blocks])


def _summarised(quotes: pd.DataFrame, centre: np.ndarray, quoted: np.ndarray) -> pd.DataFrame:
    used = quotes.assign(forward=quotes["forward_used"], discount=quotes["discount_used"])
    # A volatility rises with its price, so it has the same quantiles.
    vols = {f"vol_{name}": implied_vols(used, x) for name, x in _quantiles(quoted).items()}
    if has_forward_error(used):
        centre, quoted = after_shocks(used, np.stack([centre, quoted]), spread_shocks(len(centre)))
    columns = {"model_price": centre.mean(axis=0), "mean": quoted.mean(axis=0)}
    fitted = {f"fit_{name}": x for name, x in _quantiles(centre).items() if name != "median"}
    return quotes.assign(**columns, **_quantiles(quoted), **fitted, **vols)


def _quantiles(draws: np.ndarray) -> dict[str, np.ndarray]:
    ranks = {"median": 0.5}
    for level in COVERAGE_LEVELS:
        ranks |= {f"lower{level}": (1 - level / 100) / 2, f"upper{level}": (1 + level / 100) / 2}
    return dict(zip(ranks, np.quantile(draws, list(ranks.values()), axis=0), strict=True))
