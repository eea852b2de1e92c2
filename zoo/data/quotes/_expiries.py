"""Each quote's date and expiry, from its columns or from its symbol."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from pandas.tseries.holiday import GoodFriday

from zoo.data._schema import DATE, DataError, Unsettled
from zoo.data.tables import (
    COIN_HOURS,
    US_HOURS,
    Hours,
    Table,
    Tenor,
    parse_dates,
    tenor_column,
    tenor_of,
)

# A contract's terms from its symbol, or from a description such as "SPX 03/15/24 C4700".


_MONTH = "(?:JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)"
_ROOT = r"(?P<root>[A-Z][A-Z\d.]{0,5}?)"
_OCC = rf"^(?:O:|[.^-])?{_ROOT} *(?P<expiry>\d{{6}})(?P<type>[CP])(?P<strike>[\d.]+)$"
_STRIKE_AND_TYPE = r"-(?P<strike>[\d.D]+)-(?P<type>[CP])(?:-USD[CT])?$"
_DASHED = rf"^(?P<root>\w+)-(?P<expiry>\d\d?[A-Z]{{3}}\d\d){_STRIKE_AND_TYPE}"
_DASHED_DIGITS = rf"^(?P<root>[A-Z]+)(?:-USD[CT]?)?-(?P<expiry>\d{{6}}){_STRIKE_AND_TYPE}"
# Cboe's letter is the month: A to L for calls, and M to X for puts.
_LETTERED = (
    r"^(?:.*\()?(?P<root>[A-Z]+)(?P<year>\d\d)(?P<day>[0-3]\d)(?P<letter>[A-X])"
    r"(?P<strike>[\d.]+)(?:-\w+)?\)?$"
)
_SYMBOLS = {
    _OCC: ("%y%m%d", US_HOURS),
    _DASHED: ("%d%b%y", COIN_HOURS),
    _DASHED_DIGITS: ("%y%m%d", COIN_HOURS),
    _LETTERED: ("%y%m%d", US_HOURS),
}
_DATES = re.compile(
    r"(?<!\d)(?:\d{4}-\d\d-\d\d|\d\d?([-/.])\d\d?\1(?:\d{4}|\d\d)(?!\d)|20\d\d[01]\d[0-3]\d(?!\d)"
    rf"|\d\d?[- ]?{_MONTH}[- ]?'?(?:20\d\d(?!\d)|\d\d))"
    rf"|(?<![A-Z]){_MONTH}[A-Z]*\.? ?\d\d?(?:ST|ND|RD|TH)?[,' ]+(?:20\d\d|\d\d)(?![\d.])"
    r"(?! ?(?:CALL|PUT|[CP]E?)$)"
)
_MONTHS = re.compile(
    r"(?<!\d)20\d\d[01]\d(?![\d.])|"
    rf"\d\d{_MONTH}(?=\d)|(?<![A-Z]){_MONTH}[A-Z]*[-' ]*(?:20)?\d\d(?![\d.])"
)
_TYPE = r"(?<![A-Z&])(?:CALL|PUT|CE|PE|C|P)(?![A-Z&])"
_STRIKE = r"(?<![\d.])\$?(?P<strike>\d[\d,]*(?:\.\d+)?)"
_TERMS = [
    re.compile(rf"{_STRIKE}[\W_]*(?P<type>{_TYPE})"),
    re.compile(rf"(?P<type>{_TYPE})[^\w$]*{_STRIKE}"),
]
_APART = re.compile(rf"(?P<type>{_TYPE})\D*{_STRIKE}\D*$")
_SAMPLE = 50


@dataclass(frozen=True)
class Labels:
    """What a column of labels says of each row."""

    column: int
    root: pd.Categorical
    expiry: np.ndarray | None
    """None if they give only a month."""
    strike: np.ndarray
    type: pd.Categorical
    hours: Hours | None
    """Those of the market that writes its symbols so."""


def read_labels(table: Table, is_needed: bool) -> Labels | None:
    """From a column of symbols. If terms are lacking without them, from any column of text."""
    columns = table.candidates("symbol")
    if is_needed:
        columns += [i for i, kind in enumerate(table.cells.dtypes) if kind.kind == "O"]
    for column in dict.fromkeys(columns):
        codes, words = table.words(column)
        words = words.str.upper()
        parts, hours = _from_symbols(words)
        if parts is None and is_needed:
            parts = _from_descriptions(words, table)
        if parts is not None:
            kinds = parts["type"].map({"C": "call", "P": "put"})
            return Labels(
                column=column,
                root=pd.Categorical(parts["root"])[codes],
                expiry=parts["expiry"].to_numpy(DATE)[codes] if "expiry" in parts else None,
                strike=pd.to_numeric(parts["strike"], errors="coerce").to_numpy(float)[codes],
                type=pd.Categorical(kinds, categories=["call", "put"])[codes],
                hours=hours,
            )
    return None


def _from_symbols(words: pd.Series) -> tuple[pd.DataFrame | None, Hours | None]:
    """Such as SPXW240119C04700000, BTC-25JUN21-6000-C or SPX1419D1800-E."""
    for pattern, (spelling, hours) in _SYMBOLS.items():
        if not words.str.fullmatch(pattern).any():
            continue
        parts = words.str.extract(pattern)
        if pattern == _LETTERED:
            place = parts["letter"].map(ord, na_action="ignore") - ord("A")
            month = (place % 12 + 1).map("{:02.0f}".format)
            parts["expiry"] = parts["year"] + month + parts["day"]
            parts["type"] = (place // 12).map({0: "C", 1: "P"})
        # Deribit writes 0.625 as 0d625.
        strike = pd.to_numeric(parts["strike"].str.replace("D", "."), errors="coerce").astype(float)
        if pattern == _OCC:
            strike = strike.mask(parts["strike"].str.fullmatch(r"\d{8}"), strike / 1000)
        expiry = pd.to_datetime(parts["expiry"], format=spelling, errors="coerce")
        return parts.assign(strike=strike, expiry=expiry), hours
    return None, None


def _from_descriptions(words: pd.Series, table: Table) -> pd.DataFrame | None:
    """A root, a date, and a strike beside a type, in any order."""
    sample = words.iloc[:: 1 + len(words) // _SAMPLE]
    for dates in [_MONTHS] if _has_years_first(sample, table) else [_DATES, _MONTHS]:
        if sum(bool(_described(word, dates)) for word in sample) > len(sample) / 2:
            parts = pd.DataFrame([_described(word, dates) for word in words], dtype="str")
            written = parts.pop("expiry").fillna("")
            if dates is _DATES:
                parts["expiry"], _ = parse_dates(written, table.options.dayfirst, False, table.name)
            return parts
    return None


def _has_years_first(words: pd.Series, table: Table) -> bool:
    """NIFTY24MAR21500CE is of March 2024, and not of 24 March 2021. The quotes' year tells."""
    numbers = words.str.extract(rf"[A-Z](\d\d){_MONTH}(\d\d)\d*\.?\d*[CP]E$").dropna().astype(int)
    if numbers.empty or (date := table.find_date()) is None:
        return False
    years = pd.Series(table.dates(date)[0]).dt.year % 100
    first, second = (numbers[i].between(years.min(), years.max() + 1).mean() for i in (0, 1))
    return bool(first > second)


def _described(word: str, dates: re.Pattern[str]) -> dict[str, str]:
    if len(word) > 100 or not (date := dates.search(word)):
        return {}
    before, after = word[: date.start()], word[date.end() :]
    tries = [*product(_TERMS, [after]), (_APART, f"{before} {after}"), *product(_TERMS, [before])]
    if not (terms := next(filter(None, (pattern.search(text) for pattern, text in tries)), None)):
        return {}
    names = re.findall(r"[A-Z][A-Z&]*", before.removeprefix("OPTIDX").removeprefix("OPTSTK"))
    return {
        "root": next((name for name in names if not re.fullmatch(_TYPE, name)), "?"),
        "expiry": date[0],
        "strike": terms["strike"].replace(",", ""),
        "type": terms["type"][0],
    }


# Each quote's date and expiry, from dates, days, years, tenors or codes.


_LONGEST_DAYS = 100 * 365
_DAY = np.timedelta64(1, "D")
_FRIDAY, _SATURDAY = 4, 5
_LAST_SATURDAY = pd.Timestamp("2017-01-01")  # none was newly listed from February 2015 on


def expiry_dates(table: Table) -> int | None:
    """The column with the dates of expiry, if there is one."""
    column = table.find("expiry")
    is_other = column in (_years(table), tenor_column(table)) or table.is_named("days")
    return None if is_other or table.is_named("tenor") else column


def has_expiry(table: Table) -> bool:
    """Whether any column of its own gives them."""
    others = table.find("expiry_code"), table.find_numbers("days"), tenor_column(table)
    has_column = any(column is not None for column in (expiry_dates(table), *others))
    return has_column or _days_from_years(table) is not None


def dates_and_expiries(table: Table, labels: Labels | None) -> dict[str, np.ndarray]:
    """``date`` and ``expiry``; ``nominal`` if a holiday would move that; or exact ``days``."""
    date = table.date_column()
    if (column := expiry_dates(table)) is not None:
        _refuse_numbers(table, column)
        return dict(zip(("date", "expiry"), table.dates(date, column), strict=True))
    (dates,) = table.dates(date)
    if labels and labels.expiry is not None:
        return {"date": dates, "expiry": labels.expiry}
    if (column := table.find("expiry_code")) is not None:
        return {"date": dates, "expiry": _from_codes(table, column), "nominal": ~np.isnat(dates)}
    days = _counted_days(table)
    if days is None:
        return {"date": dates, "expiry": _from_tenors(table, dates)}
    expiry = dates + pd.to_timedelta(days.round(), unit="D").to_numpy()
    is_whole = not (np.abs(days - days.round()) > 1e-6).any()
    return {"date": dates, "expiry": expiry} | ({} if is_whole else {"days": days})


def _refuse_numbers(table: Table, column: int) -> None:
    """Days to go, or months such as 202411, under the name of the expiry."""
    if table.has_dates(column) or not table.has_numbers(column):
        return
    largest, label = np.nanmax(table.numbers(column), initial=0), table.label(column)
    problem = f"In {table.name}, {label!r} holds no dates."
    if largest < 10_000:  # under any spreadsheet's day number
        role = "days" if largest > 10 else "maturity"
        unit = "calendar days" if role == "days" else "years"
        raise Unsettled(f"{problem} If it has the {unit} to expiry, pass", columns={role: label})
    if 190_000 < largest < 220_000:
        raise DataError(
            f"{problem} A month does not show the day of expiry. Write dates as YYYY-MM-DD, or "
            "keep one month and pass supply={'expiry': 'YYYY-MM-DD'}."
        )


def _years(table: Table) -> int | None:
    """ "maturity" names a date in some files and a number of years in others."""
    column = table.find_numbers("maturity")
    return column if column is not None and np.nanmax(table.numbers(column)) < 20_000 else None


def _days_from_years(table: Table) -> np.ndarray | None:
    if (column := _years(table)) is None:
        return None
    years = table.numbers(column)
    days = 365 * years
    # Unless the user says that they are years of 365 days, only whole days show it.
    is_whole = not (np.abs(days - days.round()) > 0.05).any()
    if is_whole and (years % 1 > 0).any():
        return days.round()
    return days if table.is_named("maturity") else None


def _counted_days(table: Table) -> np.ndarray | None:
    column = table.find_numbers("days")
    if column is None or table.is_named("maturity"):
        days = _days_from_years(table)
    elif column == tenor_column(table) or table.is_named("tenor"):
        days = None
    else:
        days = table.numbers(column)
        if (np.abs(days - days.round()) > 1e-6).any() and not table.is_named("days"):
            raise Unsettled(
                f"In {table.name}, {table.label(column)!r} has fractions. Give an 'expiry' column "
                "of dates. Or, if those are calendar days and not years, pass",
                columns={"days": table.label(column)},
            )
    return days if days is None else np.where(np.abs(days) <= _LONGEST_DAYS, days, np.nan)


def _from_tenors(table: Table, dates: np.ndarray) -> np.ndarray:
    if (column := tenor_column(table)) is None:
        raise DataError(f"{table.name} has no tenors such as 1W, 3M or 1Y.")
    codes, words = table.words(column)
    expiry = np.full(len(dates), "NaT", DATE)
    for code, tenor in enumerate(map(tenor_of, words)):
        if tenor and tenor.days <= _LONGEST_DAYS:
            expiry[codes == code] = _after(pd.DatetimeIndex(dates[codes == code]), tenor)
            if tenor.unit in "MY":
                table.ledger.note("Tenors count calendar months, and end on the nearest weekday.")
    return expiry


def _after(dates: pd.DatetimeIndex, tenor: Tenor) -> pd.DatetimeIndex:
    months = tenor.length * {"M": 1, "Y": 12}.get(tenor.unit, 0)
    if not (months and months.is_integer()):
        return dates + pd.Timedelta(days=round(tenor.days))
    ends = dates + pd.DateOffset(months=int(months))
    return ends + _DAY * ((ends.day_of_week == 6).astype(int) - (ends.day_of_week == _SATURDAY))


def _from_codes(table: Table, column: int) -> np.ndarray:
    """TAIFEX's 202401 is the month's third Wednesday, 202401W1 its first, and F1 a Friday."""
    codes, words = table.words(column)
    parts = words.str.upper().str.extract(r"^(\d{6})(?:\.0)?(?:([WF])([1-5]))?$")
    first = pd.to_datetime(parts[0], format="%Y%m", errors="coerce")
    wait = (np.where(parts[1] == "F", 4, 2) - first.dt.day_of_week) % 7
    days = wait + 7 * (pd.to_numeric(parts[2]).astype(float).fillna(3) - 1)
    return (first + pd.to_timedelta(days, unit="D")).to_numpy(DATE)[codes]


def is_monthly(expiry: pd.DatetimeIndex) -> np.ndarray:
    """Which are the day on which US monthly options settle, or the Saturday after."""
    friday = expiry + pd.to_timedelta(_FRIDAY - expiry.day_of_week, unit="D")
    is_third = (friday.day >= 15) & (friday.day <= 21)
    return is_third & ((expiry == _last_open_day(friday)) | (expiry.day_of_week == _SATURDAY))


def _last_open_day(friday: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Of the two US holidays that can fall on a third Friday."""
    if friday.isna().all():
        return friday
    juneteenth = (friday.month == 6) & (friday.day == 19) & (friday.year >= 2022)
    is_closed = friday.isin(GoodFriday.dates(friday.min(), friday.max())) | juneteenth
    return friday - _DAY * is_closed.astype(int)


def before_saturdays(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """US monthly options were listed for the Saturday after their last day."""
    listed = pd.DatetimeIndex(rows["expiry"].unique()).dropna()
    weekend = listed[listed.day_of_week >= _SATURDAY]
    # Constant tenors end on any day of the week, and some markets never close.
    if weekend.empty or not (is_monthly(weekend) & (weekend < _LAST_SATURDAY)).all():
        return rows
    advice = " If they settle at its open, as an index's do, pass supply={'expiry_time': 'open'}."
    table.ledger.note(
        "Options listed for the Saturday after a third Friday expire on that Friday."
        + advice * ("settles" not in rows)
    )
    moved = pd.Series(_last_open_day(weekend - _DAY), weekend)
    return rows.assign(expiry=rows["expiry"].map(moved).fillna(rows["expiry"]))


def past_holidays(rows: pd.DataFrame, open_days: pd.DatetimeIndex) -> pd.DataFrame:
    """Move each nominal expiry to the next day with a price, if the prices are daily."""
    gaps = np.diff(open_days) / _DAY
    if "nominal" not in rows or len(gaps) < 2 or np.median(gaps) > 1:
        return rows
    expiry = rows["expiry"]
    later = open_days[open_days.searchsorted(expiry).clip(max=len(open_days) - 1)].to_numpy()
    moves = rows["nominal"].eq(True) & (later - expiry).dt.days.between(1, 14)
    return rows.assign(expiry=expiry.mask(moves & (expiry > open_days[0]), later))
