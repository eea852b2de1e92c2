"""Yang's (2004) second step: risk premia and next-day prices from rolling fits to returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import optimize, stats

from zoo import pricing
from zoo.analysis._statistics import standard_error
from zoo.data import MEANINGS, PREVIOUS, DataError, MarketData, quotes_ahead, require_market, spots
from zoo.equations.observations import option_terms
from zoo.models import Heston

_FITTED = ["kappa", "theta", "sigma", "rho", "variance"]
_BOUNDS = {"lam": (-20.0, 200.0), "variance": (1e-4, 25.0)}  # the first is for kappa + lam
_BLACK = "Black-Scholes"


@dataclass(frozen=True, kw_only=True)
class TwoStep:
    """The result of `two_step`."""

    premia: pd.DataFrame
    """By date: `lam_alone`, at the `variance` from returns; `lam_joint` and `variance_joint`; and
    the `black_scholes` variance. What runs to a bound is not determined, and is NaN."""
    tests: pd.DataFrame
    """For each premium: the `dates` that determine it; its `mean`, `median`, `sd` and
    `autocorrelation`; the paper's t and Wilcoxon tests of zero, which take dates as independent;
    and `newey_west_p_value`, that of a t test which does not."""
    prices: pd.DataFrame
    """The quotes that were priced, with their `bucket`, once for each `basis`; the
    `forward_used`; and a column of prices for each model."""
    errors: pd.DataFrame
    """MAE, RMSE and mean percentage error by bucket, with a column for each basis and model."""
    forwards: str
    """The kind of forward that the next date was priced on."""

    def __repr__(self) -> str:
        tests, errors = self.tests.round(3).to_string(), self.errors.round(2).to_string()
        return f"{tests}\n\nPriced on {MEANINGS[self.forwards]}:\n{errors}"


def two_step(
    estimates: pd.DataFrame,
    data: MarketData,
    *,
    premia: Sequence[float] = (0.0,),
    edges: Sequence[float] = (0.9, 0.97, 0.99, 1.01, 1.03, 1.1),
    nearest_calls: bool = False,
    forwards: str = PREVIOUS,
) -> TwoStep:
    """Back out each date's volatility risk premium from its quotes, and price the next date's.

    All that is backed out minimises the date's sum of squared errors in price.

    Parameters
    ----------
    estimates : DataFrame
        From `zoo.rolling`, for Heston's model on the returns alone.
    data : MarketData
        With quotes, and with prices on the same dates as those returns.
    premia : sequence of float
        Annual values of `lam` at which to back out the variance alone.
    edges : sequence of float
        Of the buckets, in spot over strike. Quotes outside them are not used.
    nearest_calls : bool
        Use only the calls of each date's first expiry, as the paper does.
    forwards : {"previous", "same_day"}
        Those on which the next date is priced, as for `zoo.predict`.

    Returns
    -------
    TwoStep
        With the tables `premia`, `tests`, `prices` and `errors`. The basis "all" backs out from
        all the previous date's quotes, and "bucket" from those in the priced quote's own bucket.
        Where the premium and variance are not determined together, their model takes no premium.

    Examples
    --------
    >>> estimates = zoo.rolling(zoo.heston, zoo.read_market(data.prices))  # doctest: +SKIP
    >>> zoo.analysis.two_step(estimates, data).errors.loc["RMSE"]  # doctest: +SKIP
    """
    columns = set(getattr(estimates, "columns", ()))
    models = set(estimates["model"].dropna()) if columns >= {*_FITTED, "model"} else set()
    if models != {Heston.title} or "lam" in columns:
        raise ValueError("estimates must come from zoo.rolling, for zoo.heston on returns alone")
    quotes, fixed = _bucketed(data, edges, nearest_calls), list(dict.fromkeys(map(float, premia)))
    ahead = quotes_ahead(data, forwards).reset_index(drop=True)
    by_date = dict(iter(quotes.groupby("date")))
    # A row of the estimates rests on the data to the date before its own.
    dates = data.prices.index.union(estimates.index).union(estimates["fitted_to"].unique())
    known = dates.to_series().shift()

    implied, priced = {}, []
    for date, fitted in estimates[_FITTED].dropna().iterrows():
        if (before := by_date.get(known[date])) is None:
            continue
        states = _back_out(before, fitted, fixed)
        neutral = states.get(_label(0)) or _solve(before, {**fitted, "lam": 0.0}, ["variance"])
        alone = _solve(before, {**fitted, "lam": 0.0}, ["lam"])
        joint = _solve(before, neutral, ["lam", "variance"])
        states |= {"lam implied": alone, "both implied": neutral if joint["bound"] else joint}
        implied[known[date]] = {
            "variance": fitted["variance"],
            "lam_alone": np.nan if alone["bound"] else alone["lam"],
            "lam_joint": np.nan if joint["bound"] else joint["lam"],
            "variance_joint": np.nan if joint["bound"] else joint["variance"],
            "black_scholes": states[_BLACK]["variance"],
        }
        if (today := by_date.get(date)) is not None:
            priced.append(_priced(today, ahead, states).assign(basis="all"))
            for bucket, own in today.groupby("bucket", observed=True):
                if len(alike := before[before["bucket"] == bucket]):
                    own_states = _back_out(alike, fitted, fixed)
                    priced.append(_priced(own, ahead, own_states).assign(basis="bucket"))
    if not priced:
        raise DataError("No date of the estimates has quotes, and quotes on the date before it")
    table = pd.DataFrame.from_dict(implied, orient="index").rename_axis("date")
    prices = pd.concat(priced).sort_values(["basis", "date"], kind="stable", ignore_index=True)
    tests = pd.DataFrame(
        {name: _tests(table[name].dropna()) for name in ("lam_alone", "lam_joint")}
    ).T
    errors = _errors(prices, list(states))
    return TwoStep(premia=table, tests=tests, prices=prices, errors=errors, forwards=forwards)


def _bucketed(data: MarketData, edges: Sequence[float], nearest_calls: bool) -> pd.DataFrame:
    require_market(data)
    if len(edges) < 2 or not all(0 <= low < high for low, high in pairwise(edges)):
        raise ValueError(f"edges must be two or more increasing numbers, not {edges!r}")
    quotes = data.quotes.reset_index(drop=True)
    if nearest_calls:
        first = quotes.groupby("date")["expiry"].transform("min")
        quotes = quotes[(quotes["expiry"] == first) & (quotes["type"] == "call")]
    moneyness = spots(data, quotes) / quotes["strike"]
    labels = [f"{low:g}-{high:g}" for low, high in pairwise(edges)]
    bucket = pd.cut(moneyness, list(edges), right=False, labels=labels)
    return quotes.assign(bucket=bucket).dropna(subset="bucket")


type State = Mapping[str, float]
"""Heston's parameters with `lam` and the `variance`, or for Black-Scholes the last alone."""


def _price(terms: np.ndarray, call: np.ndarray, x: State) -> np.ndarray:
    forward, strike, maturity, discount = terms
    if "lam" not in x:
        return pricing.black(forward, strike, maturity, np.sqrt(x["variance"]), discount, call)
    speed = x["kappa"] + x["lam"] or 1e-12
    risk_neutral = speed, x["kappa"] * x["theta"] / speed, x["sigma"], x["rho"]
    return pricing.heston(forward, strike, maturity, x["variance"], *risk_neutral, discount, call)


def _solve(quotes: pd.DataFrame, state: State, free: list[str]) -> State:
    """The state with the `free` values that fit the quotes best."""
    terms, call = option_terms(quotes), (quotes["type"] == "call").to_numpy()
    quoted, bounds = quotes["price"].to_numpy(), np.transpose([_BOUNDS[name] for name in free])
    if "lam" in free:
        bounds[:, 0] -= state["kappa"]

    def misfit(x: np.ndarray) -> np.ndarray:
        return _price(terms, call, {**state, **dict(zip(free, x, strict=True))}) - quoted

    usual = {"lam": 0.0, "variance": quotes["implied_vol"].median() ** 2}
    start = np.clip([usual[name] for name in free], *bounds)
    found = optimize.least_squares(misfit, start, bounds=bounds, x_scale="jac", diff_step=1e-6)
    at_bound = np.isclose(found.x, bounds, rtol=1e-3).any()
    return {**state, **dict(zip(free, found.x, strict=True)), "bound": at_bound}


def _label(premium: float) -> str:
    return f"lam = {premium:g}"


def _back_out(quotes: pd.DataFrame, fitted: pd.Series, premia: list[float]) -> dict[str, State]:
    """The variance under Black-Scholes, and under Heston at each premium."""
    starts: dict[str, State] = {_BLACK: {}} | {_label(x): {**fitted, "lam": x} for x in premia}
    return {name: _solve(quotes, state, ["variance"]) for name, state in starts.items()}


def _priced(quotes: pd.DataFrame, ahead: pd.DataFrame, states: dict[str, State]) -> pd.DataFrame:
    terms, call = option_terms(ahead.loc[quotes.index]), (quotes["type"] == "call").to_numpy()
    prices = {name: _price(terms, call, state) for name, state in states.items()}
    return quotes.assign(forward_used=terms[0], **prices)


def _tests(premium: pd.Series) -> dict[str, float]:
    row = {
        "dates": len(premium),
        "mean": premium.mean(),
        "median": premium.median(),
        "sd": premium.std(),
    }
    if len(premium) < 4 or not row["sd"] > 0:
        return row
    t = stats.ttest_1samp(premium, 0.0)
    row |= {"autocorrelation": premium.autocorr(), "t": t.statistic, "t_p_value": t.pvalue}
    row["wilcoxon_p_value"] = stats.wilcoxon(premium).pvalue
    robust = abs(row["mean"]) / standard_error(premium)
    return row | {"newey_west_p_value": 2 * stats.t.sf(robust, len(premium) - 1)}


def _errors(prices: pd.DataFrame, models: list[str]) -> pd.DataFrame:
    """Table 5."""
    both = pd.concat([prices, prices.assign(bucket="all")], ignore_index=True)
    order = pd.CategoricalDtype([*prices["bucket"].cat.categories, "all"])
    miss = both[models].sub(both["price"], axis=0)
    keys = [both["basis"], both["bucket"].astype(order)]
    measures = {
        "MAE": miss.abs().groupby(keys).mean(),
        "RMSE": (miss**2).groupby(keys).mean() ** 0.5,
        "MPE": (100 * miss.div(both["price"], axis=0)).groupby(keys).mean(),
    }
    counts = both.groupby(keys).size()
    parts = {
        basis: pd.concat(
            {name: x.assign(quotes=counts).loc[basis] for name, x in measures.items()},
            names=["measure"],
        ).dropna(axis=1, how="all")
        for basis in both["basis"].unique()
    }
    return pd.concat(parts, axis=1, names=["basis", "model"])
