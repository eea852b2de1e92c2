"""Volatilities that are quoted by delta, or as at-the-money, risk reversal and butterfly.

A quote's *pillar* is its delta, which is negative for a put, or one of two marks for the money.
"""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data.tables import Table, delta_column, pillar_of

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
