"""Returns as input: an index of prices is made from them."""

import numpy as np
import pandas as pd

from zoo.data._calendar import dates_after
from zoo.data._errors import DataError
from zoo.data.contents._units import in_percent, look_like_returns
from zoo.data.tables import Table


def log_returns(table: Table, column: int, dates: np.ndarray) -> np.ndarray:
    """A column of log, simple or gross returns, in percent or not, as decimal log returns."""
    values, names = table.numbers(column), table.names_of(column)
    label = " ".join(names)
    where, order = f"In {table.name}, {table.label(column)!r}", np.argsort(dates, kind="stable")
    known = values[order][np.isfinite(values[order]) & ~np.isnat(dates[order])]
    if len(known) < 2:
        return values
    is_gross = known.min() > 0 and ("gross" in label or look_like_returns(known))
    if known.min() > 0 and not is_gross and (len(known) >= 10 or known.min() > 0.5):
        raise DataError(f"{where} is always positive, like prices. Pass it as prices instead.")
    if not is_gross and not table.percent_signs(column)[np.isfinite(values)].all():
        step = max(
            np.median(np.diff(np.unique(dates[~np.isnat(dates)]))) / np.timedelta64(1, "D"), 1
        )
        size = np.median(np.abs(known[known != 0])) * 1.8 if known.any() else 0.0
        # That gives about the annual volatility.
        values = in_percent(table, column, "returns", values, size * np.sqrt(min(365 / step, 252)))
    is_log = table.options.log_returns
    if is_log is None:
        is_log = not (names & {"ret", "retx"} or any(x in label for x in ("simple", "change")))
    kind = "gross" if is_gross else "log" if is_log else "simple"
    hint = "" if is_gross else f" Pass log_returns={not is_log} if they are not."
    table.ledger.note(f"{table.label(column)!r} was read as {kind} returns.{hint}")
    with np.errstate(all="ignore"):
        logs = np.log(values) if is_gross else values if is_log else np.log1p(values)
    # Codes for a missing value, such as -99, are no returns.
    return np.where(np.abs(logs) < 10, logs, np.nan)


def price_index(returns: pd.Series, dates: pd.Series) -> pd.Series:
    """Prices from 100, which start on the last of `dates` before the returns, or a step earlier."""
    index = returns.index
    earlier = dates[dates < index[0]]
    if len(earlier):
        start = earlier.max()
    else:
        gap = (dates_after(index, 5)[-1] - index[-1]).days / 5
        is_weekdays = 1 < gap < 2
        start = index[0] - (pd.offsets.BDay() if is_weekdays else pd.Timedelta(days=round(gap)))
    with np.errstate(over="ignore"):
        levels = 100 * np.exp(np.r_[0, returns.cumsum()])
    if not (levels.min() > 1e-100 and levels.max() < 1e100):
        raise DataError(
            "The returns are too large to be decimals. Pass units={'returns': 'percent'}."
        )
    return pd.Series(levels, index.insert(0, start), name="price")
