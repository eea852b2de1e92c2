"""Forwards and interest rates implied by put-call parity, C - P = D (F - K)."""

import numpy as np
import pandas as pd

from zoo.data._runs import spread, starts

_PAIRS = 3
_WINDOW = "60D"
# Standard errors of an annual rate: for a chain to stand alone, and for a pool to beat zero.
_PRECISE, _USEFUL = 0.001, 0.005
_PLAUSIBLE = (-0.02, 0.5)
_MOST_DATES = 0.8
_SWING = 0.01  # from date to date, which true rates seldom make
_FRESH = 2  # the mean square of the residuals, in units of the prices' last digit
_LEAST_STRIKES = 5  # for the scatter of closing prices to show their noise


def call_put_pairs(rows: pd.DataFrame) -> pd.DataFrame:
    """``chain``, ``strike``, ``gap`` (C - P) and ``spread`` (of both together; 0 if unknown)."""
    if "price" not in rows:
        rows = rows.iloc[:0].assign(price=0.0)
    # A put follows its call.
    contract = rows["contract"].to_numpy()
    calls = np.flatnonzero(contract[:-1] ^ contract[1:] == 1)
    puts, price = calls + 1, rows["price"].to_numpy()
    width = rows["ask"].to_numpy() - rows["bid"].to_numpy() if "bid" in rows else 0 * price
    columns = {name: rows[name].to_numpy()[calls] for name in ("chain", "strike")}
    columns |= {"gap": price[calls] - price[puts], "spread": (width[calls] + width[puts]).round(10)}
    return pd.DataFrame(columns, copy=False)


def parity_slope(pairs: pd.DataFrame) -> float:
    """How much C - P typically falls for each unit of strike, or NaN if few pairs show it."""
    chain, strike, gap = (pairs[name].to_numpy() for name in ("chain", "strike", "gap"))
    at = np.flatnonzero(chain[1:] == chain[:-1])[:: 1 + len(chain) // 10**5]
    slopes = (gap[at] - gap[at + 1]) / (strike[at + 1] - strike[at])
    return float(np.median(slopes)) if len(slopes) >= 5 else np.nan


def parity_forwards(pairs: pd.DataFrame, discount: pd.Series) -> pd.Series:
    """The median forward of each chain's tightest pairs; among equals, those nearest the money."""
    # Sorting is slow, so only the pairs with one of their chain's least spreads take part.
    firsts, left = starts(pairs["chain"]), pairs["spread"].to_numpy(copy=True)
    for _ in range(_PAIRS):
        left[left == spread(np.minimum.reduceat(left, firsts), firsts, len(left))] = np.inf
    ranked = pairs[np.isinf(left)].assign(distance=lambda x: x["gap"].abs())
    best = ranked.sort_values(["chain", "spread", "distance", "strike"])
    best = best.groupby("chain").head(_PAIRS)
    forwards = best["strike"] + best["gap"] / discount.to_numpy()[best["chain"]]
    return forwards.groupby(best["chain"]).median().reindex(discount.index)


def parity_rates(pairs: pd.DataFrame, chains: pd.DataFrame) -> pd.Series:
    """Each chain's continuously compounded rate, or NaN for all if the quotes do not show it.

    They must on most dates, and steadily. The other dates take the rate of the one before.
    """
    rate = _where_known(pairs, chains)
    daily = rate.groupby(chains["date"]).median()
    has_pairs = chains["date"][chains.index.isin(pairs["chain"].unique())].unique()
    is_steady = not (daily.dropna().diff().abs() > _SWING).mean() > 0.05
    if not (daily[has_pairs].notna().mean() >= _MOST_DATES and is_steady):
        return np.nan * rate
    return rate.fillna(chains["date"].map(daily.ffill().bfill()))


def _where_known(pairs: pd.DataFrame, chains: pd.DataFrame) -> pd.Series:
    """The rate of each chain that determines one.

    Over a month a point of interest moves the slope by under 0.1%, which real spreads swamp. So a
    chain that is not precise alone takes the weighted mean of all chains on its own date and
    recent earlier ones.
    """
    slopes = _slopes(pairs).reindex(chains.index)
    discount = slopes["discount"].where(slopes["discount"] > 0)
    rate = -np.log(discount) / chains["maturity"]
    # The floor keeps the weights within what the running sums below can cancel.
    error = (slopes["error"] / chains["maturity"]).clip(lower=1e-5)
    weight = (error**-2).where(rate.notna())

    terms = pd.DataFrame(
        {"n": weight.notna(), "w": weight, "wr": weight * rate, "wrr": weight * rate**2}
    )
    daily = terms.groupby(chains["date"]).sum()
    sums = daily.assign(days=daily["n"] > 0).rolling(_WINDOW).sum()
    sums = sums.where(sums["n"] > 0).reindex(chains["date"]).set_axis(chains.index)
    pooled = sums["wr"] / sums["w"]
    scatter = (sums["wrr"] - sums["wr"] * pooled) / (sums["n"] - 1).clip(lower=1)
    # Lopsided quotes persist for weeks, so more dates steady the estimate but do not remove its
    # bias. It is credited with the precision of one average date.
    pooled_error = np.sqrt(scatter.clip(lower=1) * sums["days"] / sums["w"])
    # A rate far from zero is worth having even when it is only roughly known. But closing prices
    # that scatter by more than their rounding are stale, which flattens the slope and makes one up.
    is_fresh = bool(pairs["spread"].any() or slopes["misfit"].median() <= _FRESH)
    roughest = 4 * _USEFUL if is_fresh else _USEFUL
    useful = pooled_error < (pooled.abs() / 3).clip(_USEFUL, roughest)
    is_sure = is_fresh | (slopes["count"] >= _LEAST_STRIKES)

    rate = rate.where((error < _PRECISE) & is_sure, pooled.where(useful))
    return rate.where(rate.between(*_PLAUSIBLE))


def _slopes(pairs: pd.DataFrame) -> pd.DataFrame:
    """Each chain's ``discount`` and its standard ``error``."""
    # A few rounded prices can fall on a wrong line exactly, so residuals alone would mislead.
    rounding = _last_digit(pairs["gap"].to_numpy(), starts(pairs["chain"]))
    slopes = _regress(pairs, np.maximum(pairs["spread"].to_numpy() / 2, rounding))
    # Mids that obey parity to many digits come from a model, and their spreads are not noise.
    fine = rounding <= 1e-4
    exact = _regress(pairs[fine], rounding[fine])
    slopes.update(exact[exact["misfit"] <= 1])
    return slopes


@np.errstate(all="ignore")
def _regress(pairs: pd.DataFrame, noise: np.ndarray) -> pd.DataFrame:
    """Weighted least squares of C - P on K, with errors of at least `noise`."""
    firsts, weight = starts(pairs["chain"]), 1 / noise**2
    count = np.diff(firsts, append=len(pairs))

    def total(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(weight * terms, firsts)

    strike, gap = (
        x - np.repeat(total(x) / np.add.reduceat(weight, firsts), count)
        for x in (pairs["strike"].to_numpy(), pairs["gap"].to_numpy())
    )
    leverage = np.where(count >= 3, total(strike**2), np.nan)
    slope = total(strike * gap) / leverage
    misfit = total((gap - np.repeat(slope, count) * strike) ** 2) / np.maximum(count - 2, 1)
    error = np.sqrt(np.maximum(misfit, 1) / leverage)
    fits = {"discount": -slope, "error": error, "misfit": misfit, "count": 1.0 * count}
    return pd.DataFrame(fits, pairs["chain"].to_numpy()[firsts])


def _last_digit(values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """The coarsest power of ten, from 1e-8 to 1, that all values of each chain are multiples of."""
    unit = np.ones(len(firsts))
    for digits in range(8):
        finer = np.logical_or.reduceat(np.abs(values - values.round(digits)) >= 1e-10, firsts)
        if not finer.any():
            break
        unit[finer] = 10.0 ** -(digits + 1)
    return spread(unit, firsts, len(values))
