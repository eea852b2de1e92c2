"""Forwards and interest rates implied by put-call parity, C - P = D (F - K).

A chain is the quotes of one date and expiry.
"""

import numpy as np
import pandas as pd

_PAIRS = 3
_WINDOW = "60D"
# Standard errors of an annual rate: for a chain to stand alone, and for a pool to beat zero.
_PRECISE, _USEFUL = 0.001, 0.005
_PLAUSIBLE = (-0.02, 0.5)


def call_put_pairs(rows: pd.DataFrame) -> pd.DataFrame:
    """``chain``, ``strike``, ``gap`` (C - P) and ``spread`` (of both together; 0 if unknown)."""
    if "price" not in rows:
        rows = rows.iloc[:0].assign(price=0.0)
    # A put follows its call.
    contract = rows["contract"].to_numpy()
    calls = np.flatnonzero((np.diff(contract) == 1) & (contract[:-1] % 2 == 0))
    price = rows["price"].to_numpy()
    spread = (rows["ask"] - rows["bid"]).to_numpy() if "bid" in rows else 0 * price
    return pd.DataFrame(
        {name: rows[name].to_numpy()[calls] for name in ("chain", "strike")}
        | {"gap": price[calls] - price[calls + 1]}
        | {"spread": (spread[calls] + spread[calls + 1]).round(10)}
    )


def parity_slope(pairs: pd.DataFrame) -> float:
    """How much C - P typically falls for each unit of strike, or NaN if few pairs show it."""
    chain, strike, gap = (np.diff(pairs[name]) for name in ("chain", "strike", "gap"))
    slopes = -gap[chain == 0] / strike[chain == 0]
    return float(np.median(slopes)) if len(slopes) >= 5 else np.nan


def parity_forwards(pairs: pd.DataFrame, discount: pd.Series) -> pd.Series:
    """The median forward of each chain's tightest pairs; among equals, those nearest the money."""
    ranked = pairs.assign(distance=pairs["gap"].abs())
    best = ranked.sort_values(["chain", "spread", "distance", "strike"])
    best = best.groupby("chain").head(_PAIRS)
    forwards = best["strike"] + best["gap"] / discount.to_numpy()[best["chain"]]
    return forwards.groupby(best["chain"]).median().reindex(discount.index)


def parity_rates(pairs: pd.DataFrame, chains: pd.DataFrame) -> pd.Series:
    """Each chain's continuously compounded rate, or NaN where the quotes do not determine it.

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
    # A rate far from zero is worth having even when it is only roughly known.
    useful = pooled_error < (pooled.abs() / 3).clip(_USEFUL, 4 * _USEFUL)

    rate = rate.where(error < _PRECISE, pooled.where(useful))
    return rate.where(rate.between(*_PLAUSIBLE))


def _slopes(pairs: pd.DataFrame) -> pd.DataFrame:
    """Each chain's ``discount`` and its standard ``error``."""
    # A few rounded prices can fall on a wrong line exactly, so residuals alone would mislead.
    rounding = _last_digit(pairs["gap"]).groupby(pairs["chain"]).transform("min")
    slopes = _regress(pairs, np.maximum(pairs["spread"] / 2, rounding))
    # Mids that obey parity to many digits come from a model, and their spreads are not noise.
    fine = rounding <= 1e-4
    exact = _regress(pairs[fine], rounding[fine])
    slopes.update(exact[exact["misfit"] <= 1])
    return slopes


def _regress(pairs: pd.DataFrame, noise: pd.Series) -> pd.DataFrame:
    """Weighted least squares of C - P on K, with errors of at least `noise`."""
    chain, weight = pairs["chain"], noise**-2.0

    def total(values: pd.Series) -> pd.Series:
        return values.groupby(chain).sum()

    def centred(values: pd.Series) -> pd.Series:
        return values - chain.map(total(weight * values) / total(weight))

    strike, gap = centred(pairs["strike"]), centred(pairs["gap"])
    count = chain.groupby(chain).size()
    leverage = total(weight * strike**2).where(count >= 3)
    slope = total(weight * strike * gap) / leverage
    misfit = total(weight * (gap - chain.map(slope) * strike) ** 2) / (count - 2).clip(lower=1)
    error = np.sqrt(misfit.clip(lower=1) / leverage)
    return pd.DataFrame({"discount": -slope, "error": error, "misfit": misfit})


def _last_digit(values: pd.Series) -> pd.Series:
    """The coarsest power of ten, from 1e-8 to 1, that each value is a multiple of."""
    unit = pd.Series(1e-8, values.index)
    for digits in range(7, -1, -1):
        unit = unit.mask((values - values.round(digits)).abs() < 1e-10, 10.0**-digits)
    return unit
