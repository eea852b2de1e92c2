"""Ranking models by their one-step-ahead log scores."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

from zoo._process import warn
from zoo.analysis import standard_error
from zoo.data import DataError
from zoo.equations.observations import SERIES
from zoo.results import FitWarning

_MIN_DATES = 5


def compare_forecasts(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Compare tables from `zoo.rolling` on the dates that all of them score.

    Parameters
    ----------
    tables : mapping
        By name. Any dated table with a `return_score` will do, such as that of a GARCH model: the
        log predictive density of the log return, as a decimal.

    Returns
    -------
    DataFrame
        For "returns", and for "quotes" among the tables that score them, best first: the `mean`
        score for a date and its `se`; the `difference` from the best, its `difference_se`, and
        Diebold and Mariano's `p_value`; the `dates`; and how many of them had an `unconverged`
        fit. The errors are Newey and West's, with Andrews's bandwidth.

    Raises
    ------
    DataError
        If the tables score different returns or quotes, or on different kinds of forwards.

    Warns
    -----
    FitWarning
        If a date is left out because a window failed, or a table does not say which quotes it
        scores.

    Examples
    --------
    >>> tables = {"heston": zoo.rolling(zoo.heston, data), "svj": ...}  # doctest: +SKIP
    >>> zoo.compare_forecasts(tables).loc["returns"]  # doctest: +SKIP
    """
    if not isinstance(tables, Mapping) or len(tables) < 2:
        raise ValueError("compare_forecasts needs a dict of two tables or more")
    for name, table in tables.items():
        dated = isinstance(table, pd.DataFrame) and isinstance(table.index, pd.DatetimeIndex)
        if not (dated and table.index.is_unique and "return_score" in table):
            raise ValueError(f"{name} must be a table with unique dates and a return_score")
        if "status" in table and (failed := (table["status"] == "failed").sum()):
            message = f"{name} failed on {failed} dates. They are left out, which may flatter it."
            warn(message, FitWarning)
    parts = {"returns": _ranking(tables, "return_score", "return")}
    quoted = {x: t for x, t in tables.items() if "quote_score" in t and t["quote_score"].count()}
    if len(quoted) > 1:
        same = "quotes", *(each.name for each in SERIES), "quote_key", "forwards"
        parts["quotes"] = _ranking(quoted, "quote_score", *same)
        counted = {name: t for name, t in quoted.items() if "quotes" in t and t["quotes"].any()}
        if unknown := [name for name, t in counted.items() if "quote_key" not in t]:
            message = f"{unknown[0]} has no quote_key, so it may score other quotes than the rest."
            warn(message, FitWarning)
    return pd.concat(parts, names=["score", "model"])


def _ranking(tables: Mapping[str, pd.DataFrame], score: str, *scored: str) -> pd.DataFrame:
    scores = pd.DataFrame({name: table[score] for name, table in tables.items()}).dropna()
    if len(scores) < _MIN_DATES:
        raise DataError(f"The tables share {len(scores)} dates with a {score}, which is too few")
    for column in scored:
        seen = {name: t.loc[scores.index, column] for name, t in tables.items() if column in t}
        for name, values in seen.items():
            if not _agree(values, seen[first := next(iter(seen))]):
                raise DataError(f"{first} and {name} score different data: see {column!r}")
    scores = scores[scores.mean().sort_values(ascending=False).index]
    gaps = scores.sub(scores.iloc[:, 0], axis=0)
    table = pd.DataFrame({"mean": scores.mean(), "se": scores.apply(standard_error)})
    table["difference"], table["difference_se"] = gaps.mean(), gaps.apply(standard_error)
    table["p_value"] = 2 * stats.t.sf(-table["difference"] / table["difference_se"], len(gaps) - 1)
    table["dates"] = len(scores)
    table["unconverged"] = {
        name: (t.loc[scores.index, "status"] == "unconverged").sum() if "status" in t else 0
        for name, t in tables.items()
    }
    return table


def _agree(first: pd.Series, second: pd.Series) -> bool:
    if all(map(pd.api.types.is_numeric_dtype, (first, second))):
        return np.allclose(first, second, 1e-6, 1e-9, equal_nan=True)
    return first.astype(object).fillna("").equals(second.astype(object).fillna(""))
