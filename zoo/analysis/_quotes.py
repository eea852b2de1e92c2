"""How well a fit matches a panel of quotes."""

import numpy as np
import pandas as pd
import xarray as xr

from zoo.analysis._bands import band, column_blocks
from zoo.analysis._smiles import ErrorDraws, fitted_quotes, vol_draws
from zoo.data import MarketData
from zoo.equations.observations import panel_of
from zoo.inference import Fit, implied_vols, mean_prices, model_prices


def pricing_errors(idata: xr.DataTree, *, draws: int = 200) -> pd.DataFrame:
    """The fitted quotes, with the model's view of each.

    Adds `model_price` (the posterior mean over `draws` draws), its implied volatility `model_vol`,
    and `error`: the quote's implied volatility minus the model's, as a decimal.

    Examples
    --------
    >>> zoo.analysis.pricing_errors(idata).groupby("type")["error"].std()  # doctest: +SKIP
    """
    fit = Fit(idata)
    quotes = fitted_quotes(fit)
    price = mean_prices(fit, quotes, fit.draws(draws))
    vol = implied_vols(quotes, price)
    return quotes.assign(model_price=price, model_vol=vol, error=quotes["implied_vol"] - vol)


def bucket_fit(
    idata: xr.DataTree,
    data: MarketData | None = None,
    prob: float = 0.9,
    *,
    with_error: bool = False,
    draws: int = 400,
) -> pd.DataFrame:
    """Implied volatilities against their posterior bands, by the error model's buckets.

    This is Table 5 of Lamoureux and Paseka. `data` gives other quotes to judge than the fitted
    ones, on the fit's dates. `with_error` is as for `smile`.

    Returns
    -------
    DataFrame
        The number of `quotes`, the `rmse` of the posterior mean and the mean `band_width` as
        decimal volatilities, and the counts of quotes `above` and `below` their bands.

    Examples
    --------
    >>> zoo.analysis.bucket_fit(idata)["rmse"].idxmax()  # doctest: +SKIP
    """
    fit = Fit(idata)
    quotes = fitted_quotes(fit) if data is None else data.quotes
    if quotes.empty or not quotes["date"].isin(fit.data.prices.index).all():
        raise ValueError("data must have quotes, and only on dates of the fit")
    sample = fit.draws(draws)
    errors = ErrorDraws(fit, sample) if with_error else None

    def judged(some: pd.DataFrame) -> pd.DataFrame:
        price, quoted = model_prices(fit, some, sample), some["implied_vol"].to_numpy()
        vols = implied_vols(some, price)
        bands = band(errors.added(some, price, vols) if errors else vols, prob)
        columns = {
            "square": (quoted - vols.mean(axis=0)) ** 2,
            "width": bands["upper"] - bands["lower"],
            "above": quoted > bands["upper"],
            "below": quoted < bands["lower"],
        }
        return pd.DataFrame(columns)

    parts = [judged(quotes.iloc[block]) for block in column_blocks(len(quotes), len(sample["v"]))]
    buckets = panel_of(fit.errors, data or fit.data)["bucket"]
    groups = pd.concat(parts, ignore_index=True).groupby(buckets)
    sizes = {"quotes": groups.size(), "rmse": np.sqrt(groups["square"].mean())}
    table = pd.DataFrame(sizes | {"band_width": groups["width"].mean()})
    return table.join(groups[["above", "below"]].sum())


def smile_slopes(idata: xr.DataTree, prob: float = 0.8, *, draws: int = 400) -> pd.DataFrame:
    """The smile's slope in the market and in the model, as in Table 6 of Lamoureux and Paseka.

    A slope is the implied volatility at an expiry's lowest quoted strike minus that at its highest.
    Dates fall into quartiles by the market's slope at their first expiry, flattest first.

    Returns
    -------
    DataFrame
        By `quartile` and `expiry` (1 is the first): the number of `dates`, the mean slope in the
        `market`, and the `lower`, `median` and `upper` posterior quantiles of the model's.

    Examples
    --------
    >>> zoo.analysis.smile_slopes(idata).loc[4]  # doctest: +SKIP
    """
    fit = Fit(idata)
    quotes = fitted_quotes(fit)
    ends = quotes.groupby(["date", "expiry"])["strike"].agg(["idxmin", "idxmax"]).reset_index()
    ends = ends[ends["idxmin"] != ends["idxmax"]].reset_index(drop=True)
    if ends["date"].nunique() < 4:
        raise ValueError("Slopes need four dates or more with two strikes on one expiry")
    low, high = (quotes.loc[ends[x]].reset_index(drop=True) for x in ("idxmin", "idxmax"))
    market, sample = low["implied_vol"] - high["implied_vol"], fit.draws(draws)
    first = market.groupby(ends["date"]).first().rank(method="first")
    quartile = ends["date"].map(pd.qcut(first, 4, labels=False) + 1).rename("quartile")
    groups = market.groupby([quartile, (ends.groupby("date").cumcount() + 1).rename("expiry")])
    group, dates = groups.ngroup().to_numpy(), groups.size()
    totals = np.zeros((len(dates), len(sample["v"])))
    for block in column_blocks(len(ends), 2 * len(sample["v"])):
        both = pd.concat([low.iloc[block], high.iloc[block]], ignore_index=True)
        at_low, at_high = np.split(vol_draws(fit, both, sample, with_error=False), 2, axis=1)
        np.add.at(totals, group[block], (at_low - at_high).T)
    model = band(totals.T / dates.to_numpy(), prob)
    return pd.DataFrame({"dates": dates, "market": groups.mean(), **model})
