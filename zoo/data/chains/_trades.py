"""Quotes from many moments of a day, each with its own spot and time to expiry.

A chain has one basis and one rate. Each trade's forward is the chain's, moved in proportion to the
trade's own spot.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from zoo import pricing
from zoo.data._ledger import Ledger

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
