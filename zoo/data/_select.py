"""The work behind `MarketData.select`."""

import datetime
import re
from dataclasses import asdict, dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from zoo.data._calendar import period_ends
from zoo.data._fields import Market
from zoo.data._schema import (
    CONTRACT,
    MIN_PRICES,
    DataError,
    Ledger,
    among,
    counted,
    joined,
    spread,
    starts,
)

Range = tuple[float, float]
_OUTSIDE, _THINNED = "outside the date range", "thinned out"
_TIE = 5e-13  # a forward from parity carries rounding error, which must not decide a tie


@dataclass(frozen=True)
class QuoteFilter:
    """The arguments of `MarketData.select` that concern quotes, checked."""

    days: Range | None = (7, 120)
    per_expiry: int | None = 5
    delta: Range | None = (0.1, 0.9)
    moneyness: Range | None = None
    max_spread: float | None = 0.5
    otm: bool | None = True

    def __post_init__(self) -> None:
        _check_range("days", self.days, np.inf, (7, 120))
        _check_range("delta", self.delta, 1, (0.1, 0.9))
        _check_range("moneyness", self.moneyness, np.inf, (0.9, 1.1))
        count, spread = self.per_expiry, self.max_spread
        if count is not None and not (_is(count, Integral) and count >= 1):
            raise DataError(f"per_expiry must be a whole number from 1, or None, not {count!r}.")
        if spread is not None and not (_is(spread, Real) and spread >= 0):
            raise DataError(f"max_spread must be a fraction such as 0.5, or None, not {spread!r}.")
        if self.otm not in (True, False, None):
            raise DataError(f"otm must be True or False, not {self.otm!r}.")

    def passes(self, quotes: pd.DataFrame, ledger: Ledger) -> np.ndarray:
        strike, forward, bid, ask, delta = (
            quotes[x].to_numpy() for x in ("strike", "forward", "bid", "ask", "delta")
        )
        firsts, moneyness = starts(quotes["date"], quotes["expiry"]), strike / forward
        chains = quotes[["date", "expiry"]].iloc[firsts]
        spans = (chains["expiry"] - chains["date"]) / pd.Timedelta(days=1)
        days = _outside(spans.to_numpy(), self.days)
        failures = {
            "outside the range of days": spread(days, firsts, len(quotes)),
            "in the money": bool(self.otm) and _in_the_money(quotes["type"], moneyness),
            "outside the range of moneyness": _outside(moneyness, self.moneyness),
            "outside the range of delta": _outside(delta, self.delta),
            "spread over max_spread": self.max_spread is not None
            and ask - bid > (self.max_spread + _TIE) / 2 * (ask + bid),
        }
        keep = ledger.record("quotes", quotes, failures)
        # The other columns are copied only for the few rows that remain.
        left = quotes[list(CONTRACT)].reset_index(drop=True)[keep]
        chain = _chain_numbers(left)
        twin = np.zeros(len(left), bool)
        if self.otm:
            # Sorted by type, so a put at the forward goes only if its call passed the filters.
            near = np.flatnonzero(np.abs(moneyness[keep] - 1) <= _TIE)
            twin[near] = left.iloc[near].duplicated(["date", "expiry", "strike"])
        chosen = ~twin
        if self.per_expiry is not None:
            chosen[~twin] = _spread_over_deltas(
                chain[~twin], delta[keep][~twin], self.per_expiry, self.delta or (0.1, 0.9)
            )
        keep[keep] = ledger.record(
            "quotes", left, {"in the money": twin, "beyond per_expiry": ~chosen}
        )
        return keep


def selection(
    data: Market, start: Any, end: Any, every: Any, filters: dict[str, Any]
) -> dict[str, Any]:
    """The fields of the data that the selection changes. Filters not given stay as they were."""
    earlier = {x: y for each in data.selections for x, y in each.items() if x != "every"}
    wanted = replace(QuoteFilter(**earlier), **filters)
    if len(data.unselected):
        _refuse_widening(earlier, filters)
    dates = data.prices.index
    window = dates[(dates >= date_bound("start", start)) & (dates <= date_bound("end", end))]
    kept = window if every is None else period_ends(window, every)
    if len(kept) < min(MIN_PRICES, len(dates)):
        raise DataError(
            f"start={start!r}, end={end!r} and every={every!r} leave {counted(len(kept), 'price')}"
            f", and at least {MIN_PRICES} are needed. "
            f"The data run from {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}."
        )
    ledger = Ledger()

    def on_kept_dates(source: str, rows: pd.DataFrame) -> pd.DataFrame:
        when = rows["date"]
        faults = {_OUTSIDE: ~among(when, window), _THINNED: ~among(when, kept)}
        return ledger.drop(source, rows, faults)

    def cut(source: str, series: pd.Series) -> pd.Series:
        return series.iloc[on_kept_dates(source, pd.DataFrame({"date": series.index})).index]

    prices, vix = cut("prices", data.prices), cut("vix", data.vix)
    in_time = on_kept_dates("quotes", data.quotes)
    passes = wanted.passes(in_time, ledger)
    quotes = in_time[passes].reset_index(drop=True)
    unselected = joined(data.unselected[among(data.unselected["date"], kept)], in_time[~passes])
    dropped = ledger.dropped()
    if quotes.empty:
        _refuse_if_filtered_out(dropped)
    truth = {
        name: value[value.index.isin(kept)] if isinstance(value, pd.Series) else value
        for name, value in data.truth.items()
    }
    choices = _as_json(wanted, every)
    return {
        "prices": prices,
        "quotes": quotes,
        "vix": vix,
        "dropped": pd.concat([data.dropped, dropped], ignore_index=True),
        "unselected": unselected,
        "selections": data.selections + (choices,) * (data.selections[-1:] != (choices,)),
        "truth": truth,
    }


def _refuse_widening(earlier: dict[str, Any], filters: dict[str, Any]) -> None:
    for name, value in filters.items():
        if name == "otm" or value is None or earlier.get(name) is None:
            continue
        (*low, high), (*was_low, was_high) = np.ravel(value), np.ravel(earlier[name])
        if high > was_high or low < was_low:
            raise DataError(
                f"{name}={value!r} is wider than the earlier selection's {earlier[name]!r}, whose "
                "quotes are all that is left. Select from the market as it was read."
            )


def _as_json(wanted: QuoteFilter, every: Any) -> dict[str, Any]:
    """The arguments that make the same selection from other dates."""
    choices = {name: np.asarray(value).tolist() for name, value in asdict(wanted).items()}
    return choices | {"every": every and pd.tseries.frequencies.to_offset(every).freqstr}


def _refuse_if_filtered_out(dropped: pd.DataFrame) -> None:
    """Fitting returns alone when the user asked for options too would be a silent change."""
    filtered = (dropped["source"] == "quotes") & (dropped["reason"] != _OUTSIDE)
    counts = dropped.loc[filtered, "reason"].value_counts()
    if len(counts):
        raise DataError(
            f"None of the {counted(counts.sum(), 'quote')} in the window passed the filters. "
            f"The main reason: {counts.index[0]} ({counts.iloc[0]:,}). "
            "Widen that filter, or switch it off with None."
        )


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _check_range(name: str, pair: Any, largest: float, example: Range) -> None:
    if pair is None:
        return
    if not (
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and all(_is(end, Real) for end in pair)
        and 0 <= pair[0] <= pair[1] <= largest
    ):
        raise DataError(
            f"{name} must be (low, high) with 0 <= low <= high"
            f"{'' if largest == np.inf else f' <= {largest}'}, such as {example}, "
            f"or None, not {pair!r}."
        )


def date_bound(name: str, value: Any) -> pd.Timestamp:
    """The first (for "start") or last (for "end") date that a full or partial date covers."""
    if value is None:
        return pd.Timestamp.min if name == "start" else pd.Timestamp.max
    try:
        if isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
            return pd.Timestamp(value).tz_localize(None).normalize()
        # With the year first, day and month cannot be mistaken for each other.
        if re.match(r"\d{4}", text := str(value).strip()):
            period = pd.Period(text)
            return (period.start_time if name == "start" else period.end_time).normalize()
    except ValueError:
        pass
    raise DataError(
        f"{name} must be a date with the year first, such as '2018', '2018-03' or '2018-03-31', "
        f"not {value!r}."
    )


def _outside(values: np.ndarray, limits: Range | None) -> np.ndarray:
    low, high = limits or (-np.inf, np.inf)
    return ~((values >= low) & (values <= high))


def _in_the_money(kind: pd.Series, moneyness: np.ndarray) -> np.ndarray:
    call = (kind == "call").to_numpy()
    return (call & (moneyness < 1 - _TIE)) | (~call & (moneyness > 1 + _TIE))


def _chain_numbers(quotes: pd.DataFrame) -> np.ndarray:
    firsts = starts(quotes["date"], quotes["expiry"])
    return spread(quotes.iloc[firsts].groupby(["date", "expiry"]).ngroup(), firsts, len(quotes))


def _spread_over_deltas(
    chain: np.ndarray, delta: np.ndarray, count: int, limits: Range
) -> np.ndarray:
    """Flag `count` quotes of each date and expiry: each target takes its nearest free quote."""
    order = np.argsort(chain, kind="stable")
    chain, delta, chosen = chain[order], delta[order], np.zeros(len(chain), bool)
    if not len(firsts := starts(chain)):
        return chosen
    if count >= np.diff(firsts, append=len(chain)).max():
        return ~chosen
    targets = np.linspace(*limits, count) if count > 1 else np.array([np.mean(limits)])
    # From the middle outwards, so that a contested quote does not push the choice to one wing.
    for target in targets[np.argsort(np.abs(targets - targets.mean()).round(12), kind="stable")]:
        distance = np.abs(delta - target)
        least = spread(np.minimum.reduceat(distance, firsts), firsts, len(chain))
        nearest = np.flatnonzero(distance == least)
        nearest = nearest[starts(chain[nearest])]
        chosen[order[nearest]], delta[nearest] = True, np.inf
    return chosen
