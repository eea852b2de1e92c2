"""`MarketData`: what every model is fitted to."""

import datetime
from dataclasses import dataclass, replace
from numbers import Integral
from types import EllipsisType

import numpy as np
import pandas as pd

from zoo.data._fields import Market, summary
from zoo.data._schema import DataError
from zoo.data._select import selection


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarketData(Market):
    """Prices of one underlying, with any option quotes and volatility index on the same dates.

    Make one with `read_market`, which checks and cleans its input. Printing it gives a summary.

    Attributes
    ----------
    prices : pandas.Series
        Positive prices on sorted, unique dates.
    quotes : pandas.DataFrame
        European options, sorted by ``date``, ``expiry``, ``strike`` and ``type`` ("call" or
        "put"), with ``price``, ``bid`` and ``ask`` (NaN if unknown), ``forward``, ``discount``,
        ``maturity`` (days to settlement / 365), ``implied_vol`` (decimal) and ``delta`` (the
        undiscounted Black delta of the call, also for puts). Every row has a price date and an
        implied volatility. Trades also have their own ``time`` and ``spot``.
    vix : pandas.Series
        A volatility index as a decimal (0.2 is 20 points), on some or all of the price dates.
    dividends : pandas.Series
        Cash dividends by ex-date, if any were given.
    dropped : pandas.DataFrame
        The rows left out: ``source``, ``file``, ``row`` (line of the file, or position in the
        frame from 0; missing for rows that `select` left out), ``date``, ``expiry``, ``strike``,
        ``type`` and ``reason``.
    rates : pandas.DataFrame
        Those that were given, by ``date``, ``kind`` ("rate" or "dividend_yield") and ``days`` to
        maturity. The ``value`` is annual and continuously compounded.
    unselected : pandas.DataFrame
        The quotes on these dates that `select` left out. Hedges settle on them too, and their
        forwards serve other expiries. A fit keeps only those that give a further forward.
    selections : tuple of dict
        The filters of each `select` so far.
    notes : tuple of str
        Assumptions made in reading, such as where the forwards came from.
    name : str
        A label, such as the names of the files.
    simulated : bool
        Whether a model made the data.
    truth : dict
        The true values behind simulated data. A Series is a dated path.

    Examples
    --------
    >>> dates = pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08"])
    >>> data = MarketData(prices=pd.Series([100.0, 101.0, 99.0], dates))
    >>> data.returns.round(3).tolist(), (data.dt * 252).tolist()
    ([0.01, -0.02], [1.0, 1.0])
    """

    def select(
        self,
        start: str | datetime.date | None = None,
        end: str | datetime.date | None = None,
        days: tuple[float, float] | EllipsisType | None = ...,
        per_expiry: int | EllipsisType | None = ...,
        every: str | pd.DateOffset | None = None,
        *,
        delta: tuple[float, float] | EllipsisType | None = ...,
        moneyness: tuple[float, float] | EllipsisType | None = ...,
        max_spread: float | EllipsisType | None = ...,
        otm: bool | EllipsisType | None = ...,
    ) -> "MarketData":
        """Keep a window of dates and the quotes worth fitting.

        Ranges include both ends, and None switches a filter off. A filter that is not given keeps
        its value from the last selection, and has its default in the first. A later selection
        chooses among the quotes that the earlier ones kept, and refuses a wider limit.

        Parameters
        ----------
        start, end : str or date
            Year first. A partial date covers its period: ``end="2018"`` is 31 December.
        days : (float, float)
            Calendar days to expiry. The default is (7, 120).
        per_expiry : int
            Quotes to keep for each date and expiry: those nearest to deltas spaced evenly over
            `delta`, or over 0.1 to 0.9 if that is None. The default is 5.
        every : str
            A pandas frequency. "W-WED" keeps the last date on or before each Wednesday.
        delta : (float, float)
            Black delta of the call at the quote's strike, from 0 to 1. The default is (0.1, 0.9).
        moneyness : (float, float)
            Strike / forward. The default is None.
        max_spread : float
            Largest (ask - bid) / mid. Quotes without a bid and ask pass. The default is 0.5.
        otm : bool
            Keep only calls struck at or above the forward and puts struck below it. A put at the
            forward stays if it has no call. The default is True.

        Returns
        -------
        MarketData
            A new object, whose `dropped` also lists the rows left out here.

        Raises
        ------
        DataError
            If an argument is invalid, under 3 prices remain, or the window has quotes and the
            filters remove them all.

        Examples
        --------
        >>> data = MarketData(prices=pd.Series(100.0, pd.bdate_range("2023-01-02", "2024-12-31")))
        >>> len(data.select("2024", "2024", every="ME").prices)
        12
        """
        filters: dict[str, object] = {"days": days, "per_expiry": per_expiry, "delta": delta}
        filters |= {"moneyness": moneyness, "max_spread": max_spread, "otm": otm}
        given = {name: value for name, value in filters.items() if value is not ...}
        return replace(self, **selection(self, start, end, every, given))

    def __repr__(self) -> str:
        return summary(self)


# Checks that the arguments of several packages' functions share.


def require_market(data: object, name: str = "data") -> None:
    if not isinstance(data, MarketData):
        raise DataError(
            f"{name} must be MarketData, not {type(data).__name__}: pass it through zoo.read_market"
        )


def whole(name: str, value: object, least: int) -> int:
    """The value, if it is a whole number from `least` up."""
    if not (isinstance(value, Integral) and least <= int(value) < 2**63):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def quoted_vols(data: MarketData) -> np.ndarray:
    """Every implied volatility in the data: those of the quotes, and the VIX."""
    return np.concatenate([data.quotes["implied_vol"], data.vix])


def implied_variance(data: MarketData) -> pd.Series:
    """On each date: that of the median quote, else of the VIX, else NaN."""
    vol = data.quotes.groupby("date")["implied_vol"].median().combine_first(data.vix)
    return vol.reindex(data.prices.index) ** 2
