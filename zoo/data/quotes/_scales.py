"""Strikes and premiums in the currency of the underlying's price."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError, Unsettled
from zoo.data.tables import Table

_MOST_COINS = 1.5  # for a usual premium
_LEAST_PREMIUM = 0.004  # of the strike, for the dearest option of any chain
_STABLE = r"(?:^|_)USD[CT]\b"


def is_in_the_coin(table: Table, root: pd.Categorical | None) -> np.ndarray:
    """A vendor's premiums may be in the underlying, but not those settled in a stablecoin."""
    is_stable = np.zeros(len(table.cells), bool)
    if root is not None:
        is_stable |= root.isin(root.categories[root.categories.str.contains(_STABLE)])
    for name in ("quotecurrency", "settlementcurrency", "underlyingindex", "instrumentname"):
        if (column := table.named(name)) is not None:
            codes, words = table.words(column)
            is_stable |= words.str.upper().str.contains(f"{_STABLE}|-USD[CT]$").to_numpy()[codes]
    return ~is_stable


def rescaled(table: Table, rows: pd.DataFrame, is_of_coins: bool) -> pd.DataFrame:
    """By the user's units, or else the vendor's. `is_of_coins` if the symbols are a coin's."""
    units, vendor = table.options.units, table.vendor
    if "strike" in units:
        rows["strike"] *= units["strike"]
    elif vendor.strike_unit != 1:
        # Users often convert them first, so the spot decides.
        rows["strike_unit"] = vendor.strike_unit
    factor = units.get("price", 1.0)
    if factor == "underlying":
        factor = _level(table, rows, pd.Series(True, rows.index))
    elif "price" not in units and _is_vendor_s_coin(rows):
        factor = _level(table, rows, rows["in_the_coin"])
    elif factor == 1:
        if is_of_coins and "price" not in units:
            _refuse_coins(table, rows)
        return rows
    for name in (x for x in ("bid", "ask", "price") if x in rows):
        rows[name] *= factor
    return rows


def _premiums(rows: pd.DataFrame) -> pd.Series:
    return rows.get("ask", rows.get("price", pd.Series(np.nan, rows.index)))


def _is_vendor_s_coin(rows: pd.DataFrame) -> bool:
    """Other exchanges' dollar premiums come in Deribit's layout too."""
    return "in_the_coin" in rows and _premiums(rows)[rows["in_the_coin"]].median() < _MOST_COINS


def _refuse_coins(table: Table, rows: pd.DataFrame) -> None:
    """Without calls and puts in pairs, nothing later would notice premiums in the coin."""
    premiums = _premiums(rows)
    if premiums.median() < _MOST_COINS and (premiums / rows["strike"]).max() < _LEAST_PREMIUM:
        raise Unsettled(
            f"The premiums in {table.name} are too small to be in the same units as the strikes. "
            "If they are in the coin, pass",
            units={"price": "underlying"},
        )


def _level(table: Table, rows: pd.DataFrame, is_meant: pd.Series) -> pd.Series:
    """What to multiply premiums in the underlying by. A future's price becomes the forward."""
    level = next((x for x in ("forward", "future", "other_spot", "spot") if x in rows), None)
    if level is None:
        raise DataError(f"Premiums in the underlying need a spot or forward in {table.name}.")
    if level != "spot":
        rows["forward"] = rows[level]
        # That product is the premium's value at expiry.
        rows["discount"] = is_meant.map({True: 1.0, False: np.nan})
    name = "spot" if level == "spot" else "forward"
    others = " Those in a stablecoin were not." * (not is_meant.all())
    table.ledger.note(f"Premiums in the underlying were multiplied by the {name}.{others}")
    return rows[level].where(is_meant, 1.0)
