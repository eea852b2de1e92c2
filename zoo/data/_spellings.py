"""From a cell's text to a date, a time, a number, a tenor or a delta."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from zoo.data._calendar import FIRST_YEAR, LAST_YEAR
from zoo.data._schema import DATE, DataError

# Dates as people and spreadsheets write them.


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


# Numbers as people and spreadsheets write them.


# {0} is the decimal mark and {1} separates thousands (or the lakhs of Indian files).
_NUMBER = (
    r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{1}]\d{{2,3}})*[{1}]\d{{3}})(?:[{0}]\d*)?|[{0}]\d+)"
    r"(?:[eE][+-]?\d+)?"
)
_GRAMMARS = {".": _NUMBER.format(".", ","), ",": _NUMBER.format(",", ".")}
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩]|USD|EUR|GBP|JPY|CHF)"


class Numerals:
    """The distinct spellings in a column of text, and the decimal marks that each allows."""

    def __init__(self, spellings: pd.Series) -> None:
        self.spellings = spellings
        self.text, self.percent = spellings, np.zeros(len(spellings), bool)
        if spellings.str.contains(r"[^\d.,-]|\d-$").any():
            text = spellings.str.replace("[\u2212\u2013]", "-", regex=True)
            text = text.str.replace(r"^(\d[\d.,]*)-$", r"-\1", regex=True)
            text = text.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
            text = text.str.replace(rf"^([+-]?) *{_CURRENCY} *| *{_CURRENCY}$", r"\1", regex=True)
            self.percent = text.str.endswith("%").to_numpy()
            self.text = text.str.rstrip("% ").str.replace("[ '\u2019](\\d{3})", r"\1", regex=True)
        self.valid = {
            mark: self.text.str.fullmatch(grammar).to_numpy() for mark, grammar in _GRAMMARS.items()
        }

    def votes(self) -> dict[str, int]:
        """How many spellings make sense with only one of the marks."""
        point, comma = self.valid["."], self.valid[","]
        return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}

    def ambiguous(self) -> pd.Series:
        """Spellings such as 1,234, whose value depends on the mark."""
        return self.spellings[self.valid["."] & self.valid[","] & self.text.str.contains("[.,]")]

    def values(self, mark: str) -> np.ndarray:
        text = self.text.str.replace("," if mark == "." else ".", "").str.replace(",", ".")
        text = pa.array(text.str.lstrip("+").where(self.valid[mark]))
        values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return np.where(self.percent, values / 100, values)


def decimal_mark(column: Numerals, others: list[Numerals], delimiter: str, where: str) -> str:
    """The mark that a column shows, else the one that its table shows, else a safe default."""
    unclear = column.ambiguous()
    for witnesses in ([column], others):
        points, commas = (sum(each.votes()[mark] for each in witnesses) for mark in ".,")
        if min(points, commas) > max(1, 0.05 * (points + commas)) or points == commas > 0:
            raise DataError(
                f"{where}: the numbers mix decimal points and decimal commas. "
                "Make them agree, or pass decimal='.' or decimal=',' to drop the other kind."
            )
        if points or commas or unclear.empty:
            return "," if commas > points else "."
    # Semicolons are what spreadsheets use where a point separates thousands.
    if delimiter != ";" and not unclear.str.contains(",").any():
        return "."
    raise DataError(
        f"{where}: nothing shows whether {unclear.iloc[0]!r} has a decimal mark or a thousands "
        "separator. Pass decimal='.' or decimal=','."
    )


# Tenors and deltas as surfaces write them: "1M", "25D Put", "RR25", "EURUSD25B1M".


CURRENCIES = "usd|eur|gbp|jpy|chf|cad|aud|nzd|cn[yh]|hkd|twd|inr|krw|sgd|sek|nok|dkk|brl|mxn|zar"
CURRENCIES += "|pln|czk|huf|ils|rub|try|xa[ug]"

_KINDS = {
    "call": "calls?|c",
    "put": "puts?|p",
    "reversal": "risk ?reversals?|rr|r",
    "butterfly": "butterfly|strangle|bfly|fly|str|st|bf|b",
}
_KIND = "|".join(f"(?P<{kind}>{names})" for kind, names in _KINDS.items())
_DELTA = r"(?:delta|dlt|[dδ])"
_SIZE = r"(?P<size>(?<![\d.])\d\d?(?![\d.]))"
_PILLARS = [
    re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")
    for pattern in (
        rf"{_SIZE} ?{_DELTA}? ?(?:{_KIND})",
        rf"(?:{_KIND}) ?{_DELTA}? ?{_SIZE} ?{_DELTA}?",
        rf"{_DELTA} ?{_SIZE} ?(?:{_KIND})",
        rf"{_SIZE} ?(?:delta|δ)",
        rf"(?:delta|dlt) ?{_SIZE}(?:iv)?",
        r"(?P<reversal>risk ?reversal|rr)|(?P<butterfly>butterfly|fly|bf)",
        r"(?P<forward>atm ?(?:forward|fwd|f))",
        r"(?P<money>at the money|atm(?:vol|iv)?|dns|v)",
    )
]
_UNITS = {"W": "weeks?|wks?|w", "M": "months?|mos?|mths?|m", "Y": "years?|yrs?|y"}
_LONG_TENOR = re.compile(
    r"(?<![\d.])(?P<count>\d+(?:\.\d+)?) ?(?:"
    + "|".join(f"(?P<{unit}>{names})" for unit, names in _UNITS.items())
    + r")(?![a-z])"
)
_SHORT_TENOR = re.compile(r"(?<![\d.])(\d+) ?(?:days?|d)(?![a-z])|^ *(?:o ?n|overnight)(?![a-z])")
_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid", "spread": "spread"}
_FILLER = r"implied|volatility|vols?|ivol|iv|curncy|bgn|last|price|px|close|rate|yield|bc|in|pct"
_USUAL_DELTA = 25
_DAYS = {"D": 1, "W": 7, "M": 365 / 12, "Y": 365}


class Tenor(NamedTuple):
    """A time to expiry, in the unit "D", "W", "M" or "Y"."""

    length: float
    unit: str

    @property
    def days(self) -> float:
        """On average."""
        return self.length * _DAYS[self.unit]

    def __str__(self) -> str:
        return f"{self.length:g}{self.unit}"


class Pillar(NamedTuple):
    """A place on a smile, or a combination of two."""

    kind: str
    """One of "call", "put", "reversal", "butterfly", "money" (ATM) and "forward" (ATMF)."""
    delta: float = 0.0
    """In percent, without its sign."""

    def __str__(self) -> str:
        at_the_money = {"money": "ATM", "forward": "ATMF"}
        combined = {"reversal": "RR", "butterfly": "BF"}
        return (
            at_the_money.get(self.kind) or f"{self.delta:g}D {combined.get(self.kind, self.kind)}"
        )


class Heading(NamedTuple):
    """What a label says of the volatilities or rates under it."""

    tenor: Tenor | None
    pillar: Pillar | None
    side: str
    """One of "bid", "ask", "mid" and "spread"."""
    names_currency: bool


@lru_cache(4096)
def heading_of(label: str) -> Heading | None:
    """None unless the label has a tenor or a delta, and nothing of unknown meaning beside it."""
    text = re.sub(r"(?:[^\w.]|_)+", " ", label[:80].casefold())
    text, currencies = re.subn(rf"(?<![a-z])(?:{CURRENCIES}){{1,2}}(?![a-uw-z])", " ", text)
    tenor = pillar = None
    if found := _LONG_TENOR.search(text):
        tenor = Tenor(float(found["count"]), next(unit for unit in _UNITS if found[unit]))
        text = text.replace(found[0], " ", 1)
    if found := next(filter(None, (pattern.search(text) for pattern in _PILLARS)), None):
        groups = found.groupdict()
        kind = next((name for name, x in groups.items() if x and name != "size"), "call")
        usual = _USUAL_DELTA if kind in _KINDS else 0
        pillar = Pillar(kind, float(groups.get("size", usual)))
        text = f"{text[: found.start()]} {text[found.end() :]}"
    if not tenor and (found := _SHORT_TENOR.search(text)):
        tenor = Tenor(float(found[1] or 1), "D")
        text = text.replace(found[0], " ", 1)
    words = [word for word in text.split() if not re.fullmatch(_FILLER, word)]
    is_bare_v = label.strip().casefold() == "v"
    if not (tenor or pillar) or is_bare_v or len(words) > 1 or not set(words) <= _SIDES.keys():
        return None
    return Heading(tenor, pillar, _SIDES[words[0]] if words else "mid", bool(currencies))


def tenor_of(word: str) -> Tenor | None:
    heading = heading_of(word)
    return heading.tenor if heading and not heading.pillar else None


def pillar_of(word: str) -> Pillar | None:
    heading = heading_of(word)
    return heading.pillar if heading and not heading.tenor else None


# Times of day, and time stamps in another zone than the market's.


_ZONED = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]* ?(?:Z|UTC|GMT|[+-]\d\d:?\d\d)"
_CLOCK = (
    r"(?:^|[t\s_@,])(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap])?"
)
_COMPACT = r"^(?P<hour>[012]?\d)(?P<minute>[0-5]\d)"


def hours_of(text: pd.Series, is_time_alone: bool) -> pd.Series:
    """The hours after midnight that each spelling shows, as written, or NaN.

    A time without a date may also be 1530 or 153000, or a spreadsheet's fraction of a day.
    """
    parts = text.str.lower().str.extract(_CLOCK)
    if is_time_alone:
        has_seconds = text.str.fullmatch(r"\d{5,6}").any()
        parts = parts.fillna(
            text.str.extract(_COMPACT + r"(?P<second>[0-5]\d)" * int(has_seconds) + "$")
        )
    hour, minute, second = (parts[x].astype(float) for x in ("hour", "minute", "second"))
    hour = hour.mask(parts["half"].notna(), hour % 12 + 12 * (parts["half"] == "p"))
    hours = hour + minute / 60 + second.fillna(0) / 3600
    if is_time_alone:
        hours = hours.fillna(24 * text.where(text.str.fullmatch(r"0\.\d+")).astype(float))
    return hours.where(hours < 24)


def instants(text: pd.Series) -> pd.Series:
    """In UTC, for the spellings that have a zone and for Unix times, and otherwise NaT."""
    zoned = text.where(text.str.fullmatch(_ZONED)).str.replace(" ?(UTC|GMT)", "Z", regex=True)
    moments = pd.to_datetime(zoned, utc=True, errors="coerce", format="ISO8601").dt.as_unit("ns")
    numbers = pd.to_numeric(text.where(text.str.fullmatch(r"\d{9,19}(\.\d*)?"))).astype(float)
    for per_second in (1, 1e3, 1e6, 1e9):
        if (fits := (numbers / per_second).between(3e8, 4e9)).any():
            moments[fits] = pd.to_datetime((numbers[fits] / per_second).round(), unit="s", utc=True)
    return moments


def in_zone(dates: np.ndarray, moments: pd.Series, zone: str | None, where: str) -> np.ndarray:
    """The dates, or those of their `moments` in the user's zone."""
    known = moments.notna().to_numpy()
    if zone is not None:
        local = moments.dt.tz_convert(zone).dt.tz_localize(None).dt.normalize().to_numpy(DATE)
        return np.where(known, local, dates)
    days = pd.DatetimeIndex(dates[known]).dropna().unique().day_of_week
    # Midnight east of Greenwich falls on the day before in UTC.
    is_utc = (moments.dt.tz_localize(None).dt.normalize() == dates)[known].all()
    if is_utc and (days == 6).any() and not days.isin([4, 5]).any() and len(days) >= 5:
        raise DataError(
            f"In {where}, the time stamps fall on Sundays and never on Fridays, so their zone may "
            "not be the market's. Name that, as with timezone='Asia/Tokyo'."
        )
    return dates
