"""From a table of option quotes to rows that a model can price."""

import numpy as np
import pandas as pd

from zoo import pricing
from zoo.data._errors import DataError
from zoo.data._forwards import with_forwards
from zoo.data._schema import CONTRACT, QUOTES
from zoo.data._table import Table, drop_duplicates
from zoo.data._units import interest_rates, volatilities

_TYPES = {
    **dict.fromkeys(["call", "calls", "c", "ce"], "call"),
    **dict.fromkeys(["put", "puts", "p", "pe"], "put"),
}
_LONGEST_DAYS = 100 * 365
_AT_FORWARD = np.inf  # stands for a strike until the forward is known


def parse_quotes(table: Table) -> pd.DataFrame:
    """The columns that the table has, by role, with NaN or NaT for what cannot be read."""
    if table.cells.empty:
        raise DataError(f"Found no rows in {table.name}. Leave quotes out to use returns alone.")
    columns = _when(table) | _values(table)
    columns["strike"] = _strikes(table, as_volatility="implied_vol" in columns)
    if "implied_vol" not in columns or table.find("type") is not None:
        codes, words = table.words(_required(table, "type"))
        types = pd.Categorical(
            words.str.lower().str.rstrip(".").map(_TYPES), categories=["call", "put"]
        )
        if types.isna().all():
            raise DataError(
                f"{table.place(table.cells.index[0])}: the option type {words[codes[0]][:40]!r} "
                "is not 'call', 'put', 'C' or 'P'."
            )
        columns["type"] = types[codes]
    for role in ("spot", "forward", "discount"):
        if (column := table.find_numbers(role)) is not None:
            columns[role] = table.numbers(column)
    carry = {role: table.find_numbers(role) for role in ("rate", "dividend_yield")}
    columns |= interest_rates(table, {role: at for role, at in carry.items() if at is not None})
    return table.frame(**columns)


def usable_quotes(
    table: Table,
    rows: pd.DataFrame,
    prices: pd.Series,
    rates: pd.DataFrame | None,
    dividends: pd.Series,
) -> pd.DataFrame:
    """Drop the bad rows, and complete the others with forwards and implied volatilities."""
    ledger = table.ledger
    rows = ledger.drop("quotes", rows, _faults(rows))
    rows = drop_duplicates(
        table,
        rows,
        [name for name in CONTRACT if name in rows],
        [name for name in ("price", "bid", "ask", "implied_vol", "forward") if name in rows],
        "One contract has two different quotes. Keep one underlying and one quote a day.",
    )
    rows = ledger.drop("quotes", rows, {"no price on that date": ~rows["date"].isin(prices.index)})
    _require_some(table, rows)

    if "bid" in rows:
        rows = rows.assign(price=(rows["bid"] + rows["ask"]) / 2)
    rows = rows.assign(maturity=(rows["expiry"] - rows["date"]).dt.days / 365)
    rows = with_forwards(rows, prices, rates, dividends, ledger)
    if (at_forward := rows["strike"] == _AT_FORWARD).any():
        ledger.note("Quotes marked ATMF, or without a strike column, are struck at the forward.")
        rows = rows.assign(strike=rows["strike"].mask(at_forward, rows["forward"]))
    if "type" not in rows:
        rows = rows.assign(type=np.where(rows["strike"] >= rows["forward"], "call", "put"))

    terms = rows["forward"].to_numpy(), rows["strike"].to_numpy(), rows["maturity"].to_numpy()
    discount, call = rows["discount"].to_numpy(), (rows["type"] == "call").to_numpy()
    if "price" in rows:
        price = rows["price"].to_numpy()
        vol = pricing.implied_vol(price, *terms, discount, call)
    else:
        vol = rows["implied_vol"].to_numpy()
        price = pricing.black(*terms, vol, discount, call)
    rows = rows.assign(price=price, implied_vol=vol, delta=pricing.delta(*terms, vol))
    priced = np.isfinite(vol) & (vol > 0) & (price > 0)
    rows = ledger.drop("quotes", rows, {"outside the no-arbitrage bounds": ~priced})
    _require_some(table, rows)
    rows = rows.sort_values(list(CONTRACT), ignore_index=True)
    return rows.reindex(columns=list(QUOTES)).astype(QUOTES)


def _required(table: Table, role: str) -> int:
    column = table.find(role)
    if column is None:
        raise DataError(
            f"Found no {role!r} column in {table.name}. Its columns are {table.listing()}."
        )
    return column


def _strikes(table: Table, as_volatility: bool) -> np.ndarray:
    """Currency options are often quoted as one volatility, at the money forward."""
    placed = any(table.named(name) is not None for name in ("delta", "moneyness"))
    if as_volatility and not placed and table.find("strike") is None:
        return np.full(len(table.cells), _AT_FORWARD)
    column = _required(table, "strike")
    if not as_volatility:
        return table.numbers(column)
    codes, words = table.words(column)
    at_forward = np.asarray(words.str.upper() == "ATMF")[codes]
    return np.where(at_forward, _AT_FORWARD, np.nan if at_forward.all() else table.numbers(column))


def _when(table: Table) -> dict[str, np.ndarray]:
    expiry, days = table.find("expiry"), table.find_numbers("days")
    # "maturity" names a date in some files and a number of years in others.
    years = expiry is not None and expiry == table.named("maturity") and table.has_numbers(expiry)
    if days is not None and (expiry is None or years):
        (date,) = table.dates(table.date_column())
        count = table.numbers(days)
        count = np.where(np.abs(count) <= _LONGEST_DAYS, count, np.nan)
        if (np.abs(count - count.round()) > 1e-6).any():
            raise DataError(
                f"In {table.name}, {table.label(days)!r} has fractions. "
                "Give whole calendar days to expiry, or an 'expiry' column of dates."
            )
        span = pd.to_timedelta(count.round(), unit="D").to_numpy()
        return {"date": date, "expiry": date + span}
    if expiry is None or (years and np.nanmax(table.numbers(expiry)) < 20_000):
        raise DataError(
            f"Found no 'expiry' column of dates, nor a 'days' column of calendar days to expiry, "
            f"in {table.name}. Its columns are {table.listing()}."
        )
    return dict(zip(("date", "expiry"), table.dates(table.date_column(), expiry), strict=True))


def _values(table: Table) -> dict[str, np.ndarray]:
    """The best measure of value that the table has. All rows use the same one."""
    bid, ask = table.find("bid"), table.find("ask")
    if bid is not None and ask is not None and (table.has_numbers(bid) or table.has_numbers(ask)):
        table.ledger.note("Option prices are the mids of bid and ask.")
        return {"bid": table.numbers(bid), "ask": table.numbers(ask)}
    price, vol = table.find_numbers("premium"), table.find_numbers("implied_vol")
    if price is not None and (vol is None or table.find("type") is not None):
        table.ledger.note(f"Option prices are the column {table.label(price)!r}.")
        return {"price": table.numbers(price)}
    if vol is not None:
        table.ledger.note("Option prices come from the implied volatilities, by Black's formula.")
        return {"implied_vol": volatilities(table, vol)}
    raise DataError(
        f"Found no option prices in {table.name}: it needs numbers under 'bid' and 'ask', 'price' "
        f"or 'implied_vol'. Its columns are {table.listing()}."
    )


def _faults(rows: pd.DataFrame) -> dict[str, pd.Series]:
    faults = {
        "unreadable date": rows["date"].isna(),
        "unreadable expiry": rows["expiry"].isna(),
        "missing or unreadable strike": rows["strike"].isna(),
        "non-positive strike": rows["strike"] <= 0,
    }
    if "type" in rows:
        faults["unreadable type"] = rows["type"].isna()
    faults["expired"] = rows["expiry"] <= rows["date"]
    if "bid" in rows:
        faults["missing bid or ask"] = rows["bid"].isna() | rows["ask"].isna()
        faults["non-positive bid or ask"] = (rows["bid"] <= 0) | (rows["ask"] <= 0)
        faults["crossed bid and ask"] = rows["bid"] > rows["ask"]
    else:
        value = rows["price" if "price" in rows else "implied_vol"]
        faults["missing or unreadable value"] = value.isna()
        faults["non-positive value"] = value <= 0
    if "forward" in rows:
        faults["non-positive forward"] = rows["forward"] <= 0
    if "discount" in rows:
        faults["impossible discount factor"] = (rows["discount"] <= 0) | (rows["discount"] > 1.5)
    return faults


def _require_some(table: Table, rows: pd.DataFrame) -> None:
    if rows.empty:
        raise DataError(f"No row of {table.name} can be used.{table.ledger.explain('quotes')}")
