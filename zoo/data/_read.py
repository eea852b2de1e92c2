"""`read_market`: from the user's files and frames to `MarketData`."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from zoo.data._calendar import FIRST_YEAR
from zoo.data._market import MarketData
from zoo.data._schema import QUOTES, RATES, DataError, Ledger, dated, empty
from zoo.data._usable import usable_quotes
from zoo.data.contents import (
    Rates,
    named_returns,
    note_gaps,
    read_dividends,
    read_prices,
    read_rates,
    read_returns,
    read_vix,
    split_factors,
)
from zoo.data.quotes import parse_quotes, prices_from_spot, without_copied_spot
from zoo.data.tables import Options, Source, Table, key, open_tables


def read_market(
    prices: Source | None = None,
    quotes: Source | None = None,
    vix: Source | None = None,
    rates: Source | float | None = None,
    *,
    dividends: Source | None = None,
    returns: Source | None = None,
    underlying: str | None = None,
    columns: Mapping[str, str] | None = None,
    supply: Mapping[str, Any] | None = None,
    units: Mapping[str, str | float] | None = None,
    price_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timezone: str | None = None,
    sheet: str | Mapping[str, str] | None = None,
    american: bool = False,
    splits: str | None = None,
    log_returns: bool | None = None,
    delta_convention: str | None = None,
    atm_convention: str | None = None,
) -> MarketData:
    """Read and check the prices of one underlying, with any option quotes, VIX and rates.

    Each table is a file (CSV, Excel or Parquet, packed or not), a folder, a pattern such as
    ``"spx_*.csv"``, a pandas object with dates in its index or a column, or a list of those. Common
    column names and vendors' layouts are known. Bad rows are listed in ``dropped``, and assumptions
    in ``notes``. The arguments from `underlying` on are needed only when an error asks for them.

    Parameters
    ----------
    prices : table, optional
        ``date`` and ``close``. Not needed if the quotes have a ``spot`` column.
    quotes : table, optional
        European options: ``date``, ``expiry`` (or calendar ``days``), ``strike``, ``type``, and
        ``bid`` and ``ask``, or ``price``, or ``implied_vol`` (which needs no ``type``). Optional:
        ``spot``, ``forward``, ``discount``, ``rate``, ``dividend_yield``, ``time`` and
        ``expiry_time``. Volatilities may be by ``tenor`` and ``delta``. Trades may repeat a
        contract, each with its own ``time`` or ``spot``.
    vix : table, optional
        A volatility index, in index points or as a decimal.
    rates : float or table, optional
        ``rate`` and optionally ``dividend_yield`` (or ``foreign_rate``): annual, continuously
        compounded decimals. Each quote takes the latest values on or before its date. A yield
        curve has a column ``days``, or a column for each tenor.
    dividends : table, optional
        Cash dividends in the price's units, by ex-date and up to the last expiry. They are added
        to the returns, and taken from the spot where a forward has to come from the rates.
    returns : table, optional
        In place of `prices`, if there are no quotes.
    underlying : str, optional
        The one to keep, where a table has several.
    columns : mapping, optional
        From a role to your own name for its column, as in ``{"strike": "Basispreis"}``. For
        calls and puts side by side, the roles are ``call_bid``, ``put_bid`` and so on.
    supply : mapping, optional
        The ``date``, ``expiry``, ``tenor``, ``type``, ``root``, ``spot``, ``rate`` or
        ``foreign_rate`` of quotes that lack it. For a date, "filename" takes it from each file's
        name. ``time`` and ``expiry_time``, such as "15:45" and "09:30", are when the quotes were
        made and when the options settle.
    units : mapping, optional
        "percent" or "decimal" for ``rate``, ``dividend_yield``, ``implied_vol``, ``vix`` or
        ``returns``. For ``strike`` or ``price``, the number to multiply it by; a ``price`` may also
        be in the "underlying".
    price_column : str, optional
        The column of `prices` to use, when it has several.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February.
    decimal : {".", ","}, optional
        The decimal mark, which settles what 1,234 means.
    encoding : str, optional
        The code page of a text.
    timezone : str, optional
        The market's, for time stamps in another zone. By default their own dates are kept.
    sheet : str or mapping, optional
        Of a workbook. Give one for each table as in ``{"quotes": "Chain"}``.
    american : bool
        Take options that the file calls American as European.
    splits : {"adjust", "keep"}, optional
        What to do about a jump in the price that looks like a split.
    log_returns : bool, optional
        Whether `returns` are log or simple ones. The default is log, unless their name says.
    delta_convention : {"spot", "forward", "spot_adjusted", "forward_adjusted"}, optional
        Of quotes by delta. The default is "spot". The last two are adjusted for the premium.
    atm_convention : {"straddle", "forward", "spot"}, optional
        The strike that such quotes call at the money. The default is that of a straddle without
        delta, or the forward if no other delta is quoted.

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
    if prices is None and quotes is None and returns is None:
        raise DataError("Pass prices, returns, or quotes with a 'spot' column.")
    if prices is None and price_column is not None:
        raise DataError("price_column names a column of prices, but no prices were passed.")
    options = Options(
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        timezone=timezone,
        sheet=sheet,
        columns={} if columns is None else columns,
        supply={} if supply is None else supply,
        units={} if units is None else units,
        price_column=price_column,
        underlying=underlying,
        american=american,
        splits=splits,
        log_returns=log_returns,
        delta_convention=delta_convention,
        atm_convention=atm_convention,
    )
    if quotes is None and options.supply:
        raise DataError("supply is for quotes, but none were passed.")
    given = {"prices": prices, "returns": returns, "quotes": quotes, "vix": vix}
    given |= {"rates": _as_table(rates), "dividends": dividends}
    ledger = Ledger()
    tables = {
        source: open_tables(table, source, options, ledger)
        for source, table in given.items()
        if table is not None
    }
    every = [table for each in tables.values() for table in each]
    for role, label in options.named.items():
        is_of_a_side = role.startswith(("call", "put"))  # those have been found and renamed
        if not (is_of_a_side or any(key(label) in table.keys for table in every)):
            listings = "; ".join(f"{table.name} has {table.listing()}" for table in every[:4])
            raise DataError(f"There is no column {label!r} for the {role}: {listings}.")
    if prices is not None and price_column is None and named_returns(tables["prices"]):
        tables.setdefault("returns", tables.pop("prices"))
    name = ", ".join(dict.fromkeys(x.name for x in every if not x.name.startswith("the ")))

    data = _assemble(tables, price_column, ledger)
    note_gaps(data.prices.index, ledger)
    if (factors := split_factors(data.prices, splits, ledger)) is not None:
        data = _adjusted(data, factors)
    dropped = ledger.dropped().sort_values(["source", "file", "row"], ignore_index=True)
    return replace(data, dropped=dropped, notes=tuple(ledger.notes), name=name)


def _assemble(
    tables: dict[str, list[Table]], price_column: str | None, ledger: Ledger
) -> MarketData:
    needs_levels = "quotes" in tables or "dividends" in tables
    if "returns" in tables and (needs_levels or "prices" in tables):
        raise DataError(
            "Returns stand in for prices, and only without quotes and dividends, which need the "
            "price's level. Pass prices alone instead."
        )
    rows = None
    if "quotes" in tables:
        rows = parse_quotes(tables["quotes"], has_prices="prices" in tables)
        rows = without_copied_spot(tables["quotes"][0], rows, has_prices="prices" in tables)
    if "returns" in tables:
        closes = read_returns(tables["returns"])
    elif "prices" in tables:
        closes = read_prices(tables["prices"], price_column, needs_levels)
    else:
        closes = prices_from_spot(tables["quotes"][0], rows)
    cash, quotes = dated("dividend"), empty(QUOTES)
    if "dividends" in tables:
        cash = read_dividends(tables["dividends"], closes)
    carry = read_rates(tables["rates"]) if "rates" in tables else Rates(empty(RATES))
    if rows is not None:
        quotes = usable_quotes(tables["quotes"][0], rows, closes, carry, cash)
    index = read_vix(tables["vix"], closes.index) if "vix" in tables else dated("vix")
    return MarketData(prices=closes, quotes=quotes, vix=index, dividends=cash, rates=carry.table)


def _adjusted(data: MarketData, factors: pd.Series) -> MarketData:
    """Every amount of money times its date's factor."""
    quotes = data.quotes.copy()
    money = [
        name for name in ("strike", "price", "bid", "ask", "forward", "spot") if name in quotes
    ]
    quotes[money] = quotes[money].mul(factors[quotes["date"]].to_numpy(), axis=0)
    paid = data.dividends * factors.reindex(data.dividends.index, method="bfill").fillna(1.0)
    prices = (data.prices * factors).rename("price")
    return replace(data, prices=prices, quotes=quotes, dividends=paid.rename("dividend"))


def _as_table(rates: Source | float | None) -> Source | None:
    """A constant rate is one that was set before any date, and passes the same checks."""
    if not isinstance(rates, Real) or isinstance(rates, bool):
        return rates
    if not np.isfinite(float(rates)):
        raise DataError(f"rates must be a finite number, such as 0.05 for 5%, not {rates}.")
    return dated("rate", [pd.Timestamp(FIRST_YEAR, 1, 1)], [float(rates)])
