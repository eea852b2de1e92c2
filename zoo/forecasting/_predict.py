"""Out-of-sample prices of new quotes."""

import numpy as np
import pandas as pd
import xarray as xr

from zoo._progress import PATIENCE, Progress
from zoo.analysis import COVERAGE_LEVELS, band
from zoo.backend import own_settings
from zoo.data import SAME_DAY, DataError, MarketData
from zoo.forecasting._filter import PER_DRAW, Filter
from zoo.inference import Fit


@own_settings
def predict(
    idata: xr.DataTree,
    new_data: MarketData,
    *,
    forwards: str = SAME_DAY,
    draws: int = 200,
    random_seed: int | None = 0,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Price the quotes that come after a fit, each without a look at its own date's volatility.

    A price rests on the fit, its forward, the asset's prices up to its date, and the quotes and VIX
    of earlier dates. They move the variance; the parameters keep their posterior. No prediction
    lies under the option's discounted intrinsic value. With surface errors, an interval also takes
    the width of the quote's own bid-ask spread as known.

    Parameters
    ----------
    new_data : MarketData
        It starts where the fit ends, or earlier. Select its quotes like those of the fit. Its
        dates may be spaced otherwise.
    forwards : {"same_day", "previous"}
        "same_day" takes each quote's own forward and discount factor. If those come from put-call
        parity, they are read off the quotes that are predicted, so only the volatility is out of
        sample. "previous" applies the last quoted date's basis and rate to the date's spot. The
        intervals then leave out that forward's own error.
    draws : int
        Posterior draws to use. Each gives ten predictions.
    random_seed : int, optional
    progressbar : bool
        Whether to show progress, once the work has taken a few seconds.

    Returns
    -------
    DataFrame
        The quotes after the fit's last date, with the mean `model_price` and the predictive `mean`
        and `median`. `lower50`, `upper50`, `lower95` and `upper95` bound the central predictive
        intervals. The same with `fit_` in front leave out the pricing error. `forwards` says
        which kind was used, and `forward_used` is its value.

    Examples
    --------
    >>> table = zoo.predict(idata, data.select(start="2019"))  # doctest: +SKIP
    >>> zoo.analysis.coverage(table)  # doctest: +SKIP
    """
    rng = np.random.default_rng(random_seed)
    drawn = predictive_draws(Fit(idata), new_data, forwards, draws, rng, progressbar)
    return prediction_table(*drawn)


def predictive_draws(
    fit: Fit,
    new_data: MarketData,
    forwards: str,
    draws: int,
    rng: np.random.Generator,
    progressbar: bool = False,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The new quotes, and draws of their model prices and of themselves, as (2, draw, quote)."""
    tracker, out = Filter.for_quotes(fit, new_data, forwards), []
    rows = np.arange(tracker.old, len(tracker.data.quotes))
    if not len(rows):
        raise DataError("new_data has no quotes after the fit's last date")
    batches, dates = tracker.batches(draws), len(tracker.data.prices) - tracker.first
    progress = Progress(len(batches) * dates, "steps of the filter", progressbar, PATIENCE)
    for p in batches:
        # Apart, so that the number of later dates changes no earlier prediction.
        for_filter, for_errors = rng.spawn(2)
        centre, quoted = drawn = np.empty((2, len(p["v"]), PER_DRAW, len(rows)))
        for day in tracker.run(p, for_filter):
            if len(at := day.rows - tracker.old):
                centre[:, :, at] = day.centre
                quoted[:, :, at] = tracker.ahead.draw(day.rows, day.centre, day.last, p, for_errors)
            progress.advance()
        out.append(drawn.reshape(2, -1, len(rows)))
    quotes = tracker.data.quotes.assign(
        forwards=forwards, forward_used=tracker.ahead.quotes["forward"]
    )
    return quotes.iloc[rows].reset_index(drop=True), np.concatenate(out, axis=1)


def prediction_table(quotes: pd.DataFrame, drawn: np.ndarray) -> pd.DataFrame:
    """The table of `predict`, from the results of `predictive_draws`."""
    centre, quoted = drawn
    columns = {"model_price": centre.mean(axis=0), "mean": quoted.mean(axis=0)}
    columns["median"] = np.median(quoted, axis=0)
    for prefix, values in {"": quoted, "fit_": centre}.items():
        for level in COVERAGE_LEVELS:
            ends = band(values, level / 100)
            columns |= {f"{prefix}{end}{level}": ends[end] for end in ("lower", "upper")}
    return quotes.assign(**columns)
