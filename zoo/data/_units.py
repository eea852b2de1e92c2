"""Telling percent from decimals, and returns from prices."""

import numpy as np

from zoo.data._errors import DataError
from zoo.data._table import Table

_HIGHEST_PLAIN_RATE = 0.25
_MARK_PERCENT = (
    "If they are percent, put '%' in the column's name; if not, multiply them by 100 too."
)


def volatilities(table: Table, column: int) -> np.ndarray:
    """A column of volatilities as decimals."""
    values = table.numbers(column)
    if table.has_percent_signs(column) or not (values > 0).any():
        return values
    typical = np.median(values[values > 0])
    if typical > 3 or table.headed_percent(column):
        return _from_percent(table, column, values)
    if typical > 1.5:
        raise DataError(
            f"In {table.name}, the volatilities in {table.label(column)!r} are around "
            f"{typical:.3g}, which may mean {typical:.3g}% or {typical:.0%}. {_MARK_PERCENT}"
        )
    return values


def interest_rates(table: Table, columns: dict[str, int]) -> dict[str, np.ndarray]:
    """Columns of rates and yields as decimals. One in percent casts doubt on the other."""
    rates = {role: table.numbers(column) for role, column in columns.items()}
    unmarked = {}
    for role, column in columns.items():
        if table.has_percent_signs(column):
            continue
        if table.headed_percent(column):
            rates[role] = _from_percent(table, column, rates[role])
        elif len(sizes := np.abs(rates[role][np.isfinite(rates[role])])) and sizes.any():
            unmarked[role] = sizes
    # More than a stray value must reach 100% before a whole column is rescaled.
    percent = any(
        (sizes >= 1).sum() >= min(len(sizes), 2 + len(sizes) // 10) for sizes in unmarked.values()
    )
    for role, sizes in unmarked.items():
        large = sizes.max() > _HIGHEST_PLAIN_RATE
        if percent and large:
            rates[role] = _from_percent(table, columns[role], rates[role])
        elif percent or large:
            raise DataError(
                f"In {table.name}, {table.label(columns[role])!r} reaches {sizes.max():.4g}, which "
                f"may be in percent or a decimal. Give rates as decimals up to "
                f"{_HIGHEST_PLAIN_RATE}, or in percent with '%' in the column's name."
            )
    return rates


def _from_percent(table: Table, column: int, values: np.ndarray) -> np.ndarray:
    unit = "index points" if table.source == "vix" else "percent"
    table.ledger.note(
        f"{table.label(column)!r} in {table.name} was read as {unit} and divided by 100."
    )
    return values / 100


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
