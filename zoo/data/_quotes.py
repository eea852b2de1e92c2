"""From parsed option quotes to rows that a model can price."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from zoo import pricing
from zoo.data._contracts import AT_FORWARD, past_holidays
from zoo.data._errors import DataError
from zoo.data._forwards import with_forwards
from zoo.data._schema import QUOTES, as_text
from zoo.data._table import Table, drop_duplicates
from zoo.data._underlying import second_roots

_PIECE = 2**15  # rows whose arrays stay in the processor's cache
_VALUES = ("price", "bid", "ask", "implied_vol", "forward")


def usable_quotes(
    table: Table,
    rows: pd.DataFrame,
    prices: pd.Series,
    rates: pd.DataFrame | None,
    dividends: pd.Series,
) -> pd.DataFrame:
    """Drop the bad rows, and complete the others with forwards and implied volatilities."""
    ledger = table.ledger
    rows = _on_the_spot_s_scale(table, past_holidays(rows, prices.index), prices)
    rows = ledger.drop("quotes", rows, _faults(rows))
    rows = ledger.drop("quotes", rows, {"another root has this expiry": second_roots(rows)})
    rows = _in_order(table, rows)
    absent = ~rows["date"].isin(prices.index)
    if len(rows) and absent.all():
        raise DataError(
            f"The quotes run from {_span(rows['date'])} and the prices from {_span(prices.index)}, "
            "and they share no date."
        )
    rows = ledger.drop("quotes", rows, {"no price on that date": absent})
    _require_some(table, rows)

    if "bid" in rows:
        rows = rows.assign(price=(rows["bid"] + rows["ask"]) / 2)
    days = (rows["expiry"].to_numpy() - rows["date"].to_numpy()) / np.timedelta64(1, "D")
    rows = with_forwards(rows.assign(maturity=days / 365), prices, rates, dividends, ledger)
    if (at_forward := rows["strike"] == AT_FORWARD).any():
        ledger.note("Quotes marked ATMF, or without a strike column, are struck at the forward.")
        rows = rows.assign(strike=rows["strike"].mask(at_forward, rows["forward"]))
        rows = rows.sort_values(["chain", "strike"], kind="stable")
    if "type" not in rows:
        is_put = (rows["strike"] < rows["forward"]).astype(int)
        rows = rows.assign(type=pd.Categorical.from_codes(is_put, ["call", "put"]))

    rows = _with_volatilities(rows)
    priced = np.isfinite(rows["implied_vol"]) & (rows["implied_vol"] > 0) & (rows["price"] > 0)
    rows = ledger.drop("quotes", rows, {"outside the no-arbitrage bounds": ~priced})
    _require_some(table, rows)
    rows = rows.assign(type=as_text(rows["type"]))
    return rows.reindex(columns=list(QUOTES)).reset_index(drop=True).astype(QUOTES)


def _with_volatilities(rows: pd.DataFrame) -> pd.DataFrame:
    names = [
        "price" if "price" in rows else "implied_vol",
        "forward",
        "strike",
        "maturity",
        "discount",
    ]
    arrays = [*(rows[name].to_numpy() for name in names), (rows["type"] == "call").to_numpy()]
    out = np.empty((3, len(rows)))

    def fill(start: int) -> None:
        part = slice(start, start + _PIECE)
        given, forward, strike, maturity, discount, call = (array[part] for array in arrays)
        terms = forward, strike, maturity
        if "price" in rows:
            price, vol = given, pricing.implied_vol(given, *terms, discount, call)
        else:
            price, vol = pricing.black(*terms, given, discount, call), given
        out[:, part] = price, vol, pricing.delta(*terms, vol)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(fill, range(0, len(rows), _PIECE)))
    return rows.assign(price=out[0], implied_vol=out[1], delta=out[2])


def _span(dates: pd.Series | pd.Index) -> str:
    return f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"


def _on_the_spot_s_scale(table: Table, rows: pd.DataFrame, prices: pd.Series) -> pd.DataFrame:
    """Apply a vendor's unit of strikes, unless the user has already."""
    if "strike_unit" not in rows:
        return rows
    unit, ratio = rows["strike_unit"].fillna(1.0), rows["strike"] / prices.median()
    if not (ratio * np.sqrt(unit))[unit != 1].median() > 1:
        return rows
    table.ledger.note(f"The strikes were divided by {1 / unit.min():,.0f}.")
    return rows.assign(strike=rows["strike"] / (1 / unit))


def _in_order(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Sort by contract, number the chains of one date and expiry, and deal with duplicates."""
    date, expiry = (
        rows[x].to_numpy().view("int64") // (86_400 * 10**9) for x in ("date", "expiry")
    )
    chain, _ = pd.factorize(date * 2**20 + expiry, sort=True)
    strike, strikes = pd.factorize(rows["strike"].to_numpy(), sort=True)
    contract = 2 * (chain * len(strikes) + strike) + (
        rows["type"] == "put" if "type" in rows else 0
    )
    rows = rows.assign(contract=contract)
    if not (np.diff(contract) > 0).all():
        rows = rows.iloc[np.argsort(np.asarray(contract), kind="stable")]
    if (np.diff(rows["contract"]) == 0).any():
        advice = "One contract has two different quotes. Keep one underlying and one quote a day."
        rows = drop_duplicates(table, rows, ["contract"], [x for x in _VALUES if x in rows], advice)
    return rows.assign(chain=rows["contract"] // (2 * max(len(strikes), 1)))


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
    if "untraded" in rows:
        faults["not traded"] = rows["untraded"].eq(True)
    if "forward" in rows:
        faults["non-positive forward"] = rows["forward"] <= 0
    if "discount" in rows:
        faults["impossible discount factor"] = (rows["discount"] <= 0) | (rows["discount"] > 1.5)
    return faults


def _require_some(table: Table, rows: pd.DataFrame) -> None:
    if rows.empty:
        raise DataError(f"No row of {table.name} can be used.{table.ledger.explain('quotes')}")
