"""A forward and a discount factor for each date and expiry, from the best source that has one."""

import numpy as np
import pandas as pd

from zoo.data._schema import DataError, Ledger, counted, spread, starts
from zoo.data._strikes import forwards_behind
from zoo.data.contents import Rates

# Forwards and interest rates implied by put-call parity, C - P = D (F - K).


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


# A forward and a discount factor for each date and expiry, from the best source that has one.


_WITHOUT_YIELD = "the spot and rate, with the dividend yield taken as zero"
_WITHOUT_RATE = "a rate assumed to be zero"
_CHECKED_PAIRS = 20_000
_APART = 0.03  # between the given rates and those of parity


def chain_forwards(
    rows: pd.DataFrame,
    ledger: Ledger,
    prices: pd.Series,
    rates: Rates,
    dividends: pd.Series,
) -> pd.DataFrame:
    """Each chain's dates, ``maturity``, ``spot``, ``forward`` and ``discount``.

    It also says whether the forward is too ``far`` from the spot, or ``lacks_yield``. The rows are
    in the order of their ``chain``, which counts from 0 without gaps.
    """
    chains = _chains(rows, prices, rates, ledger)
    pairs = call_put_pairs(rows)
    _check_scales(rows, pairs, chains["spot"])
    maturity, rate, income = chains["maturity"], chains["rate"], chains["dividend_yield"]

    discounts = {"the discount column": chains["discount"], "the rates": np.exp(-rate * maturity)}
    if (chains["discount"].isna() & rate.isna()).any():
        discounts["the slope of put-call parity"] = np.exp(-parity_rates(pairs, chains) * maturity)
    elif rate.notna().any():
        _compare_with_parity(pairs.iloc[-_CHECKED_PAIRS:], chains, ledger)
    discounts[_WITHOUT_RATE] = pd.Series(1.0, chains.index)
    discount, discount_source = _first_known(discounts)

    rate = rate.fillna(-np.log(chains["discount"]) / maturity)
    carried = chains["spot"] * np.exp(rate * maturity)
    paid = _present_value(dividends, chains["date"], chains["expiry"], rate)
    forwards = {
        "the forward column": chains["forward"],
        "put-call parity": parity_forwards(pairs, discount),
        "the futures' prices": chains["future"],
        "the spot, rate and cash dividends": carried * (1 - paid / chains["spot"]),
        "the spot, rate and dividend yield": carried * np.exp(-income * maturity),
    }
    if "vendors_delta" in rows:
        forwards["the vendor's strikes and deltas"] = forwards_behind(rows, chains, discount)
    forward, forward_source = _first_known(forwards | {_WITHOUT_YIELD: carried})
    far = _far_from_the_spot(forward, chains, forward_source == "put-call parity")
    found = forward.notna() & ~far
    if not found.any():
        raise DataError(
            "No quote has a forward: no strike has prices for both a call and a put, and no rate "
            "is known on or before the quotes' dates. Pass rates, as with rates=0.03, or add a "
            "'forward' column to the quotes. For a currency or a dividend, give the rates a column "
            "'foreign_rate' or 'dividend_yield', or give it as in supply={'foreign_rate': 0.01}."
            + ledger.explain("quotes")
        )
    chain = rows["chain"].to_numpy()
    if "forward" in rows and (np.abs(rows["forward"] / forward.to_numpy()[chain] - 1) > 1e-9).any():
        ledger.note("Where the forward column varies within a date and expiry, its median is used.")
    ledger.note(f"Forwards come from {_listed(forward_source[found])}.")
    _note_discounts(discount[found], maturity[found], discount_source[found], ledger)
    return chains[["date", "expiry", "maturity", "spot"]].assign(
        forward=forward, discount=discount, far=far, lacks_yield=forward_source == _WITHOUT_YIELD
    )


def _note_discounts(
    discount: pd.Series, maturity: pd.Series, source: pd.Series, ledger: Ledger
) -> None:
    implied = (-np.log(discount) / maturity).round(6) + 0.0  # the sum turns -0.0 into 0.0
    low, high = f"{implied.min():.2%}", f"{implied.max():.2%}"
    span = f" They imply a rate of {low if low == high else f'{low} to {high}'}."
    ledger.note(f"Discount factors come from {_listed(source)}.{span * bool(implied.any())}")
    if (source == _WITHOUT_RATE).any():
        ledger.note(
            "Rates are needed: these quotes are too few or too rough for put-call parity to show "
            "one. Pass rates, as a number or a table. Without them, each 1% of interest leaves a "
            "3-month option's volatility too low by a 400th of itself."
        )


def _compare_with_parity(pairs: pd.DataFrame, chains: pd.DataFrame, ledger: Ledger) -> None:
    """Rates in the wrong unit, or of another currency, would pass every other check."""
    chains = chains[chains.index.isin(pairs["chain"].unique())]
    if len(chains) and (implied := parity_rates(pairs, chains)).notna().any():
        given, implied = chains["rate"].median(), implied.median()
        if abs(given - implied) > _APART:
            ledger.note(
                f"The latest rates are about {given:.1%}, but put-call parity gives {implied:.1%}. "
                "Check their unit and their currency."
            )


def _chains(rows: pd.DataFrame, prices: pd.Series, rates: Rates, ledger: Ledger) -> pd.DataFrame:
    """One row per date and expiry, in date order, with what the user gave for it or NaN."""
    chains = rows[["date", "expiry"]].iloc[starts(rows["chain"])].reset_index(drop=True)
    for name in ("forward", "future", "discount", "rate", "dividend_yield", "spot", "gap"):
        chains[name] = _medians(rows[name], rows["chain"]) if name in rows else np.nan
    days = (chains["expiry"] - chains["date"]) / pd.Timedelta(days=1) + chains["gap"].fillna(0)
    chains["maturity"] = days / 365
    spot, closes = chains["spot"].where(chains["spot"] > 0), prices[chains["date"]].to_numpy()
    if (apart := np.abs(np.log(spot / closes)) > 0.1).sum() > spot.count() / 4:
        first = apart.idxmax()
        raise DataError(
            f"On {chains['date'][first]:%Y-%m-%d} the quotes' spot is {spot[first]:.7g}, but the "
            f"price is {closes[first]:.7g}. Pass the unadjusted prices of the same underlying."
        )
    chains["spot"] = spot.where(spot.notna() & ~apart, closes)
    for name in ("rate", "dividend_yield"):
        rates.check_ages(name, chains["date"][chains[name].isna()], ledger)
        chains[name] = chains[name].mask(chains[name].isna(), rates.at(name, chains["date"], days))
    return chains


def _medians(values: pd.Series, chain: pd.Series) -> np.ndarray:
    firsts = starts(chain, values)
    if len(firsts) == chain.iloc[-1] + 1:
        return values.to_numpy()[firsts]
    return values.groupby(chain).median().to_numpy()


def _present_value(
    dividends: pd.Series, date: pd.Series, expiry: pd.Series, rate: pd.Series
) -> pd.Series:
    """Of the dividends that go ex after each date and by its expiry; NaN without a schedule."""
    first, last = (dividends.index.searchsorted(ends, side="right") for ends in (date, expiry))
    total = 0 * rate if len(dividends) else np.nan * rate
    for i in range((last - first).max(initial=0)):
        paid = dividends.iloc[np.minimum(first + i, len(dividends) - 1)]
        wait = (paid.index.to_numpy() - date).dt.days / 365
        total += (first + i < last) * paid.to_numpy() * np.exp(-rate * wait)
    return total


def _check_scales(rows: pd.DataFrame, pairs: pd.DataFrame, spot: pd.Series) -> None:
    """Parity gives a plausible forward on any scale of strikes, and wrong volatilities with it."""
    some = rows.iloc[:: 1 + len(rows) // 10**5]
    ratios = some["strike"].to_numpy() / spot.to_numpy()[some["chain"]]
    ratio = np.median(np.where(np.isfinite(ratios), ratios, 1.0))
    # Prices that obey parity on these strikes show that they are only far out, as in an excerpt.
    slope = parity_slope(pairs)
    if not 1 / 5 < ratio < 5 and not (0.5 < slope < 1.5 and 1 / 20 < ratio < 20):
        raise DataError(
            f"The strikes are typically {ratio:.4g} times the underlying's price. Check that the "
            "quotes and prices are of one underlying, and put them in the same units, as with "
            f"units={{'strike': {10.0 ** -np.round(np.log10(ratio)):g}}}."
        )
    if slope < 0:
        raise DataError("The calls gain on the puts as the strike rises. Are their labels swapped?")
    if slope < 0.3 or slope > 1.7:
        fix = "'underlying'" if slope < 0.005 else f"{10.0 ** -np.round(np.log10(slope)):g}"
        raise DataError(
            f"A call less a put falls by {slope:.3g} for each unit of strike, not by about 1. Put "
            f"the premiums in the same units as the strikes, as with units={{'price': {fix}}}."
        )


def _far_from_the_spot(forward: pd.Series, chains: pd.DataFrame, by_parity: pd.Series) -> pd.Series:
    """Flag the forwards from parity that no interest or dividend explains."""
    gap = np.log(forward / chains["spot"])
    far = by_parity & (gap.abs() > 0.2 + chains["maturity"] / 2)
    if far.sum() > by_parity.sum() / 4:
        raise DataError(
            f"Put-call parity gives forwards of {np.exp(gap[far].median()):.3g} times the price on "
            f"{chains['date'][far].min():%Y-%m-%d} and other dates. The prices may be of another "
            "underlying, or adjusted for splits. If the forwards are right, add a 'forward' column."
        )
    return far


def _first_known(candidates: dict[str, pd.Series]) -> tuple[pd.Series, pd.Series]:
    """For each chain the first positive candidate, and the name of its source."""
    table = pd.DataFrame(candidates)
    known = (table > 0) & np.isfinite(table)
    return table.where(known).bfill(axis=1).iloc[:, 0], known.idxmax(axis=1)


def _listed(sources: pd.Series) -> str:
    counts = sources.value_counts()
    if len(counts) == 1:
        return str(counts.index[0])
    return "; ".join(
        f"{name} ({counted(count, 'date-expiry pair')})" for name, count in counts.items()
    )
