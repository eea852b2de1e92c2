"""What each option is worth: the columns that say it, and their numbers."""

import re

import numpy as np
import pandas as pd

from zoo.data._schema import DataError, Unsettled, counted
from zoo.data.contents import volatilities
from zoo.data.quotes._contracts import Columns, by_delta
from zoo.data.tables import KNOWN, SYNONYMS, UNNAMED, Table

type Measure = dict[str, list[int]]
"""The columns of the ``bid`` and ``ask``, or the ``price``, or those that average to the
``implied_vol``."""

_MARKS = {"mid", "midprice", "mark", "markprice"}
_OF_A_SURFACE = ("vol", "volatility", "sigma", "quote", "value")
_NO_PRICE = re.compile("underl|s[iz]ze?|qty|amount|vol|iv|count|time")


def measure_of(table: Table, has_labels: bool) -> Measure:
    """The best measure of value that the table has, or none. All rows use the same one."""
    found = {x: table.find_numbers(x) for x in ("price", "settlement", "implied_vol")}
    if named := [role for role in found if table.is_named(role)]:
        found = {role: column if role in named else None for role, column in found.items()}
    price, settlement, vol = found.values()
    bid, ask = (None if named else table.find(side) for side in ("bid", "ask"))
    if not has_labels and by_delta(table) is not None:
        # Without strikes a quote is a volatility, whatever its column is called.
        return _volatility(table, [vol], [table.named(*_OF_A_SURFACE)], [bid, ask], [price])
    if bid is not None and ask is not None:
        has_other = any(x is not None for x in found.values())
        if table.has_numbers(bid) or table.has_numbers(ask) or (table.delimiter and not has_other):
            return {"bid": [bid], "ask": [ask]}
    is_mark = price is not None and bool(table.names_of(price) & _MARKS)
    # A settlement price is fresher than the last trade.
    column = price if is_mark or settlement is None else settlement
    if column is not None and (vol is None or has_labels or table.find("type") is not None):
        return {"price": [column]}
    return _volatility(table, [vol])


def _volatility(table: Table, *choices: list[int | None]) -> Measure:
    sides = [table.find_numbers("bid_vol"), table.find_numbers("ask_vol")]
    for columns in (*choices, sides):
        if None not in columns:
            return {"implied_vol": [column for column in columns if column is not None]}
    return {}


def values(table: Table, measure: Measure, is_plain: np.ndarray | bool) -> Columns:
    """The measure's numbers. Only a volatility that `is_plain` tells their unit."""
    if "implied_vol" in measure:
        table.ledger.note("Option prices come from the implied volatilities, by Black's formula.")
        each = [volatilities(table, x, "implied_vol", is_plain) for x in measure["implied_vol"]]
        return {"implied_vol": np.mean(each, axis=0)}
    if "price" in measure:
        table.ledger.note(f"Option prices are the column {table.label(measure['price'][0])!r}.")
        _note_unused_sides(table)
    else:
        table.ledger.note("Option prices are the mids of bid and ask.")
    return {name: table.numbers(column) for name, (column,) in measure.items()}


def _note_unused_sides(table: Table) -> None:
    if table.is_named("price") or table.find("bid") is not None:
        return
    sides = {
        side: table.label(column)
        for side in ("bid", "ask")
        for column, name in reversed(list(enumerate(table.keys)))
        if side in name and not _NO_PRICE.search(name) and table.has_numbers(column)
    }
    if len(sides) == 2:
        table.ledger.note(f"For the mids of bid and ask, pass columns={sides!r}.")


# Strikes and premiums in the currency of the underlying's price.


_MOST_COINS = 1.5  # for a usual premium
_LEAST_PREMIUM = 0.004  # of the strike, for the dearest option of any chain
_STABLE = r"(?:^|_)USD[CT]\b"


def is_in_the_coin(table: Table, root: pd.Categorical | None) -> np.ndarray:
    """A vendor's premiums may be in the underlying, but not those settled in a stablecoin."""
    is_stable = np.zeros(len(table.cells), bool)
    if root is not None:
        is_stable |= root.isin(root.categories[root.categories.str.contains(_STABLE)])
    for name in ("quotecurrency", "settlementcurrency", "underlyingindex", "instrumentname"):
        if (column := table.named(name)) is not None:
            codes, words = table.words(column)
            is_stable |= words.str.upper().str.contains(f"{_STABLE}|-USD[CT]$").to_numpy()[codes]
    return ~is_stable


def rescaled(table: Table, rows: pd.DataFrame, is_of_coins: bool) -> pd.DataFrame:
    """By the user's units, or else the vendor's. `is_of_coins` if the symbols are a coin's."""
    units, vendor = table.options.units, table.vendor
    if "strike" in units:
        rows["strike"] *= units["strike"]
    elif vendor.strike_unit != 1:
        # Users often convert them first, so the spot decides.
        rows["strike_unit"] = vendor.strike_unit
    factor = units.get("price", 1.0)
    if factor == "underlying":
        factor = _level(table, rows, pd.Series(True, rows.index))
    elif "price" not in units and _is_vendor_s_coin(rows):
        factor = _level(table, rows, rows["in_the_coin"])
    elif factor == 1:
        if is_of_coins and "price" not in units:
            _refuse_coins(table, rows)
        return rows
    for name in (x for x in ("bid", "ask", "price") if x in rows):
        rows[name] *= factor
    return rows


def _premiums(rows: pd.DataFrame) -> pd.Series:
    return rows.get("ask", rows.get("price", pd.Series(np.nan, rows.index)))


def _is_vendor_s_coin(rows: pd.DataFrame) -> bool:
    """Other exchanges' dollar premiums come in Deribit's layout too."""
    return "in_the_coin" in rows and _premiums(rows)[rows["in_the_coin"]].median() < _MOST_COINS


def _refuse_coins(table: Table, rows: pd.DataFrame) -> None:
    """Without calls and puts in pairs, nothing later would notice premiums in the coin."""
    premiums = _premiums(rows)
    if premiums.median() < _MOST_COINS and (premiums / rows["strike"]).max() < _LEAST_PREMIUM:
        raise Unsettled(
            f"The premiums in {table.name} are too small to be in the same units as the strikes. "
            "If they are in the coin, pass",
            units={"price": "underlying"},
        )


def _level(table: Table, rows: pd.DataFrame, is_meant: pd.Series) -> pd.Series:
    """What to multiply premiums in the underlying by. A future's price becomes the forward."""
    level = next((x for x in ("forward", "future", "other_spot", "spot") if x in rows), None)
    if level is None:
        raise DataError(f"Premiums in the underlying need a spot or forward in {table.name}.")
    if level != "spot":
        rows["forward"] = rows[level]
        # That product is the premium's value at expiry.
        rows["discount"] = is_meant.map({True: 1.0, False: np.nan})
    name = "spot" if level == "spot" else "forward"
    others = " Those in a stablecoin were not." * (not is_meant.all())
    table.ledger.note(f"Premiums in the underlying were multiplied by the {name}.{others}")
    return rows[level].where(is_meant, 1.0)


# Rows whose price is no trade of that date: an old one, or one from the exchange's own model.


_MARK_WORDS = re.compile(r"mid|mark|theo|model|fair")
_NO_VOLUME = re.compile(rf"{UNNAMED}|.*(?:open ?int|oi|chg|change|net|size|flag|id|dte|days).*")
_NO_TRADE = re.compile(r"bid|ask|offer|prev|prvs|lag|settl|theo|model|intrins|geld|brief")
_OF_LAST = {"last", "lastprice", "lastsale", "ltp", "lastpric"}
_FINE = 50  # ticks. A traded price of that size seldom repeats
_CARRIED = (0.1, 0.99)  # the shares of repeats that show prices carried forward


def is_mark(table: Table, column: int) -> bool:
    """Whether a column's name says that it needs no trade."""
    return any(map(_MARK_WORDS.search, table.names_of(column)))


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
