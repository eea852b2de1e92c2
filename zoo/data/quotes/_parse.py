"""From tables of option quotes to one frame of their columns, by role."""

import numpy as np
import pandas as pd

from zoo.data._schema import DataError, starts
from zoo.data.contents import interest_rates, one_underlying
from zoo.data.quotes._contracts import Columns, as_plain_options, contracts, labels_of
from zoo.data.quotes._expiries import before_saturdays, expiry_dates
from zoo.data.quotes._missing import require_columns
from zoo.data.quotes._premiums import (
    is_in_the_coin,
    is_mark,
    measure_of,
    rescaled,
    untraded,
    values,
)
from zoo.data.quotes._spots import european, levels, with_futures
from zoo.data.quotes._times import market_hours, with_gaps, with_times
from zoo.data.tables import COIN_HOURS, Table, gather

_MEASURES = ("bid", "price", "implied_vol")
_DAYS_RANGE, _SNAPSHOT_HOURS = 0.15, 0.25
_CONTRACT = ("expiry", "strike", "type", "root", "underlying", "pillar")


def parse_quotes(tables: list[Table], has_prices: bool) -> pd.DataFrame:
    """The columns that the tables have, with NaN or NaT for what cannot be read.

    Quotes from many moments of a day also have ``trade``, which tells those of a contract apart.
    """
    parts = [_parse(table, has_prices) for table in tables]
    measures = [[x for x in _MEASURES if x in part] for part in parts]
    for table, own in zip(tables, measures, strict=True):
        if own != measures[0]:
            raise DataError(
                f"{tables[0].name} gives the options' {measures[0][0]}, but {table.name} their "
                f"{own[0]}. Choose a column that both have, with columns={{'price': ...}}."
            )
    table = tables[0]
    rows = one_underlying(table, gather(parts))
    european(table, rows)
    rows = with_futures(as_plain_options(table, rows))
    if is_intraday := _is_intraday(rows):
        rows = rows.assign(trade=np.arange(len(rows)))
    return with_gaps(table, rows, is_intraday)


def _parse(table: Table, has_prices: bool) -> pd.DataFrame:
    if table.cells.empty:
        raise DataError(f"Found no rows in {table.name}. Leave quotes out to use returns alone.")
    if table.vendor.name:
        table.ledger.note(f"The quotes were read in {table.vendor.name} layout.")
    labels = labels_of(table)
    measure = measure_of(table, has_labels=labels is not None)
    require_columns(table, labels, measure, has_prices)
    premium = measure.get("bid", measure.get("price", [None]))[0]
    columns = contracts(table, labels, premium)
    columns |= values(table, measure, is_plain=columns.get("combination", 0) == 0)
    date = np.asarray(columns["date"])
    if "price" in measure and not is_mark(table, measure["price"][0]):
        contract = [columns[name] for name in _CONTRACT if name in columns]
        columns["untraded"] = untraded(table, measure["price"][0], contract, date)
    columns |= _of_the_market(table, date, np.asarray(columns["expiry"]))
    if table.vendor.in_underlying:
        columns["in_the_coin"] = is_in_the_coin(table, labels.root if labels else None)
    if table.is_of_currency or "combination" in columns:
        columns["of_currency"] = np.ones(len(date), bool)

    is_of_coins = labels is not None and labels.hours == COIN_HOURS
    rows = rescaled(table, table.frame(**columns), is_of_coins)
    is_late = _after_hours(table)[rows.index]
    rows = table.ledger.drop("quotes", rows, {"outside the regular hours": is_late})
    market = market_hours(table, rows, labels.hours if labels else None)
    is_listed = (labels and labels.expiry is not None) or expiry_dates(table) is not None
    # Days and tenors already run from the quote's own time, unless they are those of trades.
    may_be_trades = "spot" in rows and "pillar" not in rows
    if is_listed or may_be_trades or table.options.supply.keys() & {"time", "expiry_time"}:
        rows = with_times(table, rows, market)
    return before_saturdays(table, rows) if is_listed else rows


def _of_the_market(table: Table, date: np.ndarray, expiry: np.ndarray) -> Columns:
    """The spot, forward, discount factor and rates that stand beside the quotes."""
    columns: Columns = dict(levels(table, date, expiry))
    for role in ("forward", "discount"):
        if (column := table.find_numbers(role)) is not None:
            columns[role] = table.numbers(column)
    carry = {role: table.find_numbers(role) for role in ("rate", "dividend_yield")}
    found = {role: column for role, column in carry.items() if column is not None}
    return columns | interest_rates(table, found, date)


def _after_hours(table: Table) -> np.ndarray:
    if (column := table.find("hours")) is None:
        return np.zeros(len(table.cells), bool)
    codes, words = table.words(column)
    return ~words.isin([table.vendor.regular_hours, ""]).to_numpy()[codes]


def _is_intraday(rows: pd.DataFrame) -> bool:
    """Whether a date's rows are trades or snapshots of their own moments, and not one snapshot."""
    rows = rows[rows["date"].notna()] if rows["date"].hasnans else rows
    moving = [name for name in ("time", "spot") if name in rows and _varies_in_a_day(rows, name)]
    if not moving or ("spot" in moving and _has_many_levels(rows)):
        return False
    if moving == ["time", "spot"] and _spot_follows_the_time(rows):
        return True
    contract = ["date", *(name for name in _CONTRACT if name in rows)]
    worth = [name for name in (*_MEASURES, "ask") if name in rows]
    distinct = rows.drop_duplicates([*contract, *worth, *moving])
    repeated = distinct.duplicated(contract).sum()
    return bool(repeated and distinct.duplicated([*contract, *moving]).sum() < repeated / 2)


def _spot_follows_the_time(rows: pd.DataFrame) -> bool:
    """Whether each moment has one spot, over longer than it takes to fetch a snapshot."""
    times = rows.groupby("date")["time"]
    is_long = (times.max() - times.min()).median() > _SNAPSHOT_HOURS
    return bool(is_long and rows.groupby(["date", "time"])["spot"].nunique().median() == 1)


def _has_many_levels(rows: pd.DataFrame) -> bool:
    """Whether a usual date's spots lie so far apart that they must be of several underlyings."""
    spots = rows["spot"].where(rows["spot"] > 0).groupby(rows["date"])
    return bool((spots.max() / spots.min()).median() > 1 + _DAYS_RANGE)


def _varies_in_a_day(rows: pd.DataFrame, name: str) -> bool:
    firsts = rows[["date", name]].iloc[starts(rows["date"], rows[name])]
    return not firsts.dropna().drop_duplicates()["date"].is_unique
