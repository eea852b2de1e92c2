"""Shortcuts for long columns whose equal values stand together, as a panel's dates do."""

import numpy as np
import pandas as pd


def starts(*columns: pd.Series | np.ndarray) -> np.ndarray:
    """The positions of the first row, and of each that differs from the last in any column."""
    new = np.zeros(len(columns[0]), bool)
    new[:1] = True
    for values in map(np.asarray, columns):
        values = values.view("int64") if values.dtype.kind == "M" else values
        new[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(new)


def spread(values: np.ndarray | pd.Series, firsts: np.ndarray, count: int) -> np.ndarray:
    """From one value for each run to one for each of `count` rows."""
    return np.repeat(np.asarray(values), np.diff(firsts, append=count))


def among(column: pd.Series, allowed: pd.Index) -> np.ndarray:
    """`column.isin(allowed)`."""
    firsts = starts(column)
    return spread(column.iloc[firsts].isin(allowed), firsts, len(column))
