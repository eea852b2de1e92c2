"""The tables with one row per date: prices, returns, the volatility index and dividends."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.tseries import holiday

from zoo.data._calendar import dates_after
from zoo.data._schema import MIN_PRICES, DataError, Ledger, Unsettled, counted, dated
from zoo.data.contents._units import in_percent, look_like_returns, one_underlying, volatilities
from zoo.data.tables import UNNAMED, Table, drop_duplicates, gather, key

# Returns as input: an index of prices is made from them.


def log_returns(table: Table, column: int, dates: np.ndarray) -> np.ndarray:
    """A column of log, simple or gross returns, in percent or not, as decimal log returns."""
    values, names = table.numbers(column), table.names_of(column)
    label = " ".join(names)
    where, order = f"In {table.name}, {table.label(column)!r}", np.argsort(dates, kind="stable")
    known = values[order][np.isfinite(values[order]) & ~np.isnat(dates[order])]
    if len(known) < 2:
        return values
    is_gross = known.min() > 0 and ("gross" in label or look_like_returns(known))
    if known.min() > 0 and not is_gross and (len(known) >= 10 or known.min() > 0.5):
        raise DataError(f"{where} is always positive, like prices. Pass it as prices instead.")
    if not is_gross and not table.percent_signs(column)[np.isfinite(values)].all():
        step = max(
            np.median(np.diff(np.unique(dates[~np.isnat(dates)]))) / np.timedelta64(1, "D"), 1
        )
        size = np.median(np.abs(known[known != 0])) * 1.8 if known.any() else 0.0
        # That gives about the annual volatility.
        values = in_percent(table, column, "returns", values, size * np.sqrt(min(365 / step, 252)))
    is_log = table.options.log_returns
    if is_log is None:
        is_log = not (names & {"ret", "retx"} or any(x in label for x in ("simple", "change")))
    kind = "gross" if is_gross else "log" if is_log else "simple"
    hint = "" if is_gross else f" Pass log_returns={not is_log} if they are not."
    table.ledger.note(f"{table.label(column)!r} was read as {kind} returns.{hint}")
    with np.errstate(all="ignore"):
        logs = np.log(values) if is_gross else values if is_log else np.log1p(values)
    # Codes for a missing value, such as -99, are no returns.
    return np.where(np.abs(logs) < 10, logs, np.nan)


def price_index(returns: pd.Series, dates: pd.Series) -> pd.Series:
    """Prices from 100, which start on the last of `dates` before the returns, or a step earlier."""
    index = returns.index
    earlier = dates[dates < index[0]]
    if len(earlier):
        start = earlier.max()
    else:
        gap = (dates_after(index, 5)[-1] - index[-1]).days / 5
        is_weekdays = 1 < gap < 2
        start = index[0] - (pd.offsets.BDay() if is_weekdays else pd.Timedelta(days=round(gap)))
    with np.errstate(over="ignore"):
        levels = 100 * np.exp(np.r_[0, returns.cumsum()])
    if not (levels.min() > 1e-100 and levels.max() < 1e100):
        raise DataError(
            "The returns are too large to be decimals. Pass units={'returns': 'percent'}."
        )
    return pd.Series(levels, index.insert(0, start), name="price")


# Dates on which the market was closed, but which a vendor filled with the close before.


_RARE = 0.1  # of repeats on other days. A pegged or coarse price repeats anywhere


def is_idle(ranges: pd.DataFrame) -> pd.Series:
    """Which of a series' rows show no trading, by whichever of high, low and volume it has."""
    signs = [ranges["volume"] > 0] if "volume" in ranges else []
    if "high" in ranges and "low" in ranges:
        is_copied = (ranges[["high", "low"]].diff() == 0).all(axis=1)
        # A range outweighs a volume, which vendors of indices often leave out.
        signs.insert(0, (ranges["high"] > ranges["low"]) & (ranges["low"] > 0) & ~is_copied)
    if "open" in ranges:
        signs.append(ranges["open"] > 0)
    usable = (~traded for traded in signs if traded.mean() > 0.5)
    return next(usable, pd.Series(False, ranges.index))


def closed_days(prices: pd.Series, ledger: Ledger, idle: np.ndarray | bool = False) -> np.ndarray:
    """Which dates only repeat the close before, on an `idle` row or a day without a market."""
    repeats, dates = (prices.diff() == 0).to_numpy(), prices.index
    closed = repeats & idle
    if not (repeats & ~closed).any():
        return _noted(closed, dates, ledger)
    weekend = np.asarray(dates.day_of_week >= 5)
    if weekend[1:].any() and repeats[weekend].mean() > 0.9 and repeats[~weekend].mean() < 0.5:
        closed |= repeats & weekend
    weekdays, left = dates[~weekend], repeats[~weekend]
    on_holidays = np.zeros(len(left), bool)
    for days in _calendars(weekdays):
        # A repeat beside another, off the calendar, is a stale price and not a holiday.
        is_stale = np.convolve(left & ~days, [1, 0, 1])[1:-1] > 0
        if days.any() and left[days].mean() >= 0.8 and left[~days].mean() < _RARE:
            on_holidays |= days & left & ~is_stale
    is_padded = len(weekdays) == len(pd.bdate_range(dates[0], dates[-1]))
    if on_holidays.any() and is_padded:
        on_holidays = left  # every weekday has a row, so the market's own holidays have one too
    elif is_padded and _beyond_chance(prices[~weekend & ~closed]):
        ledger.note(
            "The prices have every weekday, and repeat more often than chance allows. Remove any "
            "holidays, whose returns of zero make the market look calmer than it was."
        )
    closed[~weekend] |= on_holidays
    return _noted(closed, dates, ledger)


def _beyond_chance(prices: pd.Series) -> bool:
    """A move of nothing should be about as common as the smallest other move."""
    moves = prices.diff().abs()
    repeats, smallest = (moves == 0).sum(), (moves <= 1.5 * moves[moves > 0].min()).sum()
    return bool(3 <= repeats < _RARE * len(moves) and repeats > 2 * (smallest - repeats))


def _calendars(dates: pd.DatetimeIndex) -> list[np.ndarray]:
    """Which of the dates are holidays of nearly all exchanges, of Western ones, and of US ones."""
    if dates.empty:
        return []
    christmas = holiday.Holiday("Christmas", month=12, day=25, observance=holiday.nearest_workday)
    july = holiday.Holiday("4 July", month=7, day=4, observance=holiday.nearest_workday)
    american = [holiday.USMartinLutherKingJr, holiday.USPresidentsDay, holiday.USMemorialDay]
    american += [july, holiday.USLaborDay, holiday.USThanksgivingDay]
    calendars = [np.asarray((dates.month == 1) & (dates.day == 1))]
    for rules in ([holiday.GoodFriday, christmas], american):
        days = [day for rule in rules for day in rule.dates(dates[0], dates[-1])]
        calendars.append(dates.isin(days))
    return calendars


def _noted(closed: np.ndarray, dates: pd.DatetimeIndex, ledger: Ledger) -> np.ndarray:
    if closed.any():
        ledger.note(
            f"The market is taken as closed on {counted(closed.sum(), 'date')} with the price of "
            f"the date before, first on {dates[closed][0]:%Y-%m-%d}."
        )
    return closed


# The tables with one row per date: prices, returns, the volatility index and dividends.


_ONE_A_DAY = "Give one row per date, for one underlying."
_RANGES = ("open", "high", "low", "volume")


def named_returns(tables: list[Table]) -> bool:
    """Whether tables that were passed as prices hold returns instead, and say so."""
    roles = ("close", "adjusted", "spot")
    return all(
        table.find("returns") is not None and all(table.find(role) is None for role in roles)
        for table in tables
    )


def _whose(table: Table) -> dict[str, np.ndarray | pd.Categorical]:
    return {} if (names := table.underlyings()) is None else {"underlying": names}


def _ranges(table: Table) -> dict[str, np.ndarray]:
    """Any columns that show whether the market traded. Nothing fails for the sake of these."""
    found = {}
    for role in _RANGES:
        with suppress(DataError):
            if (column := table.find_numbers(role)) is not None:
                found[role] = table.numbers(column)
    return found


def _rows(
    tables: list[Table], values: Callable[[Table, int, np.ndarray], np.ndarray]
) -> pd.DataFrame:
    """``date`` and ``value`` for one underlying. `values` gets the date's column and the dates."""
    parts = []
    for table in tables:
        (dates,) = table.dates(column := table.date_column())
        others = _whose(table) | (_ranges(table) if table.source == "prices" else {})
        parts.append(table.frame(date=dates, value=values(table, column, dates), **others))
    return one_underlying(tables[0], gather(parts))


def read_prices(tables: list[Table], chosen: str | None, with_quotes: bool) -> pd.Series:
    def values(table: Table, date: int, dates: np.ndarray) -> np.ndarray:
        column = _price_column(table, date, chosen, with_quotes)
        numbers = table.numbers(column)
        if look_like_returns(numbers[np.argsort(dates, kind="stable")]):
            raise DataError(
                f"In {table.name}, {table.label(column)!r} looks like returns, not prices. If so, "
                "pass it with returns=... instead."
            )
        return numbers

    table = tables[0]
    rows = _clean(table, _rows(tables, values))
    prices = dated("price", rows["date"], rows["value"])
    closed = closed_days(prices, table.ledger, is_idle(rows).to_numpy())
    return _enough(table, prices[table.ledger.record("prices", rows, {"market closed": closed})])


def read_returns(tables: list[Table]) -> pd.Series:
    """An index of prices with these returns."""

    def values(table: Table, date: int, dates: np.ndarray) -> np.ndarray:
        column = value_column(table, [date], ("returns",), "return")
        return log_returns(table, column, dates)

    given = _rows(tables, values)
    rows = _clean(tables[0], given, positive=False)
    returns = _enough(tables[0], dated("return", rows["date"], rows["value"]), "returns")
    tables[0].ledger.note("The prices are an index made from the returns, starting at 100.")
    return price_index(returns, given["date"])


def read_vix(tables: list[Table], dates: pd.DatetimeIndex) -> pd.Series:
    def values(table: Table, date: int, _: np.ndarray) -> np.ndarray:
        column = value_column(table, [date], ("vix", "close", "adjusted"), "vix")
        return volatilities(table, column, "vix")

    table = tables[0]
    rows = _clean(table, _rows(tables, values))
    astray = np.abs(np.log(rows["value"] / rows["value"].median())) > np.log(20)
    if astray.mean() < 0.05:
        rows = table.ledger.drop("vix", rows, {"far from all other values": astray})
    if rows["value"].max() > 50 * rows["value"].min():
        extremes = rows.loc[[rows["value"].idxmin(), rows["value"].idxmax()], "row"]
        raise DataError(
            f"{table.place(*extremes)}: the values are over 50 times apart. "
            "Give them all in index points or all as decimals."
        )
    rows = table.ledger.drop("vix", rows, {"no price on that date": ~rows["date"].isin(dates)})
    if rows.empty:
        raise DataError(f"No row of {table.name} can be used.{table.ledger.explain('vix')}")
    return dated("vix", rows["date"], rows["value"])


def read_dividends(tables: list[Table], prices: pd.Series) -> pd.Series:
    """Cash amounts by ex-date. Two payments that go ex on one date are added."""
    parts = []
    for table in tables:
        date = table.named("exdate", "exdividenddate", "exdivdate")
        if table.is_named("expiry") or table.is_named("date"):  # the first also goes by "exdate"
            date = table.find("expiry" if table.is_named("expiry") else "date")
        date = table.date_column() if date is None else date
        column = value_column(table, [date], ("dividend",), "dividend")
        parts.append(
            table.frame(date=table.dates(date)[0], amount=table.numbers(column), **_whose(table))
        )
    rows, table = one_underlying(tables[0], gather(parts)), tables[0]
    faults = {
        "unreadable date": rows["date"].isna(),
        "missing or unreadable value": rows["amount"].isna(),
        "non-positive value": rows["amount"] <= 0,
    }
    rows = table.ledger.drop("dividends", rows, faults)
    rows = table.ledger.drop("dividends", rows, {"duplicate": rows.duplicated(["date", "amount"])})
    amounts = rows.groupby("date")["amount"].sum()
    if amounts.empty:
        raise DataError(f"No row of {table.name} can be used.{table.ledger.explain('dividends')}")
    if (amounts > prices.asof(amounts.index).fillna(prices.iloc[0]) / 2).any():
        raise DataError(
            f"A dividend in {table.name} is over half the price. Use the price's units."
        )
    _note_early_end(table, amounts.index, prices.index[-1])
    table.ledger.note("Returns include the cash dividends, so the prices must not be adjusted.")
    return dated("dividend", amounts.index, amounts)


def _note_early_end(table: Table, paid: pd.DatetimeIndex, last_price: pd.Timestamp) -> None:
    longest = np.diff(paid).max() if len(paid) > 1 else np.timedelta64(366, "D")
    if last_price - paid[-1] > 2 * longest:
        table.ledger.note(
            f"The dividends end on {paid[-1]:%Y-%m-%d}, long before the prices. None is taken to "
            "follow."
        )


def _price_column(table: Table, date: int, chosen: str | None, with_quotes: bool) -> int:
    if chosen is not None:
        column = table.named(key(chosen))
        if column is None:
            raise DataError(
                f"price_column={chosen!r} is not in {table.name}, whose columns are "
                f"{table.listing()}."
            )
        return column
    for role in filter(table.is_named, ("close", "adjusted")):
        if (column := table.find_numbers(role)) is not None:
            return column
    # Adjusted closes give the better returns, but strikes refer to the price as traded.
    roles = ("close", "adjusted") if with_quotes else ("adjusted", "close")
    column = value_column(table, [date], (*roles, "spot"), "price_column")
    if all(table.find_numbers(role) is not None for role in roles):
        table.ledger.note(f"Prices are the column {table.label(column)!r} of {table.name}.")
    return column


def value_column(table: Table, taken: list[int], roles: tuple[str, ...], name: str) -> int:
    """The column with a known name, else the only one with numbers. The user calls it `name`."""
    for role in roles:
        if (column := table.find_numbers(role)) is not None:
            return column
    # If the right column is there but blank, a neighbour such as "open" must not stand in for it.
    blank = any(table.find(role) is not None for role in roles)
    candidates = [
        column
        for column in range(table.cells.shape[1])
        if column not in taken
        and not re.fullmatch(f"{UNNAMED}|volume|secid", table.keys[column])
        and table.has_numbers(column)
    ]
    if blank or not candidates:
        raise DataError(
            f"Found no numbers for the {table.source} in {table.name}, which has "
            f"{counted(len(table.cells), 'row')} and the columns {table.listing()}."
        )
    if len(candidates) > 1:
        problem = (
            f"In {table.name}, any of the columns {table.listing(candidates)} could hold the "
            f"{table.source}. Choose one, as with"
        )
        likeliest = max(candidates, key=lambda column: "clos" in table.keys[column])
        if name == "price_column":
            raise Unsettled(problem, price_column=table.label(likeliest))
        raise Unsettled(problem, columns={name: table.label(likeliest)})
    return candidates[0]


def _clean(table: Table, rows: pd.DataFrame, positive: bool = True) -> pd.DataFrame:
    faults = {
        "unreadable date": rows["date"].isna(),
        "missing or unreadable value": np.isnan(rows["value"]),
        "non-positive value": (rows["value"] <= 0) & positive,
    }
    rows = table.ledger.drop(table.source, rows, faults)
    return drop_duplicates(table, rows, ["date"], ["value"], _ONE_A_DAY).sort_values("date")


def _enough(table: Table, prices: pd.Series, noun: str = "prices") -> pd.Series:
    if len(prices) < MIN_PRICES:
        raise DataError(
            f"Found {noun} on {counted(len(prices), 'date')} in {table.name}, and at least "
            f"{MIN_PRICES} are needed.{table.ledger.explain(table.source)}"
        )
    return prices


# Splits and long gaps in the prices.


_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 1000])
PRICES_FOR_SPLITS = 9
"""Fewer do not show how large a usual move is."""
_MIN_SIZE = 8  # in robust standard deviations


def large_moves(prices: pd.Series, least: float = 0.3) -> tuple[pd.Series, float]:
    """The log returns that are as large as a split's, and the robust standard deviation of all."""
    moves = np.log(prices).diff().iloc[1:]
    usual = 1.48 * moves.abs().median()
    return moves[moves.abs() > max(least, _MIN_SIZE * usual)], usual


def split_factors(prices: pd.Series, splits: str | None, ledger: Ledger) -> pd.Series | None:
    """What to multiply each date's prices by, if the user asked to adjust for splits."""
    if len(prices) < PRICES_FOR_SPLITS or splits == "keep":
        return None
    large, usual = large_moves(prices)
    misses = np.abs(large.abs().to_numpy()[:, None] - np.log(_RATIOS))
    ratios = pd.Series(_RATIOS[misses.argmin(axis=1)] ** np.sign(large), large.index)
    is_split = misses.min(axis=1) < np.clip(4 * usual, 0.03, 0.15)
    if len(others := large[~is_split]):
        more = f", and as far on {counted(len(others) - 1, 'other date')}" * (len(others) > 1)
        ledger.note(
            f"The price moves by {np.expm1(others.iloc[0]):+.0%} on {others.index[0]:%Y-%m-%d}"
            f"{more}. Check that it did."
        )
    if not is_split.any():
        return None
    date, ratio = next(iter(ratios[is_split].items()))
    if splits is None:
        raise DataError(
            f"The price goes from {prices.shift()[date]:.7g} to {prices[date]:.7g} on "
            f"{date:%Y-%m-%d}, which looks like a split of {max(ratio, 1 / ratio):g} to 1 or a "
            "slipped decimal point. Pass splits='adjust' to undo it, or splits='keep' if it is so."
        )
    ledger.note(
        f"Earlier prices, strikes and premiums were adjusted for {counted(is_split.sum(), 'split')}"
        f", the first on {date:%Y-%m-%d}."
    )
    steps = ratios[is_split].reindex(prices.index, fill_value=1.0)
    return steps[::-1].cumprod()[::-1] / steps


def note_gaps(dates: pd.DatetimeIndex, ledger: Ledger) -> None:
    """Say where a step is far longer than the others, and than any holiday."""
    gaps = np.diff(dates) / np.timedelta64(1, "D")
    if len(gaps) > 1 and (long := gaps > max(14, 3.5 * np.median(gaps))).any():
        ledger.note(
            f"The prices have {counted(long.sum(), 'long gap')}, of up to {gaps.max():.0f} days "
            f"after {dates[gaps.argmax()]:%Y-%m-%d}. Each counts as one long step, for which "
            "all but exact steps are rough. Fill it, or select the dates on one side."
        )
