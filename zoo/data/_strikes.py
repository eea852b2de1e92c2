"""Strikes from deltas.

With the total volatility s, k = log(strike / forward), d1 = s/2 - k/s and d2 = d1 - s, and a sign
w of 1 for a call and -1 for a put:

    forward delta              w N(w d1)
    premium-adjusted           w exp(k) N(w d2)

A spot delta is either of those times the discount factor of the underlying's own yield.
"""

import numpy as np
import pandas as pd
from scipy import special

from zoo.data._schema import DataError
from zoo.data.quotes import AT_FORWARD, AT_THE_MONEY
from zoo.data.tables import Table

_NEWTON_STEPS = 60
_DELTAS = {
    "spot": "spot deltas, without the premium",
    "forward": "forward deltas, without the premium",
    "spot_adjusted": "spot deltas, adjusted for the premium",
    "forward_adjusted": "forward deltas, adjusted for the premium",
}
_MONEY = {
    "straddle": "the strike of a straddle without delta",
    "forward": "the forward",
    "spot": "the spot",
}


def with_strikes(table: Table, rows: pd.DataFrame, chains: pd.DataFrame) -> pd.DataFrame:
    """Give a strike and a type to quotes of volatility that have none. The strike may be NaN."""
    if (is_open := rows["strike"] == AT_FORWARD).any():
        own = chains.iloc[rows["chain"]].set_axis(rows.index)
        own["forward"] = rows.get("own_forward", own["forward"])
        strike = own["forward"]
        if "pillar" in rows:
            strike = strike * np.exp(_log_moneyness(table, rows, own))
        else:
            table.ledger.note(
                "Quotes marked ATMF, or without a strike column, are struck at the forward."
            )
        rows = rows.assign(strike=rows["strike"].mask(is_open, strike))
        rows = rows.sort_values(["chain", "strike", *["type"] * ("type" in rows)], kind="stable")
    if "type" not in rows:
        forward = rows.get("own_forward", chains["forward"].to_numpy()[rows["chain"]])
        is_put = (rows["strike"] < forward).astype(int)
        rows = rows.assign(type=pd.Categorical.from_codes(is_put, ["call", "put"]))
    return rows


def _log_moneyness(table: Table, rows: pd.DataFrame, chains: pd.DataFrame) -> np.ndarray:
    """`chains` has a row for each quote."""
    pillar = rows["pillar"].fillna(AT_FORWARD).to_numpy()
    is_wing = (pillar != AT_FORWARD) & (pillar != AT_THE_MONEY)
    convention = table.options.delta_convention or "spot"
    is_adjusted = convention.endswith("adjusted")
    total = (rows["implied_vol"] * np.sqrt(chains["maturity"])).to_numpy()
    carry = (chains["forward"] / chains["spot"]).to_numpy()
    k = np.zeros(len(rows))
    if is_wing.any():
        _require_yield(table, rows, chains)
        table.ledger.note(
            f"Strikes come from the deltas, which are taken as {_DELTAS[convention]}. Pass "
            "delta_convention=... to change that."
        )
        own_discount = carry * chains["discount"].to_numpy() if "spot" in convention else 1.0
        delta = (pillar / own_discount)[is_wing]
        k[is_wing] = from_delta(delta, total[is_wing], is_adjusted)
    if (is_money := pillar == AT_THE_MONEY).any():
        money = table.options.atm_convention or ("straddle" if is_wing.any() else "forward")
        table.ledger.note(
            f"At the money means {_MONEY[money]}. Pass atm_convention=... to change that."
        )
        places = {"straddle": (-1 if is_adjusted else 1) * total**2 / 2, "spot": -np.log(carry)}
        k[is_money] = places.get(money, 0 * total)[is_money]
    return k


def _require_yield(table: Table, rows: pd.DataFrame, chains: pd.DataFrame) -> None:
    if "of_currency" in rows and chains["lacks_yield"].any():
        raise DataError(
            f"{table.name} holds currency options, whose strikes need the foreign rate too. Add a "
            "column 'foreign_rate' to the rates, or give it as in supply={'foreign_rate': 0.01}."
        )


@np.errstate(all="ignore")
def from_delta(delta: np.ndarray, total: np.ndarray, is_adjusted: bool) -> np.ndarray:
    """The k at which each option has this forward delta, or NaN if none does."""
    sign, size = np.sign(delta), np.abs(delta)
    k = total * (total / 2 - sign * special.ndtri(size))
    if not is_adjusted:
        return np.where(np.isfinite(k), k, np.nan)
    # The log of the delta's size is concave in k. A call's has a peak, and two strikes under it:
    # the market means the higher, which Newton's method reaches from the unadjusted one above it.
    k = np.where(np.isfinite(k) | (sign > 0), k, 0.0)
    for _ in range(_NEWTON_STEPS):
        d = -sign * (k / total + total / 2)
        miss = k + special.log_ndtr(d) - np.log(size)
        slope = 1 - sign / total * np.exp(-(d**2) / 2 - special.log_ndtr(d)) / np.sqrt(2 * np.pi)
        k = np.where(sign * slope < 0, k - miss / slope, np.nan)
        if not (np.abs(miss) > 1e-13).any():
            break
    return k


def forwards_behind(rows: pd.DataFrame, chains: pd.DataFrame, discount: pd.Series) -> pd.Series:
    """Each chain's forward, from a vendor's strikes beside the spot deltas that they stand for."""
    own = chains.assign(discount=discount).iloc[rows["chain"]].set_axis(rows.index)
    total, forward = (rows["implied_vol"] * np.sqrt(own["maturity"])).to_numpy(), own["spot"]
    # The delta depends on the forward through the yield too, but only slightly near the money.
    is_usable = rows["vendors_delta"].abs() <= 0.5
    for _ in range(_NEWTON_STEPS):
        delta = rows["vendors_delta"] * own["spot"] / (forward * own["discount"])
        each = rows["strike"] * np.exp(-from_delta(delta.to_numpy(), total, is_adjusted=False))
        forwards = each.where(is_usable).groupby(rows["chain"]).median().reindex(chains.index)
        change = forwards.to_numpy()[rows["chain"]] - forward
        forward = forward + change
        if not (change.abs() > 1e-10 * forward).any():
            break
    return forwards
