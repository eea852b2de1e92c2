"""Telling percent from decimals, returns from prices, and one underlying from another."""

import re

import numpy as np
import pandas as pd

from zoo.data._schema import DataError
from zoo.data.tables import FAMILIES, PERCENT_SERIES, Table, key

# Telling percent from decimals, and returns from prices.


_HIGHEST_PLAIN_RATE = 0.25


def _declared(table: Table, column: int, role: str) -> bool | None:
    """Whether the cells without a percent sign are in percent, if the table or the user says."""
    if role in table.options.units:
        return table.options.units[role] == "percent"
    is_published = role == "rate" and re.fullmatch(PERCENT_SERIES, key(table.label(column)))
    return True if table.headed_percent(column) or is_published else None


def _settle(role: str) -> str:
    return f"Pass units={{'{role}': 'percent'}} or units={{'{role}': 'decimal'}}."


def in_percent(table: Table, column: int, role: str, values: np.ndarray, vol: float) -> np.ndarray:
    """The values as decimals, given the annual volatility that they would mean if they were."""
    percent = _declared(table, column, role)
    if vol > 1000:
        raise DataError(f"In {table.name}, {table.label(column)!r} is too large for {role}.")
    if percent is None and 1.5 < vol <= 3:
        raise DataError(
            f"In {table.name}, {table.label(column)!r} may mean a volatility of about {vol:.3g}% "
            f"or {vol:.0%}. {_settle(role)}"
        )
    return (
        _from_percent(table, column, values) if percent or (percent is None and vol > 3) else values
    )


def volatilities(
    table: Table, column: int, role: str, is_plain: np.ndarray | bool = True
) -> np.ndarray:
    """A column of volatilities as decimals. One that is not plain is a difference of two."""
    values = table.numbers(column)
    positive = values[(values > 0) & is_plain & ~table.percent_signs(column)]
    if len(positive):
        return in_percent(table, column, role, values, np.median(positive))
    # Every plain one has a percent sign, so differences without one are in points too.
    has_bare = (np.isfinite(values) & ~table.percent_signs(column) & ~np.asarray(is_plain)).any()
    return _from_percent(table, column, values) if has_bare else values


def interest_rates(
    table: Table, columns: dict[str, int], dates: np.ndarray, highest: float = _HIGHEST_PLAIN_RATE
) -> dict[str, np.ndarray]:
    """Columns of rates and yields as decimals. One in percent casts doubt on the other.

    Values over the `highest` are not taken for decimals unless the user says so.
    """
    # A row without a date, such as a total, says nothing of the unit.
    rates = {x: np.where(np.isnat(dates), np.nan, table.numbers(at)) for x, at in columns.items()}
    unmarked = {}
    for role, column in columns.items():
        declared = _declared(table, column, role)
        sizes = np.abs(rates[role][np.isfinite(rates[role]) & ~table.percent_signs(column)])
        if declared and len(sizes):
            rates[role] = _from_percent(table, column, rates[role])
        elif declared is None and sizes.any():
            unmarked[role] = sizes
    # More than a stray value must reach 100% before a whole column is rescaled.
    percent = any(
        (sizes >= 1).sum() >= min(len(sizes), 2 + len(sizes) // 10) for sizes in unmarked.values()
    )
    for role, sizes in unmarked.items():
        large = sizes.max() > highest
        # Rates near zero, in percent to two places, would as decimals move by whole points.
        coarse = np.allclose(sizes, sizes.round(2), 0, 1e-9) and len(np.unique(sizes)) > 2
        if percent and large:
            rates[role] = _from_percent(table, columns[role], rates[role])
        elif percent or large or coarse:
            raise DataError(
                f"In {table.name}, {table.label(columns[role])!r} reaches {sizes.max():.4g}, which "
                f"may be in percent or a decimal. {_settle(role)}"
            )
    for role, values in rates.items():
        if (np.abs(values) > 1).sum() > np.isfinite(values).sum() / 2:
            raise DataError(
                f"In {table.name}, {table.label(columns[role])!r} is over 100% a year. If it is in "
                "basis points, divide it by 100."
            )
    return rates


def _from_percent(table: Table, column: int, values: np.ndarray) -> np.ndarray:
    unit = "index points" if table.source == "vix" else "percent"
    is_own = table.label(column) in map(str, table.written)
    subject = repr(table.label(column)) if is_own else "The grid"
    table.ledger.note(f"{subject} in {table.name} was read as {unit} and divided by 100.")
    return np.where(table.percent_signs(column), values, values / 100)


def look_like_returns(values: np.ndarray) -> bool:
    """Whether values in date order change sign freely, or scatter around 1 with no memory."""
    values = values[np.isfinite(values)]
    negative = (values < 0).sum()
    # Placeholders for missing prices, such as -999, repeat one value; returns do not.
    if negative >= 0.2 * len(values) and len(np.unique(values[values < 0])) >= 2:
        return True
    if len(values) and negative and np.abs(values).max() < 0.2:
        return True
    if len(values) < 50 or np.abs(values - 1).max() > 0.5 or abs(np.median(values) - 1) > 0.02:
        return False
    return bool(np.var(np.diff(values)) > 1.4 * np.var(values))


# Keeping to one underlying.


def one_underlying(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the underlying that the user chose. Refuse a mix without a choice."""
    columns, wanted = [x for x in ("underlying", "root") if x in rows], table.options.underlying
    if not columns:
        return rows
    if table.source == "vix":
        wanted = "VIX"
    # A footer's words are no underlying.
    dated = rows["date"].notna().to_numpy()
    names = rows[columns[0]][dated].value_counts()
    families = list(dict.fromkeys(FAMILIES.get(x, x) for x in names.index[names > 0]))
    if wanted is not None:
        chosen = np.zeros(len(rows), bool)
        for column in (rows[name] for name in columns):
            own = [
                x for x in column.cat.categories if key(wanted) in map(key, (x, FAMILIES.get(x, x)))
            ]
            chosen |= column.isin(own).to_numpy()
        if chosen.any():
            chosen |= rows[columns].isna().all(axis=1).to_numpy() & (len(families) < 2)
            return table.ledger.drop(table.source, rows, {"another underlying": ~chosen & dated})
    # Vendors of prices have their own names for the one underlying, such as ^GSPC.
    if len(families) < 2 and (wanted is None or table.source != "quotes"):
        return rows
    listed = ", ".join(families[:10]) + ", ..." * (len(families) > 10)
    problem = "mixes underlyings" if wanted is None else f"has no {wanted!r}, only"
    raise DataError(
        f"{table.name} {problem}: {listed}. Choose one with underlying={families[0]!r}."
    )
