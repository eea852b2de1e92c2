"""`MarketData`: what every model is fitted to."""

import datetime
from dataclasses import dataclass, replace

import pandas as pd

from zoo.data._fields import Market
from zoo.data._select import QuoteFilter, selection
from zoo.data._summary import summary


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
        days: tuple[float, float] | None = (7, 120),
        per_expiry: int | None = 5,
        every: str | pd.DateOffset | None = None,
        *,
        delta: tuple[float, float] | None = (0.1, 0.9),
        moneyness: tuple[float, float] | None = None,
        max_spread: float | None = 0.5,
        otm: bool | None = True,
    ) -> "MarketData":
        """Keep a window of dates and the quotes worth fitting.

        Ranges include both ends, and None switches a filter off.

        Parameters
        ----------
        start, end : str or date
            Year first. A partial date covers its period: ``end="2018"`` is 31 December.
        days : (float, float)
            Calendar days to expiry.
        per_expiry : int
            Quotes to keep for each date and expiry: those nearest to deltas spaced evenly over
            `delta`, or over 0.1 to 0.9 if that is None.
        every : str
            A pandas frequency. "W-WED" keeps the last date on or before each Wednesday.
        delta : (float, float)
            Black delta of the call at the quote's strike, from 0 to 1.
        moneyness : (float, float)
            Strike / forward.
        max_spread : float
            Largest (ask - bid) / mid. Quotes without a bid and ask pass.
        otm : bool
            Keep only calls struck at or above the forward and puts struck below it. A put at the
            forward stays if it has no call.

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
        wanted = QuoteFilter(days, per_expiry, delta, moneyness, max_spread, otm)
        return replace(self, **selection(self, start, end, every, wanted))

    def __repr__(self) -> str:
        return summary(self)
