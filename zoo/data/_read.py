"""`read_market`: from the user's files and frames to `MarketData`."""

from numbers import Real

import numpy as np
import pandas as pd

from zoo.data._calendar import FIRST_YEAR
from zoo.data._errors import DataError
from zoo.data._ledger import Ledger
from zoo.data._market import MarketData
from zoo.data._quotes import parse_quotes, usable_quotes
from zoo.data._schema import QUOTES, dated, empty
from zoo.data._series import prices_from_spot, read_dividends, read_prices, read_rates, read_vix
from zoo.data._table import Source, Spelling, Table


def read_market(
    prices: Source | None = None,
    quotes: Source | None = None,
    vix: Source | None = None,
    rates: Source | float | None = None,
    *,
    dividends: Source | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    price_column: str | None = None,
) -> MarketData:
    """Read and check the prices of one underlying, with any option quotes, VIX and rates.

    Each table is the path of a CSV file, which may be gzipped, or a pandas object with its dates
    in the index or a column. Column names are matched ignoring case and blanks, and common
    synonyms work. Bad rows are listed in ``dropped``, and assumptions in ``notes``.

    Parameters
    ----------
    prices : path, Series or DataFrame, optional
        ``date`` and ``close``. Not needed if the quotes have a ``spot`` column.
    quotes : path or DataFrame, optional
        European options: ``date``, ``expiry`` (or calendar ``days``), ``strike``, ``type``, and
        ``bid`` and ``ask``, or ``price``, or ``implied_vol`` (which needs no ``type``). Optional:
        ``spot``, ``forward``, ``discount``, ``rate`` and ``dividend_yield``.
    vix : path, Series or DataFrame, optional
        A volatility index, in index points or as a decimal.
    rates : float, path, Series or DataFrame, optional
        ``rate`` and optionally ``dividend_yield`` (or ``foreign_rate``): annual, continuously
        compounded decimals. Each quote takes the latest values on or before its date.
    dividends : path, Series or DataFrame, optional
        Cash dividends in the price's units, by ex-date and up to the last expiry. They are added
        to the returns, and taken from the spot where a forward has to come from the rates.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February. Needed only when no date in the table settles it.
    decimal : {".", ","}, optional
        The decimal mark. Needed only when no number in the table settles what 1,234 means.
    price_column : str, optional
        The column of `prices` to use, when it has several.

    Returns
    -------
    MarketData
        With every usable quote. `MarketData.select` narrows them to those worth fitting.

    Raises
    ------
    DataError
        If the input is unreadable, ambiguous, contradictory or too short.

    Examples
    --------
    >>> closes = pd.DataFrame(
    ...     {"Date": ["2024-01-02", "2024-01-03", "2024-01-04", "2024-01-05"],
    ...      "Close": [100.0, 101.5, None, 99.8]}
    ... )
    >>> data = read_market(closes)
    >>> data.prices.tolist(), data.dropped["reason"].tolist()
    ([100.0, 101.5, 99.8], ['missing or unreadable value'])
    """
    if prices is None and quotes is None:
        raise DataError("Pass prices, or quotes with a 'spot' column.")
    if prices is None and price_column is not None:
        raise DataError("price_column names a column of prices, but no prices were passed.")
    spelling, ledger = Spelling(dayfirst, decimal), Ledger()
    given = {
        "prices": prices,
        "quotes": quotes,
        "vix": vix,
        "rates": _as_table(rates),
        "dividends": dividends,
    }
    tables = {
        source: Table.open(table, source, spelling, ledger)
        for source, table in given.items()
        if table is not None
    }

    rows = parse_quotes(tables["quotes"]) if "quotes" in tables else None
    if "prices" in tables:
        closes = read_prices(
            tables["prices"], price_column, with_quotes=rows is not None or "dividends" in tables
        )
    else:
        closes = prices_from_spot(tables["quotes"], rows)
    cash = (
        read_dividends(tables["dividends"], closes) if "dividends" in tables else dated("dividend")
    )
    carry = read_rates(tables["rates"]) if "rates" in tables else None
    if rows is None and carry is not None:
        ledger.note("The rates are not used, since there are no quotes.")
    options = (
        empty(QUOTES)
        if rows is None
        else usable_quotes(tables["quotes"], rows, closes, carry, cash)
    )
    index = read_vix(tables["vix"], closes.index) if "vix" in tables else dated("vix")
    return MarketData(
        prices=closes,
        quotes=options,
        vix=index,
        dividends=cash,
        dropped=ledger.dropped().sort_values(["source", "row"], ignore_index=True),
        notes=tuple(ledger.notes),
        name=", ".join(dict.fromkeys(table.name for table in tables.values() if table.delimiter)),
    )


def _as_table(rates: Source | float | None) -> Source | None:
    """A constant rate is one that was set before any date, and passes the same checks."""
    if not isinstance(rates, Real) or isinstance(rates, bool):
        return rates
    if not np.isfinite(float(rates)):
        raise DataError(f"rates must be a finite number, such as 0.05 for 5%, not {rates}.")
    return dated("rate", [pd.Timestamp(FIRST_YEAR, 1, 1)], [float(rates)])
