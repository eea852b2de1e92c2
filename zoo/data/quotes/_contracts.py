"""Which contract each quote is of: its dates, strike and type, from columns or from a label."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data.quotes._by_delta import AT_FORWARD, by_delta, pillars, signed_deltas
from zoo.data.quotes._expiries import dates_and_expiries, has_expiry
from zoo.data.quotes._labels import Labels, read_labels
from zoo.data.tables import EUROPEAN_ROOTS, FAMILIES, US_HOURS, Table

type Columns = dict[str, np.ndarray | pd.Categorical]

_TYPES = {
    **dict.fromkeys(["call", "calls", "c", "ce", "ca", "買權", "认购"], "call"),
    **dict.fromkeys(["put", "puts", "p", "pe", "pa", "賣權", "认沽"], "put"),
}


def labels_of(table: Table) -> Labels | None:
    """What the contracts' labels say, if it has any."""
    has_terms = has_expiry(table) and table.find("strike") is not None and table.candidates("type")
    return read_labels(table, is_needed=not has_terms)


def contracts(table: Table, labels: Labels | None, premium: int | None) -> Columns:
    """``date``, ``expiry``, ``strike`` and what is known of ``type``, ``root`` and ``american``.

    `premium` is a column of prices, or None if the quotes are volatilities.
    """
    columns: Columns = dict(dates_and_expiries(table, labels))
    as_volatility = premium is None
    deltas = by_delta(table) if as_volatility and not labels else None
    named = table.candidates("type")
    kinds = (types_in(table, column) for column in named if column != deltas)
    kind = next((x for x in kinds if x is not None), labels.type if labels else None)
    if kind is None and named and deltas not in named:
        kind = _decoded(table, named[0], premium, columns)
    if kind is not None:
        columns["type"] = kind
    if deltas is not None:
        columns |= pillars(table, deltas, kind)
        columns["strike"] = np.where(np.isnan(columns["pillar"]), np.nan, AT_FORWARD)
    elif labels and table.find("strike") is None:
        columns["strike"] = labels.strike
    else:
        columns["strike"] = _strikes(table, as_volatility)
        columns |= _relative(table, np.asarray(columns["strike"]))
    if as_volatility and "implstrike" in table.keys and (column := table.find("delta")) is not None:
        columns["vendors_delta"] = signed_deltas(table, column, kind)
    return columns | _whose(table, labels, columns["strike"]) | _styles(table)


def types_in(table: Table, column: int) -> pd.Categorical | None:
    """A column's calls and puts, if it has any."""
    codes, words = table.words(column)
    types = words.str.lower().str.replace(r"\.$| option$", "", regex=True).map(_TYPES)
    return pd.Categorical(types, categories=["call", "put"])[codes] if types.notna().any() else None


def _decoded(table: Table, column: int, premium: int | None, chain: Columns) -> pd.Categorical:
    """Two codes in any language: a call's price falls as the strike rises, and a put's rises."""
    codes, words = table.words(column)
    if premium is not None and (strike := table.find_numbers("strike")) is not None:
        rows = pd.DataFrame({"strike": table.numbers(strike), "price": table.numbers(premium)})
        rows = rows.assign(date=chain["date"], expiry=chain["expiry"], word=words.to_numpy()[codes])
        rows = rows[rows["price"] > 0].sort_values("strike")
        steps = np.sign(rows.groupby(["word", "date", "expiry"])["price"].diff())
        slopes = steps.groupby(rows["word"]).mean().dropna().sort_values()
        if len(slopes) == 2 and slopes.iloc[0] < -0.5 and slopes.iloc[1] > 0.5:
            call, put = slopes.index
            table.ledger.note(f"By their prices, the type {call!r} is a call and {put!r} a put.")
            types = words.map({call: "call", put: "put"})
            return pd.Categorical(types, categories=["call", "put"])[codes]
    raise DataError(
        f"{table.place(table.cells.index[0])}: the option type {words[codes[0]][:40]!r} is not "
        "'call', 'put', 'C' or 'P'. Write it as one of those."
    )


def _relative(table: Table, strikes: np.ndarray) -> Columns:
    """A surface's strikes may be shares of the spot. Then `strike` is one, and `is_relative`."""
    if (column := table.find_numbers("strike")) is None:
        return {}
    is_signed = table.percent_signs(column)
    if not (is_signed.any() or table.headed_percent(column) or "moneyness" in table.keys[column]):
        return {}
    if not np.nanmin(strikes) > 0:
        raise DataError(
            f"In {table.name}, {table.label(column)!r} must be the strike over the spot."
        )
    table.ledger.note(f"{table.label(column)!r} is taken as the strike over the spot.")
    scale = np.where(is_signed | (np.nanmedian(strikes[np.isfinite(strikes)]) < 10), 1, 100)
    return {"strike": strikes / scale, "is_relative": np.ones(len(strikes), bool)}


def _whose(table: Table, labels: Labels | None, strikes: np.ndarray) -> Columns:
    columns: Columns = {}
    if (names := table.underlyings(labels.column if labels else None)) is not None:
        columns["underlying"] = _without_contracts(names, strikes)
    if labels:
        columns["root"] = labels.root
        roots = labels.root.categories
        if labels.hours == US_HOURS and table.find("style") is None and len(roots) == 1:
            _note_style(table, roots[0])
    elif (column := table.find("root")) is not None:
        columns["root"] = table.labels(column)
    return columns


def _without_contracts(names: pd.Categorical, strikes: np.ndarray) -> pd.Categorical:
    """Where each name is that of one strike, as NIFTY24MAR100CE is, its first letters."""
    spellings = pd.Series(names.categories)
    numbered = len(spellings) > 1 and spellings.str.contains(r"^[A-Z].*\d").all()
    if not (numbered and pd.Series(strikes).groupby(names).nunique().max() == 1):
        return names
    roots = spellings.str.extract("^([A-Z]+)")[0].replace(FAMILIES)
    return pd.Categorical(roots).take(names.codes, allow_fill=True)


def _styles(table: Table) -> Columns:
    columns: Columns = {}
    for column in table.candidates("style") + table.candidates("type"):
        codes, words = table.words(column)
        styles = words.str.lower().str.fullmatch(r"a|amer\w*|ca|pa").to_numpy()
        if styles.any():
            columns["american"] = styles[codes] | columns.get("american", False)
    return columns


def _note_style(table: Table, root: str) -> None:
    if root not in EUROPEAN_ROOTS:
        table.ledger.note(
            f"The options on {root} are taken as European. Those on US stocks and funds are "
            "American, so keep to the ones out of the money."
        )


def _strikes(table: Table, as_volatility: bool) -> np.ndarray:
    """Currency options are often quoted as one volatility, at the money forward."""
    if (column := table.find("strike")) is None:
        return np.full(len(table.cells), AT_FORWARD)
    if not as_volatility:
        return table.numbers(column)
    codes, words = table.words(column)
    at_forward = np.asarray(words.str.upper() == "ATMF")[codes]
    return np.where(at_forward, AT_FORWARD, np.nan if at_forward.all() else table.numbers(column))
