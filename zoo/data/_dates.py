"""Dates as people and spreadsheets write them. Times and zones are ignored, not converted."""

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
_TIME = r"(?:[t_]|,? +(?:at +)?)\d{1,2}:\d{2}.*$|t\d{4,6}.*$"
_ZONE = r"(\d{4}-\d\d-\d\d) ?(?:z|utc|gmt|[+-]\d\d:\d\d)$"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_GAP = r"[-/., ]"
_YEAR = r"(?P<year>\d{4}|\d{2})"
_PLAIN = (
    rf"^(?P<year>\d{{4}}){_GAP}+(?P<month>\d\d?|[a-zà-ü]+){_GAP}+(?P<day>\d\d?)\.?$",
    r"^(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?:\.0)?$",
    rf"^(?P<day>\d\d?){_GAP}*(?P<month>[a-zà-ü]+){_GAP}*{_YEAR}$",
    rf"^(?P<month>[a-zà-ü]+){_GAP}*(?P<day>\d\d?){_GAP}+{_YEAR}$",
)
_YEAR_LAST = rf"^(?P<first>\d\d?){_GAP}+(?P<second>\d\d?){_GAP}+{_YEAR}$"


def parse_dates(
    spellings: pd.Series, dayfirst: bool | None, where: str
) -> tuple[np.ndarray, str | None]:
    """Dates (NaT where unreadable) for all of a table's spellings, and any assumption made."""
    text = spellings.str.lower().str.replace(_TIME, "", regex=True)
    text = text.str.replace(_ZONE, r"\1", regex=True).str.replace(_WEEKDAY, "", regex=True)
    text = text.str.replace(r"(\d)(?:st|nd|rd|th)\b(?: of)?", r"\1", regex=True)
    text = text.str.replace(" de ", " ")
    text = text.str.replace("[年月\u2010-\u2013]", "-", regex=True).str.rstrip("日 ")

    dates = pd.Series(pd.NaT, index=text.index, dtype=DATE)
    for pattern in _PLAIN:
        if dates.notna().all():
            break
        parts = text[dates.isna()].str.extract(pattern).dropna()
        dates = dates.fillna(_assemble(parts["year"], parts["month"], parts["day"]))
    parts = text[dates.isna()].str.extract(_YEAR_LAST).dropna()
    if len(parts):
        dates = dates.fillna(_year_last(parts, spellings, dayfirst, where))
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

    # 18/01/02 may also be year first. The wrong reading scatters a series over decades.
    if dayfirst is None and (year.str.len() == 2).all():
        other = _assemble(first, second, year)
        if other.notna().all() and other.max() - other.min() < dates.max() - dates.min():
            raise DataError(
                f"{where}: dates such as {spellings[parts.index[0]]!r} may have the year first. "
                "Write the year in four digits, or pass dayfirst if it does come last."
            )
    return dates


def _day_counts(text: pd.Series, where: str) -> tuple[np.ndarray, str | None]:
    """Spreadsheet serial numbers and Unix times, in ranges that a row counter will not reach."""
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
    for kind, low, high, zero, per_day in [
        ("spreadsheet day numbers", 25_569, 73_050, 25_569, 1),
        ("Unix seconds, in UTC", 3e8, 4e9, 0, 86_400),
        ("Unix milliseconds, in UTC", 3e11, 4e12, 0, 86_400_000),
        ("Unix nanoseconds, in UTC", 3e17, 4e18, 0, 86_400 * 10**9),
    ]:
        if numbers.notna().any() and numbers.dropna().between(low, high).all():
            dates = pd.to_datetime((numbers - zero) // per_day, unit="D")
            return dates.to_numpy(dtype=DATE), f"Dates in {where} were read as {kind}."
    return np.full(len(text), "NaT", dtype=DATE), None
