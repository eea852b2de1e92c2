"""Dates as people and spreadsheets write them. `_zones` reads their times."""

import re

import numpy as np
import pandas as pd

from zoo.data._calendar import FIRST_YEAR, LAST_YEAR
from zoo.data._errors import DataError
from zoo.data._schema import DATE

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
_MONTHS = {"mrz": 3, "mrt": 3} | {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), start=1)
    for length in (3, 4, 5, 10)
    if name[:length] != "jui"
}
_TIME = r"(?:[t_]|,? +(?:at +)?)\d{1,2}:\d{2}.*$|t\d{4,6}.*$| \d{6}$"
_CLOCKS = {  # as SAS and C write them
    r"([a-z]{3}\d{4}):\d.*$": r"\1",
    r"^(\w{3} \w{3} +\d\d?) \d\d:[\d:]+(?: [a-z]{3,4})?( \d{4})$": r"\1\2",
}
_MONTHLY = (
    r"^(?P<year>(?:19|20)\d\d)[-/.m]?(?P<month>\d\d)$",
    r"^(?P<month>[a-zà-ü]+|\d\d?)[-/. ]+(?P<year>\d{4})$",
)
_ZONE = r"(\d{4}-\d\d-\d\d) ?(?:z|utc|gmt|[+-]\d\d:\d\d)$"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_GAP = r"[-/.,' ]"
_YEAR = r"(?P<year>\d{4}|\d{2})"
_PLAIN = (
    rf"^(?P<year>\d{{4}}){_GAP}+(?P<month>\d\d?|[a-zà-ü]+){_GAP}+(?P<day>\d\d?)\.?$",
    r"^(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?:\.0)?$",
    rf"^(?P<day>\d\d?){_GAP}*(?P<month>[a-zà-ü]+){_GAP}*{_YEAR}$",
    rf"^(?P<month>[a-zà-ü]+){_GAP}*(?P<day>\d\d?){_GAP}+{_YEAR}$",
)
_YEAR_LAST = rf"^(?P<first>\d\d?){_GAP}+(?P<second>\d\d?){_GAP}+{_YEAR}$"
_ANY_DATE = re.compile(
    r"\d{1,4}[-/.年] ?\d\d?[-/.月] ?\d{1,4}|^(?:19|20)\d\d[01]\d[0-3]\d(?!\d)"
    r"|^(?:\w{3,9},? )?(?:\d\d?(?:st|nd|rd|th)?[-/. ]*(?:de )?[a-zà-ü]{3,10}[-/., ]*(?:de )?"
    r"|[a-zà-ü]{3,10}[-/. ]+\d\d?(?:st|nd|rd|th)?[-/., ]+)(?:\d\d|\d{4})(?:$|\D{1,5}\d\d?:\d)",
    re.IGNORECASE,
)


def look_like_dates(spellings: pd.Series) -> np.ndarray:
    """Which start with a date. Day numbers and Unix times look like any other number."""
    return np.array([bool(_ANY_DATE.match(x)) for x in spellings], bool)


def parse_dates(
    spellings: pd.Series, dayfirst: bool | None, monthly: bool, where: str
) -> tuple[np.ndarray, str | None]:
    """Dates (NaT where unreadable) for all of a table's spellings, and any assumption made."""
    if spellings.str.fullmatch(r"(?:19|20)\d\d-\d\d-\d\d").all():  # the usual case, quickly
        return pd.to_datetime(spellings, format="%Y-%m-%d", errors="coerce").to_numpy(DATE), None
    text = spellings.str.lower()
    for pattern, kept in (_CLOCKS | {_TIME: ""}).items():
        text = text.str.replace(pattern, kept, regex=True)
    text = text.str.replace(_ZONE, r"\1", regex=True).str.replace(_WEEKDAY, "", regex=True)
    text = text.str.replace(r"(\d)(?:st|nd|rd|th)\b(?: of)?", r"\1", regex=True)
    text = text.str.replace(" de ", " ")
    text = text.str.replace("[年月\u2010-\u2013]", "-", regex=True).str.rstrip("日 ")

    dates = pd.Series(pd.NaT, index=text.index, dtype=DATE)
    for pattern in _PLAIN:
        if dates.notna().all():
            break
        parts = text[dates.isna()].str.extract(pattern).dropna()
        if len(parts):
            read = _assemble(parts["year"], parts["month"], parts["day"])
            if pattern == _PLAIN[2] and dayfirst is None:
                _refuse_year_first(parts["day"], parts["month"], parts["year"], read, text, where)
            dates = dates.fillna(read)
    parts = text[dates.isna()].str.extract(_YEAR_LAST).dropna()
    if len(parts):
        dates = dates.fillna(_year_last(parts, spellings, dayfirst, where))
    for pattern in _MONTHLY * (monthly and bool(dates.isna().all())):
        parts = text.str.extract(pattern).dropna()
        firsts = _assemble(parts["year"], parts["month"], pd.Series(1, parts.index))
        if firsts.count() >= 0.8 * len(text):
            ends = (firsts + pd.offsets.MonthEnd()).reindex(text.index).to_numpy(DATE)
            return ends, f"The months in {where} are dated by their last days."
    # A spreadsheet may have turned only some of the cells, or one column, into numbers.
    unread, note = dates.isna().to_numpy(), None
    if unread.any():
        dates[unread], note = _day_counts(text[unread], where)
    return dates.to_numpy(), note


def _assemble(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    years = year.astype(int)
    years = years.where(year.str.len() > 2, years + np.where(years < 69, 2000, 1900))
    months = pd.to_numeric(month, errors="coerce").fillna(month.map(_MONTHS)).fillna(0).astype(int)
    digits = (years * 10_000 + months * 100 + day.astype(int)).astype(str)
    plausible = years.between(FIRST_YEAR, LAST_YEAR)
    return pd.to_datetime(digits.where(plausible), format="%Y%m%d", errors="coerce").astype(DATE)


def _year_last(
    parts: pd.DataFrame, spellings: pd.Series, dayfirst: bool | None, where: str
) -> pd.Series:
    """Read 01/02/2024 in the one order that the table allows or the user gave."""
    first, second, year = parts["first"], parts["second"], parts["year"]
    readings = {True: _assemble(year, second, first), False: _assemble(year, first, second)}
    proofs = {
        order: spellings[parts.index][readings[order].notna() & readings[not order].isna()]
        for order in readings
    }
    allowed = [order for order in readings if len(proofs[order])]
    if dayfirst is not None:
        if allowed == [not dayfirst]:
            raise DataError(
                f"{where}: the date {proofs[not dayfirst].iloc[0]!r} contradicts "
                f"dayfirst={dayfirst}."
            )
    elif len(allowed) == 2:
        raise DataError(
            f"{where}: {proofs[True].iloc[0]!r} has the day first but {proofs[False].iloc[0]!r} "
            "has the month first. Write all dates in one order, best as YYYY-MM-DD."
        )
    elif not allowed and not readings[True].equals(readings[False]):
        unclear = spellings[parts.index][
            readings[True].notna() & readings[True].ne(readings[False])
        ]
        raise DataError(
            f"{where}: nothing shows whether {unclear.iloc[0]!r} has the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    dates = readings[allowed == [True] if dayfirst is None else dayfirst]

    if dayfirst is None:
        _refuse_year_first(first, second, year, dates, spellings, where)
    return dates


def _refuse_year_first(
    first: pd.Series,
    month: pd.Series,
    last: pd.Series,
    dates: pd.Series,
    text: pd.Series,
    where: str,
) -> None:
    """18/01/02 may also be year first. The wrong reading scatters a series over decades."""
    if (last.str.len() == 2).all() and (first.str.len() == 2).all():
        other = _assemble(first, month, last)
        if other.notna().all() and other.max() - other.min() < dates.max() - dates.min():
            raise DataError(
                f"{where}: dates such as {text[first.index[0]]!r} may have the year first. "
                "Write the year in four digits, or pass dayfirst=True or dayfirst=False if it "
                "does come last."
            )


def in_the_past(spellings: pd.Series, dates: np.ndarray) -> np.ndarray:
    """Move an observation whose two-digit year would lie ahead to the century before."""
    if not (short := ~spellings.str.contains(r"\d{4}")).any():
        return dates
    ahead = pd.Series(dates) > pd.Timestamp.now() + pd.DateOffset(years=1)
    ahead &= short
    return pd.Series(dates).mask(ahead, pd.Series(dates) - pd.DateOffset(years=100)).to_numpy(DATE)


def refuse_half_converted(spellings: pd.Series, dates: np.ndarray, where: str) -> None:
    """A spreadsheet set to another country swaps day and month where it can, and only there."""
    day, is_text = pd.Series(dates).dt.day, spellings.str.match(rf"\d\d?{_GAP}\d\d?{_GAP}\d\d")
    text, others = day[is_text].dropna(), day[~is_text].dropna()
    if len(text) and len(others) > 1 and text.min() > 12 >= others.max():
        raise DataError(
            f"{where}: dates such as {spellings[others.index[0]]!r} stand beside ones such as "
            f"{spellings[text.index[0]]!r}. A spreadsheet has probably swapped the day and month "
            "of the first kind. Use the original file."
        )


def _day_counts(text: pd.Series, where: str) -> tuple[np.ndarray, str | None]:
    """Spreadsheet serial numbers and Unix times, in ranges that a row counter will hardly fill."""
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
    for kind, low, high, zero, per_day in [
        ("spreadsheet day numbers", 10_000, 73_050, 25_569, 1),
        ("Unix seconds, in UTC", 3e8, 4e9, 0, 86_400),
        ("Unix milliseconds, in UTC", 3e11, 4e12, 0, 86_400_000),
        ("Unix microseconds, in UTC", 3e14, 4e15, 0, 86_400 * 10**6),
        ("Unix nanoseconds, in UTC", 3e17, 4e18, 0, 86_400 * 10**9),
    ]:
        if (fits := numbers.between(low, high)).sum() > 0.7 * numbers.count():
            dates = pd.to_datetime((numbers.where(fits) - zero) // per_day, unit="D")
            return dates.to_numpy(dtype=DATE), f"Dates in {where} were read as {kind}."
    return np.full(len(text), "NaT", dtype=DATE), None
