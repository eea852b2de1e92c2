"""A fit's implied volatilities, and how well they match the quotes."""

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from zoo._process import warn
from zoo.analysis._statistics import band, column_blocks
from zoo.data import MarketData
from zoo.equations.dynamics import Unrecorded
from zoo.equations.observations import black_prices, model_of, panel_of
from zoo.results import (
    Draw,
    Fit,
    FitWarning,
    implied_vols,
    mean_prices,
    model_prices,
    require_reach,
)

# The model's implied volatilities on one date.


type Date = str | datetime.date

_SURFACE_DRAWS = 100


def fitted_quotes(fit: Fit) -> pd.DataFrame:
    """The fit's quotes, of which there must be some."""
    if fit.data.quotes.empty:
        raise ValueError("This fit has no option quotes.")
    return fit.data.quotes


def smile(
    idata: xr.DataTree,
    date: Date,
    prob: float = 0.9,
    *,
    days: Sequence[float] | None = None,
    with_error: bool = False,
    draws: int = 400,
) -> pd.DataFrame:
    """The posterior of the model's implied volatility on any date of the fit.

    Parameters
    ----------
    prob : float
        The probability of the interval from `lower` to `upper`, around the `median`.
    days : sequence, optional
        Calendar days to expiry, priced on a forward equal to the spot. The default is the date's
        quoted expiries, or else 30 and 90 days.
    with_error : bool
        Add the pricing error, for a band that should hold the quotes in the long run. Errors that
        persist can stay outside it for months.

    Returns
    -------
    DataFrame
        41 strikes for each expiry, with decimal volatilities. The band is that of the dynamics' own
        prices. `fitted_vol` adds to its median what surface errors have found of the quotes.

    Examples
    --------
    >>> zoo.analysis.smile(idata, "2021-06-01").groupby("expiry")["median"].min()  # doctest: +SKIP
    """
    fit = Fit(idata)
    sample, date = fit.draws(draws), _checked(fit, date)
    quoted = fit.data.quotes[fit.data.quotes["date"] == date]
    if days is not None or quoted.empty:
        chains = _at_the_money(fit, date, (30, 90) if days is None else days)
        vol = implied_vols(chains, model_prices(fit, chains, fit.draws(10))).mean(axis=0)
        chains = chains.assign(implied_vol=vol)
        reach = np.exp(vol * np.sqrt(chains["maturity"]))
        quoted = pd.concat([chains.assign(strike=chains["forward"] * reach**x) for x in (-1.5, 1)])
    grids = []
    for _, group in quoted.groupby("expiry"):
        k = np.log(group["strike"] / group["forward"])
        margin = 0.3 * (group["implied_vol"] * np.sqrt(group["maturity"])).median()
        grid = group[["date", "expiry", "maturity", "forward", "discount"]].iloc[[0] * 41]
        k = np.linspace(k.min() - margin, k.max() + margin, len(grid))
        grids.append(
            grid.assign(strike=grid["forward"] * np.exp(k), type=np.where(k < 0, "put", "call"))
        )
    options = pd.concat(grids, ignore_index=True)
    options = options.assign(**band(vol_draws(fit, options, sample, with_error), prob))
    return options.assign(**_with_surface(fit, options, options["median"].to_numpy(), sample))


def term_structure(
    idata: xr.DataTree,
    date: Date,
    prob: float = 0.9,
    *,
    days: Sequence[float] = (7, 14, 21, 30, 45, 60, 90, 120, 150, 180),
    draws: int = 400,
) -> pd.DataFrame:
    """The posterior of the at-the-money-forward implied volatility, by calendar days to expiry.

    The columns are those of `smile`.

    Examples
    --------
    >>> zoo.analysis.term_structure(idata, "2021-06-01").loc[30, "median"]  # doctest: +SKIP
    """
    fit = Fit(idata)
    options = _at_the_money(fit, _checked(fit, date), days)
    found = band(vol_draws(fit, options, sample := fit.draws(draws), with_error=False), prob)
    found |= _with_surface(fit, options, found["median"], sample)
    return pd.DataFrame(found, pd.Index(days, name="days"))


def _with_surface(
    fit: Fit, options: pd.DataFrame, vols: np.ndarray, draws: Draw, centre: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The column `fitted_vol`: the dynamics' `vols`, with the errors that the options may expect.

    `centre` has the mean prices of the fit's own quotes, if they are to hand.
    """
    if fit.data.quotes.empty or not model_of(fit.errors).bends_smiles:
        return {"fitted_vol": vols}
    try:
        errors = fit.error_model
    except Unrecorded as reason:
        warn(f"The fitted surface is left out. {reason}", FitWarning)
        return {"fitted_vol": np.full(len(vols), np.nan)}
    if centre is None:
        centre = mean_prices(fit, fit.data.quotes, fit.draws(_SURFACE_DRAWS))
    p = {name: np.median(x, axis=0)[None] for name, x in draws.items()}
    expected = errors.fitted_errors(options, centre, p)
    return {"fitted_vol": errors.vols_at(options, black_prices(options, vols), vols, expected)}


def _checked(fit: Fit, date: Date) -> pd.Timestamp:
    dates, stamp = fit.data.prices.index, pd.Timestamp(date)
    if stamp not in dates:
        nearest = dates[abs(dates - stamp).argmin()]
        raise ValueError(f"The fit has no date {date}. The nearest is {nearest:%Y-%m-%d}.")
    return stamp


def _at_the_money(fit: Fit, date: pd.Timestamp, days: Sequence[float]) -> pd.DataFrame:
    if not len(days) or not min(days) > 0:
        raise ValueError("days must be positive numbers of calendar days")
    require_reach(
        fit, max(days) / 365, date, fit.draws(100)["v"][:, fit.data.prices.index.get_loc(date)]
    )
    spot, expiry = fit.data.prices[date], date + pd.to_timedelta(list(days), unit="D")
    terms = {"date": date, "expiry": expiry, "maturity": np.divide(days, 365), "discount": 1.0}
    return pd.DataFrame(terms | {"forward": spot, "strike": spot, "type": "call"})


def vol_draws(
    fit: Fit, options: pd.DataFrame, draws: dict[str, np.ndarray], with_error: bool
) -> np.ndarray:
    """Implied volatilities as (draw, option), with or without a draw of the pricing error."""
    # All are priced together, so that they share any mesh. Volatilities then replace the prices.
    table = model_prices(fit, options, draws)
    if with_error:
        fitted_quotes(fit)
    for block in column_blocks(len(options), len(table)):
        some, price = options.iloc[block], table[:, block]
        vols = implied_vols(some, price)
        table[:, block] = (
            fit.error_model.noisy_vols(some, price, vols, draws) if with_error else vols
        )
    return table


# How well a fit matches a panel of quotes.


def pricing_errors(idata: xr.DataTree, *, draws: int = 200) -> pd.DataFrame:
    """The fitted quotes, with the model's view of each.

    Adds `model_price` (the posterior mean over `draws` draws), its implied volatility `model_vol`,
    and `error`: the quote's implied volatility minus the model's, as a decimal. `fitted_vol` adds
    the surface that the errors have fitted to the quotes so far, and `residual` is what is then
    left. Only surface errors have one. It has seen the quote itself, so it is no prediction.

    Examples
    --------
    >>> zoo.analysis.pricing_errors(idata).groupby("type")["error"].std()  # doctest: +SKIP
    """
    fit = Fit(idata)
    quotes = fitted_quotes(fit)
    price = mean_prices(fit, quotes, sample := fit.draws(draws))
    vol = implied_vols(quotes, price)
    table = quotes.assign(model_price=price, model_vol=vol, error=quotes["implied_vol"] - vol)
    table = table.assign(**_with_surface(fit, quotes, vol, sample, price))
    return table.assign(residual=table["implied_vol"] - table["fitted_vol"])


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
    if with_error:
        fitted_quotes(fit)

    def judged(some: pd.DataFrame) -> pd.DataFrame:
        price, quoted = model_prices(fit, some, sample), some["implied_vol"].to_numpy()
        vols = implied_vols(some, price)
        bands = band(
            fit.error_model.noisy_vols(some, price, vols, sample) if with_error else vols, prob
        )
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
