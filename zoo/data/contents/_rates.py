"""Interest rates and dividend yields by date, and by tenor where they form a curve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from zoo.data._calendar import FIRST_YEAR, time_steps
from zoo.data._schema import RATES, DataError, Ledger, empty, joined
from zoo.data.contents._series import value_column
from zoo.data.contents._units import interest_rates
from zoo.data.tables import TREASURY, Table, drop_duplicates, gather, tenor_column, tenor_of

_NOUNS = {"rate": "rates", "dividend_yield": "dividend yields"}
_TERMS = ("days", "maturity", "tenor")
_HIGHEST_ON_A_CURVE = 0.1
_USUAL_MOVE = 0.1  # of a market, which is over this in percent and under it as a decimal
_LONGEST = 100 * 365  # days
_OLD, _TOO_OLD = 35, 366  # days
_REGULAR = 5  # dates, a month apart or less, show a series and not a list of changes


@dataclass(frozen=True)
class Rates:
    """Continuously compounded decimals, as in `MarketData.rates`."""

    table: pd.DataFrame

    @cached_property
    def curves(self) -> dict[str, pd.DataFrame]:
        return dict(iter(self.table.groupby("kind")))

    def at(self, name: str, date: pd.Series, days: pd.Series) -> np.ndarray:
        """From the latest curve on or before each date: linear in the days, and flat beyond."""
        if (curve := self.curves.get(name)) is None:
            return np.full(len(date), np.nan)
        number, dates = pd.factorize(curve["date"])
        ends = curve.groupby("date")["days"].agg(["min", "max"]).to_numpy()
        latest = dates.searchsorted(date, side="right") - 1
        # The curves stand end to end on one axis.
        wanted = 2 * _LONGEST * latest + np.clip(days, *ends[latest].T)
        found = np.interp(wanted, 2 * _LONGEST * number + curve["days"], curve["value"])
        return np.where(latest >= 0, found, np.nan)

    def check_ages(self, name: str, date: pd.Series, ledger: Ledger) -> None:
        """Say where the values for these dates are missing, or long out of date."""
        if name not in self.curves or date.empty:
            return
        known, noun = pd.DatetimeIndex(self.curves[name]["date"].unique()), _NOUNS[name]
        if known[0].year == FIRST_YEAR:  # a constant
            return
        if date.min() < known[0]:
            ledger.note(
                f"The {noun} start on {known[0]:%Y-%m-%d}, after the first quotes, which get none. "
                f"Pass {noun} from {date.min():%Y-%m-%d} on."
            )
        date = date[date >= known[0]]
        used = known[known.searchsorted(date, side="right") - 1]
        ages = (date - used).dt.days.to_numpy()
        step = np.median(np.diff(known) / pd.Timedelta(days=1)) if len(known) > 1 else 0
        if ages.max(initial=0) <= max(_OLD, 2.5 * step):
            return
        last, served = used[ages.argmax()], date.iloc[ages.argmax()]
        problem = (
            f"The {noun} {'end' if last == known[-1] else 'break off'} on {last:%Y-%m-%d}, but "
            f"would serve the quotes of {served:%Y-%m-%d}."
        )
        if ages.max() > _TOO_OLD and len(known) >= _REGULAR and step <= _OLD:
            raise DataError(f"{problem} Pass {noun} that cover the quotes' dates.")
        ledger.note(f"{problem} If they changed in between, pass later ones.")


def read_rates(tables: list[Table]) -> Rates:
    rows, table = gather(list(map(_parse, tables))), tables[0]
    names = [name for name in _NOUNS if name in rows]
    unreadable = {
        "unreadable date": rows["date"].isna(),
        "missing or unreadable value": rows[names].isna().all(axis=1),
        "unreadable tenor": ~rows["days"].between(0, _LONGEST),
    }
    rows = table.ledger.drop("rates", rows, unreadable)
    advice = "Give one rate per date, or add a column 'days' for a curve."
    rows = drop_duplicates(table, rows, ["date", "days", "has_rate"], names, advice)
    rows = rows.sort_values(["date", "days"])
    curves = [empty(RATES)]
    for name in names:
        known = rows.dropna(subset=name).drop_duplicates(["date", "days"])
        # A date with a stray tenor or two has no curve.
        count = known.groupby("date")["days"].transform("size")
        if len(known := known[count >= count.median() / 2]):
            curves.append(known.assign(kind=name, value=known[name])[list(RATES)].astype(RATES))
    if rows["days"].nunique() > 1:
        table.ledger.note("Each expiry's rate is interpolated between the curve's tenors.")
    return Rates(joined(*curves))


def _parse(table: Table) -> pd.DataFrame:
    if {"mktrf", "rf"} <= set(table.keys):
        return _from_factors(table)
    date, income = table.date_column(), table.find_numbers("dividend_yield")
    terms = tenor_column(table), *map(table.find_numbers, _TERMS), table.named("years", "months")
    term = next((column for column in terms if column is not None), None)
    taken = [column for column in (date, income, term) if column is not None]
    columns = {} if income is None else {"dividend_yield": income}
    if income is None or any(
        x not in taken and table.has_numbers(x) for x in range(len(table.keys))
    ):
        columns = {"rate": value_column(table, taken, ("rate", "close"), "rate")} | columns
    (dates,) = table.dates(date)
    days = _days(table, term)
    # Curves are mostly published in percent, and after 2008 many lay wholly under 0.25%.
    doubt = {} if term is None else {"highest": _HIGHEST_ON_A_CURVE}
    values = interest_rates(table, columns, dates, **doubt)
    if "rate" in columns and table.keys[columns["rate"]] == TREASURY:
        table.ledger.note("The Treasury's yields are taken as zero rates, compounded twice a year.")
        values["rate"] = 2 * np.log1p(values["rate"] / 2)
    return table.frame(
        date=dates, days=days, has_rate=np.full(len(days), "rate" in columns), **values
    )


def _from_factors(table: Table) -> pd.DataFrame:
    """Kenneth French's files give the return on bills over each row's own period."""
    (dates,) = table.dates(table.date_column())
    market, bills = (table.numbers(table.keys.index(name)) for name in ("mktrf", "rf"))
    if np.nanmedian(np.abs(market)) > _USUAL_MOVE:
        bills = bills / 100
    steps = time_steps(pd.DatetimeIndex(dates).dropna().unique().sort_values())
    rate = np.log1p(bills) / (np.median(steps) if len(steps) else np.nan)
    table.ledger.note(f"'RF' in {table.name} is the return of one period, and was made annual.")
    same = np.ones(len(dates))
    return table.frame(date=dates, days=0 * same, has_rate=same > 0, rate=rate)


def _days(table: Table, column: int | None) -> np.ndarray:
    """Each row's tenor. A rate for all tenors has 0."""
    if column is None:
        return np.zeros(len(table.cells))
    if table.has_numbers(column):
        return table.numbers(column) * _unit_in_days(table, column)
    codes, words = table.words(column)
    return np.array([tenor.days if tenor else np.nan for tenor in map(tenor_of, words)])[codes]


def _unit_in_days(table: Table, column: int) -> float:
    """Of tenors that are bare numbers."""
    values, names = table.numbers(column), table.names_of(column)
    if "months" in names:
        return 365 / 12
    if "days" in names or np.nanmax(values) > 360 or column == table.find("days"):
        return 1
    if "years" in names or table.is_named("maturity") or (values % 1 > 0).any():
        return 365
    raise DataError(
        f"In {table.name}, {table.label(column)!r} has no unit. Call it 'days', 'months' or "
        "'years', or write tenors such as 3M."
    )
