"""Which contract each quote is of: its dates, strike and type, from columns or from a symbol."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data._schema import DATE
from zoo.data.tables import EUROPEAN_ROOTS, FAMILIES, Table

type Columns = dict[str, np.ndarray | pd.Categorical]

AT_FORWARD = np.inf
"""Stands for a strike until the forward is known."""
_TYPES = {
    **dict.fromkeys(["call", "calls", "c", "ce", "ca", "買權", "认购"], "call"),
    **dict.fromkeys(["put", "puts", "p", "pe", "pa", "賣權", "认沽"], "put"),
}
_LONGEST_DAYS = 100 * 365
_OCC = (
    r"^(?:O:|[.^-])?(?P<root>[A-Z][A-Z\d.]{0,5}?) *"
    r"(?P<expiry>\d{6})(?P<type>[CP])(?P<strike>[\d.]+)$"
)
_DASHED = r"^(?P<root>\w+)-(?P<expiry>\d\d?[A-Z]{3}\d\d)-(?P<strike>[\d.]+)-(?P<type>[CP])$"


def contracts(table: Table, as_volatility: bool) -> Columns:
    """``date``, ``expiry``, ``strike`` and what is known of ``type``, ``root`` and ``american``."""
    symbols = _from_symbols(table)
    columns = _when(table, symbols.get("expiry"))
    if table.find("strike") is None and "strike" in symbols:
        columns["strike"] = symbols["strike"]
    else:
        columns["strike"] = _strikes(table, as_volatility)
    if found := _types(table):
        columns |= found
    elif "type" in symbols:
        columns["type"] = symbols["type"]
    elif not as_volatility or table.find("type") is not None:
        codes, words = table.words(table.require("type"))
        raise DataError(
            f"{table.place(table.cells.index[0])}: the option type {words[codes[0]][:40]!r} "
            "is not 'call', 'put', 'C' or 'P'."
        )
    if (names := table.underlyings()) is not None:
        columns["underlying"] = _without_contracts(names, columns["strike"])
    if "root" in symbols:
        columns["root"] = symbols["root"]
    elif (column := table.named("root")) is not None:
        columns["root"] = table.labels(column)
    for column in table.candidates("style") + table.candidates("type"):
        codes, words = table.words(column)
        styles = words.str.lower().str.fullmatch(r"a|amer\w*|ca|pa").to_numpy()
        if styles.any():
            columns["american"] = styles[codes] | columns.get("american", False)
    return columns


def _without_contracts(names: pd.Categorical, strikes: np.ndarray) -> pd.Categorical:
    """Where each name is that of one strike, as NIFTY24MAR100CE is, its first letters."""
    spellings = pd.Series(names.categories)
    numbered = len(spellings) > 1 and spellings.str.contains(r"^[A-Z].*\d").all()
    if not (numbered and pd.Series(strikes).groupby(names).nunique().max() == 1):
        return names
    roots = spellings.str.extract("^([A-Z]+)")[0].replace(FAMILIES)
    return pd.Categorical(roots).take(names.codes, allow_fill=True)


def _types(table: Table) -> Columns:
    """From the first column of a fitting name that holds calls or puts."""
    for column in table.candidates("type"):
        codes, words = table.words(column)
        types = words.str.lower().str.replace(r"\.$| option$", "", regex=True).map(_TYPES)
        if types.notna().any():
            return {"type": pd.Categorical(types, categories=["call", "put"])[codes]}
    return {}


def _from_symbols(table: Table) -> Columns:
    """The parts of symbols such as SPXW240119C04700000 or BTC-25JUN21-6000-C."""
    for column in table.candidates("symbol"):
        codes, words = table.words(column)
        words = words.str.upper()
        for pattern, spelling in ((_OCC, "%y%m%d"), (_DASHED, "%d%b%y")):
            if not words.str.fullmatch(pattern).any():
                continue
            parts = words.str.extract(pattern)
            strike = pd.to_numeric(parts["strike"], errors="coerce").astype(float)
            if pattern == _OCC:
                strike = strike.mask(parts["strike"].str.fullmatch(r"\d{8}"), strike / 1000)
                if table.find("style") is None and len(roots := set(parts["root"].dropna())) == 1:
                    _note_style(table, roots.pop())
            expiry = pd.to_datetime(parts["expiry"], format=spelling, errors="coerce")
            kinds = parts["type"].str.lower().map(_TYPES)
            return {
                "root": pd.Categorical(parts["root"])[codes],
                "expiry": expiry.to_numpy(DATE)[codes],
                "strike": strike.to_numpy()[codes],
                "type": pd.Categorical(kinds, categories=["call", "put"])[codes],
            }
    return {}


def _note_style(table: Table, root: str) -> None:
    if root not in EUROPEAN_ROOTS:
        table.ledger.note(
            f"The options on {root} are taken as European. Those on US stocks and funds are "
            "American, so keep to the ones out of the money."
        )


def _strikes(table: Table, as_volatility: bool) -> np.ndarray:
    """Currency options are often quoted as one volatility, at the money forward."""
    placed = any(table.named(name) is not None for name in ("delta", "moneyness"))
    if as_volatility and not placed and table.find("strike") is None:
        return np.full(len(table.cells), AT_FORWARD)
    column = table.require("strike")
    if not as_volatility:
        return table.numbers(column)
    codes, words = table.words(column)
    at_forward = np.asarray(words.str.upper() == "ATMF")[codes]
    return np.where(at_forward, AT_FORWARD, np.nan if at_forward.all() else table.numbers(column))


def _when(table: Table, in_symbols: np.ndarray | None) -> Columns:
    date, expiry, days = table.date_column(), table.find("expiry"), table.find_numbers("days")
    # "maturity" names a date in some files and a number of years in others.
    years = expiry is not None and expiry == table.named("maturity") and table.has_numbers(expiry)
    count = None if days is None else table.numbers(days)
    if expiry is not None and years and np.nanmax(spans := table.numbers(expiry)) < 20_000:
        expiry = None
        # Only years of 365 days, written to enough places, give the date back.
        whole = not (np.abs(365 * spans - (365 * spans).round()) > 0.05).any()
        if count is None and whole and (spans % 1 > 0).any():
            count, days = (365 * spans).round(), table.named("maturity")
    if expiry is not None and "days" not in table.options.columns:
        return dict(zip(("date", "expiry"), table.dates(date, expiry), strict=True))
    (dates,) = table.dates(date)
    if in_symbols is not None:
        return {"date": dates, "expiry": in_symbols}
    if (code := table.find("expiry_code")) is not None:
        return {"date": dates, "expiry": _from_codes(table, code), "nominal": ~np.isnat(dates)}
    if days is None or count is None:
        raise DataError(
            f"Found no 'expiry' column of dates, nor a 'days' column of calendar days to expiry, "
            f"in {table.name}. Its columns are {table.listing()}. Name one with "
            "columns={'expiry': ...}, or give one date with supply={'expiry': ...}."
        )
    count = np.where(np.abs(count) <= _LONGEST_DAYS, count, np.nan)
    if (np.abs(count - count.round()) > 1e-6).any():
        raise DataError(
            f"In {table.name}, {table.label(days)!r} has fractions. "
            "Give whole calendar days to expiry, or an 'expiry' column of dates."
        )
    return {"date": dates, "expiry": dates + pd.to_timedelta(count.round(), unit="D").to_numpy()}


def _from_codes(table: Table, column: int) -> np.ndarray:
    """TAIFEX's 202401 is the month's third Wednesday, 202401W1 its first, and F1 a Friday."""
    codes, words = table.words(column)
    parts = words.str.upper().str.extract(r"^(\d{6})(?:\.0)?(?:([WF])([1-5]))?$")
    first = pd.to_datetime(parts[0], format="%Y%m", errors="coerce")
    wait = (np.where(parts[1] == "F", 4, 2) - first.dt.day_of_week) % 7
    days = wait + 7 * (pd.to_numeric(parts[2]).astype(float).fillna(3) - 1)
    return (first + pd.to_timedelta(days, unit="D")).to_numpy(DATE)[codes]


def past_holidays(rows: pd.DataFrame, open_days: pd.DatetimeIndex) -> pd.DataFrame:
    """Move each nominal expiry to the next day with a price, if the prices are daily."""
    gaps = np.diff(open_days) / np.timedelta64(1, "D")
    if "nominal" not in rows or len(gaps) < 2 or np.median(gaps) > 1:
        return rows
    expiry = rows["expiry"]
    later = open_days[open_days.searchsorted(expiry).clip(max=len(open_days) - 1)].to_numpy()
    moves = rows["nominal"].eq(True) & (later - expiry).dt.days.between(1, 14)
    return rows.assign(expiry=expiry.mask(moves & (expiry > open_days[0]), later))
