"""Write zoo/data/closures.npz from the package exchange_calendars, which must be installed.

Building its calendars takes a minute, so svzoo ships the days on which each exchange was closed.
Run `python tools/closures.py` when a new version of that package knows later holidays.
"""

from pathlib import Path

import exchange_calendars
import numpy as np
import pandas as pd

DAYS = pd.date_range("1970-01-01", "2040-12-31")


def closures(name):
    """Which of the days are known holidays of the exchange. Its weekends are not."""
    kind = type(exchange_calendars.get_calendar(name))
    first, last = (
        max(kind.bound_min() or DAYS[0], DAYS[0]),
        min(kind.bound_max() or DAYS[-1], DAYS[-1]),
    )
    sessions = exchange_calendars.get_calendar(name, start=first, end=last).sessions
    is_open = pd.Series(DAYS.isin(sessions))
    nearby = is_open.groupby(DAYS.day_of_week).transform(
        lambda weekday: weekday.rolling(27, center=True, min_periods=1).mean()
    )
    return (first <= DAYS) & (last >= DAYS) & ~is_open & (nearby > 0.5)


if __name__ == "__main__":
    names = exchange_calendars.get_calendar_names(include_aliases=False)
    np.savez_compressed(
        Path(__file__).parents[1] / "zoo" / "data" / "closures.npz",
        exchanges=names,
        first_day=DAYS.to_numpy()[0].astype("datetime64[D]"),
        closed=np.packbits([closures(name) for name in names], axis=1),
        source=f"exchange_calendars {exchange_calendars.__version__}, Apache License 2.0",
    )
