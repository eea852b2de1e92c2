"""Which contract each quote is of: its dates, strike and type, from columns or from a label."""

import numpy as np
import pandas as pd

from zoo.data._schema import DataError
from zoo.data.quotes._expiries import Labels, dates_and_expiries, has_expiry, read_labels
from zoo.data.tables import EUROPEAN_ROOTS, FAMILIES, US_HOURS, Table, delta_column, pillar_of

# Volatilities that are quoted by delta, or as at-the-money, risk reversal and butterfly.
#
# A quote's *pillar* is its delta, which is negative for a put, or one of two marks for the money.


AT_FORWARD = np.inf
"""As a pillar. It also stands for any strike until the forward is known."""
AT_THE_MONEY = 0.0
"""As a pillar, under the user's convention."""

_REVERSAL, _BUTTERFLY = 1, 2
_SIGNS = {"call": 1, "reversal": 1, "put": -1, "butterfly": -1}
_MARKS = {"money": AT_THE_MONEY, "forward": AT_FORWARD}


def by_delta(table: Table) -> int | None:
    """The column of deltas, if they stand in place of strikes."""
    if table.is_named("delta") and not table.is_named("strike"):
        has_strike = table.find_numbers("strike") is not None
        return None if has_strike and _has_premiums(table) else table.find("delta")
    if table.find_numbers("strike") is not None or (column := delta_column(table)) is None:
        return None
    # Uneven deltas beside premiums are the Greeks of a chain whose strikes have another name.
    points = 100 * signed_deltas(table, column, None)
    is_even = not (np.abs(points - 5 * np.round(points / 5)) > 1e-6).any()
    return column if is_even or not _has_premiums(table) else None


def _has_premiums(table: Table) -> bool:
    return any(table.candidates(role) for role in ("bid", "price", "settlement"))


def pillars(table: Table, column: int, kind: pd.Categorical | None) -> dict[str, np.ndarray]:
    """Each row's ``pillar``, and its ``combination`` if it is no plain option.

    A risk reversal's row will become the call, and a butterfly's the put.
    """
    codes, words = table.words(column)
    worded = [pillar_of(word) for word in words]
    values = [
        _MARKS.get(x.kind, _SIGNS.get(x.kind, 0) * x.delta / 100) if x else np.nan for x in worded
    ]
    numbers = signed_deltas(table, column, kind)
    pillar = np.where(np.isnan(numbers), np.array(values)[codes], numbers)
    combinations = {"reversal": _REVERSAL, "butterfly": _BUTTERFLY}
    combination = np.array([combinations.get(x.kind, 0) if x else 0 for x in worded])[codes]
    return {"pillar": pillar} | ({"combination": combination} if combination.any() else {})


def signed_deltas(table: Table, column: int, kind: pd.Categorical | None) -> np.ndarray:
    """A column of numbers as decimal deltas, or NaN. One without a sign or a type is a call's."""
    if not table.has_numbers(column):
        return np.full(len(table.cells), np.nan)
    delta = table.numbers(column)
    if np.nanmedian(np.abs(delta)) > 1:
        delta = delta / 100
    if kind is not None:
        delta = np.where(kind == "put", -np.abs(delta), delta)
    return np.where((np.abs(delta) < 1) & (delta != 0), delta, np.nan)


def as_plain_options(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Turn each risk reversal and butterfly into the volatilities of their call and put."""
    if "combination" not in rows:
        return rows
    combination, vol = rows["combination"], rows["implied_vol"]
    if not {_REVERSAL, _BUTTERFLY} <= set(combination):
        raise DataError(
            f"{table.name} needs both risk reversals and butterflies to give a smile. Add the "
            "others, or keep the at-the-money volatilities alone."
        )
    chain = [rows["date"], rows["expiry"]]
    wing = [*chain, rows["pillar"].abs()]
    money = vol.where(rows["pillar"].isin(_MARKS.values())).groupby(chain).transform("first")
    reversal, butterfly = (
        vol.where(is_own, vol.where(is_own).groupby(wing).transform("first"))
        for is_own in (combination == _REVERSAL, combination == _BUTTERFLY)
    )
    # Some sheets give the strangle's own volatility, and not its margin over the money.
    butterfly = butterfly.mask(butterfly > 0.7 * money, butterfly - money)
    sizes = " and ".join(f"{100 * x:g}" for x in rows["pillar"][combination > 0].abs().unique())
    table.ledger.note(
        f"At {sizes} delta, a risk reversal is the call's volatility less the put's, and a "
        "butterfly their mean less the at-the-money one. A broker's strangle differs from that "
        "where the skew is steep."
    )
    plain = money + butterfly + np.sign(rows["pillar"]) * reversal / 2
    return rows.assign(implied_vol=vol.mask(combination > 0, plain))


# Which contract each quote is of: its dates, strike and type, from columns or from a label.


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
