"""Rows whose price is no trade of that date: an old one, or one from the exchange's own model."""

import re

import numpy as np
import pandas as pd

from zoo.data._errors import counted
from zoo.data.tables import KNOWN, SYNONYMS, UNNAMED, Table

_MARKS = re.compile(r"mid|mark|theo|model|fair")
_NO_VOLUME = re.compile(rf"{UNNAMED}|.*(?:open ?int|oi|chg|change|net|size|flag|id|dte|days).*")
_NO_TRADE = re.compile(r"bid|ask|offer|prev|prvs|lag|settl|theo|model|intrins|geld|brief")
_OF_LAST = {"last", "lastprice", "lastsale", "ltp", "lastpric"}
_FINE = 50  # ticks. A traded price of that size seldom repeats
_CARRIED = (0.1, 0.99)  # the shares of repeats that show prices carried forward


def is_mark(table: Table, column: int) -> bool:
    """Whether a column's name says that it needs no trade."""
    return any(map(_MARKS.search, table.names_of(column)))


def untraded(table: Table, column: int, contract: list[np.ndarray], date: np.ndarray) -> np.ndarray:
    """By the volume, or else by what the other columns hold. `column` has the prices."""
    price, volume = table.numbers(column), table.find_numbers("volume")
    # The user's own column may be a mid, so a volume alone does not count against it.
    is_of_trades = table.keys[column] in KNOWN or table.is_named("volume")
    if volume is not None and is_of_trades:
        return _without_volume(table, volume, date)
    if (found := _without_trade_prices(table, column, price)) is not None:
        return found
    repeats = _repeats(price, contract, date)
    counts = _counts(table, volume)
    for count, is_zero in counts.items():
        if repeats[is_zero].mean() > 0.8 and repeats[~is_zero].mean() < 0.4:
            table.ledger.note(
                f"{table.label(count)!r} is taken for the volume, since old prices stand where it "
                "is zero."
            )
            return is_zero
    is_fine = price >= _FINE * _tick(price)
    if repeats[is_fine].count() >= 20 and _CARRIED[0] < repeats[is_fine].mean() < _CARRIED[1]:
        table.ledger.note(
            f"Prices that repeat the date before are taken as not traded. {_keep(table, column)}"
        )
        return (repeats == 1).to_numpy()
    if repeats[is_fine].count() >= 20 and repeats[is_fine].mean() >= _CARRIED[1]:
        table.ledger.note(
            "Nearly all option prices repeat the date before. Check that they traded."
        )
    for count, is_zero in list(counts.items())[:2]:
        table.ledger.note(
            f"{table.label(count)!r} is zero or blank on {counted(is_zero.sum(), 'row')}. If those "
            f"were not traded, pass columns={{'volume': {table.label(count)!r}}}."
        )
    return np.zeros(len(price), bool)


def _keep(table: Table, column: int) -> str:
    return f"To keep them, pass columns={{'mid': {table.label(column)!r}}}."


def _without_volume(table: Table, column: int, date: np.ndarray) -> np.ndarray:
    """A blank counts as none, unless a whole date has no volumes."""
    volume = table.numbers(column)
    traded = volume > 0
    if np.isnan(volume).any():
        codes, words = table.words(column)
        traded |= np.isnan(volume) & words.str.fullmatch(r"[\d.,]+ ?[kKmM]").to_numpy()[codes]
    if not traded.any():
        table.ledger.note(f"No option in {table.name} was traded, so its prices are nominal.")
        return traded
    is_known = pd.Series(np.isfinite(volume) | traded).groupby(date, dropna=False).transform("any")
    return ~traded & is_known.to_numpy()


def _brackets(table: Table, columns: list[int], price: np.ndarray) -> bool:
    """Whether two of these columns behave as a high and a low: one above the price, one below."""
    values = np.array([table.numbers(column) for column in columns])
    both = (values > 0).all(axis=0) & (price > 0)
    above, below = ((side * (values - price)[:, both] >= 0).mean(axis=1) for side in (1, -1))
    others = np.arange(len(columns)) != above.argmax()
    return bool(above.max() > 0.8 and below[others].max(initial=0) > 0.8)


def _without_trade_prices(table: Table, column: int, price: np.ndarray) -> np.ndarray | None:
    """Rows without an open, a high and a low. Under any name, those lie near the price."""
    known = {name for role in ("open", "high", "low") for name in SYNONYMS[role]} | _OF_LAST
    patterns: dict[bytes, list[int]] = {}
    for other, name in enumerate(table.keys):
        is_free = name in known or not (name in KNOWN or _NO_TRADE.search(name))
        if other == column or not is_free or not table.has_numbers(other):
            continue
        values = table.numbers(other)
        is_blank, both = ~(values > 0), (values > 0) & (price > 0)
        if (is_blank & (price > 0)).any() and both.any():
            is_near = np.abs(np.log(values[both] / price[both])) < 0.5
            patterns.setdefault(is_blank.tobytes(), []).extend([other] * int(is_near.mean() > 0.7))
    for pattern, columns in sorted(patterns.items(), key=lambda item: -len(item[1])):
        is_named = any(table.keys[other] in known for other in columns)
        if is_named or (columns and _brackets(table, columns, price)):
            listed, keep = table.listing(columns), _keep(table, column)
            table.ledger.note(f"Rows without {listed} are taken as not traded. {keep}")
            return np.frombuffer(pattern, bool)
    return None


def _counts(table: Table, volume: int | None) -> dict[int, np.ndarray]:
    """For each column that could be a volume, the rows on which it is zero or blank."""
    found = {}
    for column, name in enumerate(table.keys):
        is_free = column == volume or not (name in KNOWN or _NO_VOLUME.fullmatch(name))
        if is_free and not table.is_taken(column) and table.has_numbers(column):
            values = np.nan_to_num(table.numbers(column))
            if values.min() == 0 and values.max() > 1 and not (values % 1).any():
                found[column] = values == 0
    return found


def _repeats(price: np.ndarray, contract: list[np.ndarray], date: np.ndarray) -> pd.Series:
    """1 where a price equals its contract's on the date before, else 0; NaN without one."""
    rows = pd.DataFrame({"price": price, "date": date} | dict(enumerate(contract)))
    earlier = rows.sort_values("date").groupby(list(range(len(contract))), dropna=False).shift()
    earlier = earlier.sort_index()
    is_known = (earlier["date"] < rows["date"]) & (rows["price"] > 0)
    return (earlier["price"] == rows["price"]).astype(float).where(is_known)


def _tick(price: np.ndarray) -> float:
    steps = np.diff(np.unique(price[price > 0]))
    return float(steps.min()) if len(steps) else np.inf
