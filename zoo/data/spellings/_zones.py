"""Times of day, and time stamps in another zone than the market's."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data._schema import DATE

_ZONED = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]* ?(?:Z|UTC|GMT|[+-]\d\d:?\d\d)"
_CLOCK = (
    r"(?:^|[t\s_@,])(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap])?"
)
_COMPACT = r"^(?P<hour>[012]?\d)(?P<minute>[0-5]\d)"


def hours_of(text: pd.Series, is_time_alone: bool) -> pd.Series:
    """The hours after midnight that each spelling shows, as written, or NaN.

    A time without a date may also be 1530 or 153000, or a spreadsheet's fraction of a day.
    """
    parts = text.str.lower().str.extract(_CLOCK)
    if is_time_alone:
        has_seconds = text.str.fullmatch(r"\d{5,6}").any()
        parts = parts.fillna(
            text.str.extract(_COMPACT + r"(?P<second>[0-5]\d)" * int(has_seconds) + "$")
        )
    hour, minute, second = (parts[x].astype(float) for x in ("hour", "minute", "second"))
    hour = hour.mask(parts["half"].notna(), hour % 12 + 12 * (parts["half"] == "p"))
    hours = hour + minute / 60 + second.fillna(0) / 3600
    if is_time_alone:
        hours = hours.fillna(24 * text.where(text.str.fullmatch(r"0\.\d+")).astype(float))
    return hours.where(hours < 24)


def instants(text: pd.Series) -> pd.Series:
    """In UTC, for the spellings that have a zone and for Unix times, and otherwise NaT."""
    zoned = text.where(text.str.fullmatch(_ZONED)).str.replace(" ?(UTC|GMT)", "Z", regex=True)
    moments = pd.to_datetime(zoned, utc=True, errors="coerce", format="ISO8601").dt.as_unit("ns")
    numbers = pd.to_numeric(text.where(text.str.fullmatch(r"\d{9,19}(\.\d*)?"))).astype(float)
    for per_second in (1, 1e3, 1e6, 1e9):
        if (fits := (numbers / per_second).between(3e8, 4e9)).any():
            moments[fits] = pd.to_datetime((numbers[fits] / per_second).round(), unit="s", utc=True)
    return moments


def in_zone(dates: np.ndarray, moments: pd.Series, zone: str | None, where: str) -> np.ndarray:
    """The dates, or those of their `moments` in the user's zone."""
    known = moments.notna().to_numpy()
    if zone is not None:
        local = moments.dt.tz_convert(zone).dt.tz_localize(None).dt.normalize().to_numpy(DATE)
        return np.where(known, local, dates)
    days = pd.DatetimeIndex(dates[known]).dropna().unique().day_of_week
    # Midnight east of Greenwich falls on the day before in UTC.
    is_utc = (moments.dt.tz_localize(None).dt.normalize() == dates)[known].all()
    if is_utc and (days == 6).any() and not days.isin([4, 5]).any() and len(days) >= 5:
        raise DataError(
            f"In {where}, the time stamps fall on Sundays and never on Fridays, so their zone may "
            "not be the market's. Name that, as with timezone='Asia/Tokyo'."
        )
    return dates
