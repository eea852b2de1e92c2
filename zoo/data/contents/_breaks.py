"""Splits and long gaps in the prices."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError, counted
from zoo.data._ledger import Ledger

_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 1000])
PRICES_FOR_SPLITS = 9
"""Fewer do not show how large a usual move is."""
_MIN_SIZE = 8  # in robust standard deviations


def large_moves(prices: pd.Series, least: float = 0.3) -> tuple[pd.Series, float]:
    """The log returns that are as large as a split's, and the robust standard deviation of all."""
    moves = np.log(prices).diff().iloc[1:]
    usual = 1.48 * moves.abs().median()
    return moves[moves.abs() > max(least, _MIN_SIZE * usual)], usual


def split_factors(prices: pd.Series, splits: str | None, ledger: Ledger) -> pd.Series | None:
    """What to multiply each date's prices by, if the user asked to adjust for splits."""
    if len(prices) < PRICES_FOR_SPLITS or splits == "keep":
        return None
    large, usual = large_moves(prices)
    misses = np.abs(large.abs().to_numpy()[:, None] - np.log(_RATIOS))
    ratios = pd.Series(_RATIOS[misses.argmin(axis=1)] ** np.sign(large), large.index)
    is_split = misses.min(axis=1) < np.clip(4 * usual, 0.03, 0.15)
    if len(others := large[~is_split]):
        more = f", and as far on {counted(len(others) - 1, 'other date')}" * (len(others) > 1)
        ledger.note(
            f"The price moves by {np.expm1(others.iloc[0]):+.0%} on {others.index[0]:%Y-%m-%d}"
            f"{more}. Check that it did."
        )
    if not is_split.any():
        return None
    date, ratio = next(iter(ratios[is_split].items()))
    if splits is None:
        raise DataError(
            f"The price goes from {prices.shift()[date]:.7g} to {prices[date]:.7g} on "
            f"{date:%Y-%m-%d}, which looks like a split of {max(ratio, 1 / ratio):g} to 1 or a "
            "slipped decimal point. Pass splits='adjust' to undo it, or splits='keep' if it is so."
        )
    ledger.note(
        f"Earlier prices, strikes and premiums were adjusted for {counted(is_split.sum(), 'split')}"
        f", the first on {date:%Y-%m-%d}."
    )
    steps = ratios[is_split].reindex(prices.index, fill_value=1.0)
    return steps[::-1].cumprod()[::-1] / steps


def note_gaps(dates: pd.DatetimeIndex, ledger: Ledger) -> None:
    """Say where a step is far longer than the others, and than any holiday."""
    gaps = np.diff(dates) / np.timedelta64(1, "D")
    if len(gaps) > 1 and (long := gaps > max(14, 3.5 * np.median(gaps))).any():
        ledger.note(
            f"The prices have {counted(long.sum(), 'long gap')}, of up to {gaps.max():.0f} days "
            f"after {dates[gaps.argmax()]:%Y-%m-%d}. Each counts as one long step, for which "
            "all but exact steps are rough. Fill it, or select the dates on one side."
        )
