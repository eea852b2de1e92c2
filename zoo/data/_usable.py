"""From parsed option quotes to rows that a model can price."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from joblib import cpu_count

from zoo import pricing
from zoo.data._parity import chain_forwards
from zoo.data._schema import (
    QUOTES,
    TRADES,
    DataError,
    Ledger,
    among,
    as_text,
    conformed,
    spread,
    starts,
)
from zoo.data._strikes import with_strikes
from zoo.data.contents import Rates
from zoo.data.quotes import AT_FORWARD, past_holidays, second_roots
from zoo.data.tables import Table, drop_duplicates

# Quotes from many moments of a day, each with its own spot and time to expiry.
#
# A chain has one basis and one rate. Each trade's forward is the chain's, moved in proportion to
# the trade's own spot.


type Forwards = Callable[[pd.DataFrame, Ledger], pd.DataFrame]
"""`chain_forwards`, with the market's prices and rates filled in."""

_PER_CHAIN = ("spot", "forward", "future", "gap", "discount", "rate", "dividend_yield")
_OWN_SPOTS = "The quotes are from many moments of a day, and each is priced at its own spot."
_NO_SPOTS = (
    "The quotes are from many moments of a day, but have no spot of their own. Each date's price "
    "stands in, so add a 'spot' column or keep to those near the close."
)


def with_own_terms(
    rows: pd.DataFrame, prices: pd.Series, forwards_of: Forwards, ledger: Ledger
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows with their ``own_`` spot, forward, discount and maturity; and their chains."""
    usual = rows[[x for x in _PER_CHAIN if x in rows]].groupby(rows["chain"]).transform("median")
    spot = pd.Series(prices[rows["date"]].to_numpy(), rows.index)
    if "spot" in rows:
        spot = usual["spot"].where(usual["spot"] > 0, spot)
    level = next((name for name in ("forward", "future", "spot") if name in rows), None)
    move = (rows[level] / usual[level]).where(rows[level] > 0).fillna(1.0) if level else 1.0
    ledger.note(_OWN_SPOTS if level else _NO_SPOTS)
    days = (rows["expiry"] - rows["date"]).dt.days
    maturity = (days + usual.get("gap", 0.0)) / 365
    rows = rows.assign(own_maturity=(days + rows.get("gap", 0.0)) / 365)
    rows = rows.assign(own_spot=rows.get("spot", spot * move).fillna(spot))
    share = rows["own_maturity"] / maturity

    def given(forward: pd.Series, discount: pd.Series) -> pd.DataFrame:
        # The basis fades with the time that is left, unless the trade has its own forward.
        basis = (forward / spot) ** (share - 1) if level in ("spot", None) else 1.0
        return rows.assign(own_forward=forward * move * basis, own_discount=discount**share)

    contracts = rows.assign(**usual).drop(columns=["bid", "ask"], errors="ignore")
    contracts = contracts.drop_duplicates("contract")
    forward, discount = spot, pd.Series(1.0, rows.index)
    # Moving a price to another spot takes a forward, so the first rounds find that roughly.
    for book in (Ledger(), Ledger(), ledger):
        if "price" in rows:
            moved = _moved(given(forward, discount), forward, maturity, discount)
            contracts["price"] = moved.groupby(rows["contract"]).median().to_numpy()
        chains = forwards_of(contracts, book)
        own = chains.iloc[rows["chain"]].set_axis(rows.index)
        forward, discount = own["forward"].fillna(forward), own["discount"]
    return given(forward, discount), chains


def _moved(
    rows: pd.DataFrame, forward: pd.Series, maturity: pd.Series, discount: pd.Series
) -> pd.Series:
    """Each price at its chain's forward and maturity, with its implied volatility kept."""
    strike, is_call = rows["strike"], rows["type"] == "call"
    own = rows["own_forward"], strike, rows["own_maturity"]
    vol = pricing.implied_vol(rows["price"], *own, rows["own_discount"], is_call)
    vol = np.where(np.isfinite(vol), vol, 0.0)
    before = pricing.black(*own, vol, rows["own_discount"], is_call)
    return rows["price"] + pricing.black(forward, strike, maturity, vol, discount, is_call) - before


# From parsed option quotes to rows that a model can price.


_PIECE = 2**16  # rows whose arrays stay in the processor's cache
_VALUES = ("price", "bid", "ask", "implied_vol", "forward")
_TERMS = ("forward", "maturity", "discount")


def usable_quotes(
    table: Table,
    rows: pd.DataFrame,
    prices: pd.Series,
    rates: Rates,
    dividends: pd.Series,
) -> pd.DataFrame:
    """Drop the bad rows, and complete the others with forwards and implied volatilities."""
    ledger = table.ledger
    rows = _on_the_spot_s_scale(table, past_holidays(rows, prices.index), prices)
    rows = ledger.drop("quotes", rows, _faults(rows))
    rows = ledger.drop("quotes", rows, {"another root has this expiry": second_roots(rows)})
    rows = _in_order(table, rows)
    absent = ~among(rows["date"], prices.index)
    if len(rows) and absent.all():
        raise DataError(
            f"The quotes run from {_span(rows['date'])} and the prices from {_span(prices.index)}, "
            "and they share no date."
            + " For a chain fetched after its market closed, pass supply={'date': 'YYYY-MM-DD'}."
            * (rows["date"].nunique() == 1)
        )
    rows = ledger.drop("quotes", rows, {"no price on that date": absent})
    _require_some(table, len(rows))
    if "is_relative" in rows:
        closes = pd.Series(prices[rows["date"]].to_numpy(), rows.index)
        spot = rows.get("spot", closes).fillna(closes).where(rows["is_relative"].eq(True), 1.0)
        rows = rows.assign(strike=rows["strike"] * spot)

    firsts = starts(rows["date"], rows["expiry"])
    added = {"chain": spread(np.arange(len(firsts)), firsts, len(rows))}
    if "bid" in rows:
        added["price"] = (rows["bid"].to_numpy() + rows["ask"].to_numpy()) / 2
    rows = _with(rows, **added)
    forwards_of = partial(chain_forwards, prices=prices, rates=rates, dividends=dividends)
    if "trade" in rows:
        rows, chains = with_own_terms(rows, prices, forwards_of, ledger)
    else:
        chains = forwards_of(rows, ledger)
    faults = {"no forward": chains["forward"].isna(), "forward far from the spot": chains["far"]}
    rows = ledger.drop("quotes", rows, {x: spread(y, firsts, len(rows)) for x, y in faults.items()})
    rows = with_strikes(table, rows, chains)
    rows = ledger.drop("quotes", rows, {"no strike has this delta": rows["strike"].isna()})
    rows = _with_volatilities(rows, chains)
    vol, price = rows["implied_vol"].to_numpy(), rows["price"].to_numpy()
    priced = (vol > 0) & (vol < np.inf) & (price > 0)
    keep = ledger.record("quotes", rows, {"outside the no-arbitrage bounds": ~priced})
    _require_some(table, int(keep.sum()))
    return _as_quotes(rows, chains, keep)


def _as_quotes(rows: pd.DataFrame, chains: pd.DataFrame, keep: np.ndarray) -> pd.DataFrame:
    """The kept rows, with the columns of `MarketData.quotes`."""
    sizes = np.bincount(rows["chain"].to_numpy()[keep], minlength=len(chains))
    columns = {x: np.repeat(chains[x].to_numpy(), sizes) for x in QUOTES if x in chains}
    columns["type"] = as_text(rows["type"].array[keep])
    columns |= {x: rows[x].to_numpy()[keep] for x in QUOTES if x in rows and x not in columns}
    if "trade" not in rows:
        return conformed(columns, QUOTES, int(sizes.sum()))
    columns |= {name: rows[f"own_{name}"].to_numpy()[keep] for name in (*_TERMS, "spot")}
    if "time" in rows:
        since_midnight = pd.to_timedelta(rows["time"], unit="h").dt.round("ms")
        columns["time"] = (rows["date"] + since_midnight).to_numpy()[keep]
    return conformed(columns, TRADES, int(sizes.sum()))


def _with(rows: pd.DataFrame, **arrays: np.ndarray) -> pd.DataFrame:
    """`rows.assign`, which would copy a bare array."""
    return rows.assign(**{x: pd.Series(y, rows.index, copy=False) for x, y in arrays.items()})


def _with_volatilities(rows: pd.DataFrame, chains: pd.DataFrame) -> pd.DataFrame:
    """Add ``delta``, and whichever of ``price`` and ``implied_vol`` is lacking."""
    has, lacks = ("price", "implied_vol") if "price" in rows else ("implied_vol", "price")
    own = [x.to_numpy() for x in (rows[has], rows["strike"], rows["type"] == "call", rows["chain"])]
    shared = [chains[name].to_numpy() for name in _TERMS]
    if "trade" in rows:  # each is then a chain of its own
        shared = [rows[f"own_{name}"].to_numpy() for name in _TERMS]
        own[-1] = np.arange(len(rows))
    found, delta = np.empty(len(rows)), np.empty(len(rows))

    def fill(start: int) -> None:
        part = slice(start, start + _PIECE)
        given, strike, call, chain = (array[part] for array in own)
        forward, maturity, discount = (array[chain] for array in shared)
        terms = forward, strike, maturity
        if has == "price":
            found[part] = vol = pricing.implied_vol(given, *terms, discount, call)
        else:
            found[part], vol = pricing.black(*terms, given, discount, call), given
        delta[part] = pricing.delta(*terms, vol)

    with ThreadPoolExecutor(min(cpu_count(), 8)) as pool:
        list(pool.map(fill, range(0, len(rows), _PIECE)))
    return _with(rows, **{lacks: found, "delta": delta})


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
    """Number the contracts, with a put just after its call, sort, and deal with duplicates."""
    firsts = starts(rows["date"], rows["expiry"])
    date, expiry = (
        rows[x].to_numpy()[firsts].astype("M8[D]").astype("int64") for x in ("date", "expiry")
    )
    chain, _ = pd.factorize(date * 2**20 + expiry, sort=True)
    place = rows["pillar"].fillna(rows["strike"]) if "pillar" in rows else rows["strike"]
    contract, strikes = pd.factorize(place.to_numpy(), sort=True)
    contract += spread(chain * len(strikes), firsts, len(rows))
    contract *= 2
    if "type" in rows:
        contract += (rows["type"] == "put").to_numpy()
    rows = _with(rows, contract=contract)
    worth = [name for name in _VALUES if name in rows]
    if "trade" in rows:
        moment = [name for name in ("time", "spot") if name in rows]
        rows = rows.sort_values(["contract", "time" if "time" in rows else "trade"], kind="stable")
        is_repeated = rows.duplicated(["contract", *moment, *worth])
        return table.ledger.drop("quotes", rows, {"duplicate": is_repeated})
    if (contract[1:] < contract[:-1]).any():
        rows = rows.iloc[np.argsort(contract, kind="stable")]
    if len(starts(rows["contract"])) == len(rows):
        return rows
    advice = (
        "One contract has two different quotes. Keep one underlying. If they are trades, give each "
        "its 'time' or its 'spot', or name those in columns."
    )
    if "pillar" not in rows and (rows["strike"] == AT_FORWARD).all():
        advice = f"Name the strike or the delta in columns. The table has {table.listing()}."
    return drop_duplicates(table, rows, ["contract"], worth, advice)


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
    if "gap" in rows:
        faults["expired"] = (rows["expiry"] - rows["date"]).dt.days + rows["gap"] <= 0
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


def _require_some(table: Table, count: int) -> None:
    if not count:
        raise DataError(f"No row of {table.name} can be used.{table.ledger.explain('quotes')}")
