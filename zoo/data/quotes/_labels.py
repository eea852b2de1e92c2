"""A contract's terms from its symbol, or from a description such as "SPX 03/15/24 C4700"."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from zoo.data._schema import DATE
from zoo.data.tables import COIN_HOURS, US_HOURS, Hours, Table, parse_dates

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
