"""Volatilities by delta and tenor. The strikes are checked against QuantLib's."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from zoo.data import DataError, read_market
from zoo.data._spellings import heading_of

DATES = pd.bdate_range("2024-03-04", periods=3)
SPOT = pd.Series([1.08, 1.09, 1.085], DATES)
CARRY = {"rates": 0.05, "supply": {"foreign_rate": 0.03}}
SMILE = {"10P": 9.4, "25P": 8.5, "ATM": 8.0, "25C": 7.9, "10C": 8.2}
COMBINED = {"ATM": 8.0, "25D RR": -0.6, "25D BF": 0.2, "10D RR": -1.2, "10D BF": 0.8}
QUOTE = ql.DeltaVolQuote
DELTAS = {"spot": QUOTE.Spot, "forward": QUOTE.Fwd}
DELTAS |= {"spot_adjusted": QUOTE.PaSpot, "forward_adjusted": QUOTE.PaFwd}
MONEY = {"straddle": QUOTE.AtmDeltaNeutral, "forward": QUOTE.AtmFwd, "spot": QUOTE.AtmSpot}


def grid(values=SMILE, tenors=("1M", "1Y")):
    index = pd.MultiIndex.from_product([DATES, tenors], names=["date", "tenor"])
    return pd.DataFrame(values, index).reset_index()


def long(values=SMILE):
    return grid(values).melt(["date", "tenor"], var_name="delta", value_name="iv")


@pytest.fixture(scope="module")
def clean():
    return read_market(SPOT, long(), **CARRY).quotes


@pytest.mark.parametrize("money", MONEY)
@pytest.mark.parametrize("convention", DELTAS)
def test_strikes_against_quantlib(convention, money):
    data = read_market(SPOT, grid(), **CARRY, delta_convention=convention, atm_convention=money)
    assert convention.split("_")[0] + " deltas" in " ".join(data.notes)
    year = data.quotes[5:10].assign(delta=[-0.1, -0.25, 0, 0.25, 0.1])
    assert year["maturity"].tolist() == [1] * 5
    for row in year.itertuples():
        kind = ql.Option.Put if row.delta < 0 else ql.Option.Call
        market = 1.08, np.exp(-0.05), np.exp(-0.03), row.implied_vol
        peer = ql.BlackDeltaCalculator(kind, DELTAS[convention], *market)
        strike = peer.strikeFromDelta(row.delta) if row.delta else peer.atmStrike(MONEY[money])
        assert row.strike == pytest.approx(strike, rel=1e-8)


def with_labels(labels):
    return lambda: grid(COMBINED).rename(columns=dict(zip(COMBINED, labels, strict=True)))


def by_ticker():
    codes = dict(zip(COMBINED, ["V", "25R", "25B", "10R", "10B"], strict=True))
    labels = {f"EURUSD{codes[x]}{y} Curncy": COMBINED[x] for x in COMBINED for y in ("1M", "1Y")}
    return pd.DataFrame(labels, DATES)


def with_sides():
    sides = {
        f"{x} {side}": SMILE[x] + y for x in SMILE for side, y in [("Bid", -0.1), ("Ask", 0.1)]
    }
    return grid(sides)


@pytest.mark.parametrize(
    "make",
    [
        grid,
        lambda: long(COMBINED),
        lambda: long().rename(columns={"delta": "type", "iv": "vol", "tenor": "Expiry"}),
        lambda: long().pivot(index=["date", "delta"], columns="tenor", values="iv").reset_index(),
        lambda: grid({name: x / 100 for name, x in COMBINED.items()}),
        with_labels(COMBINED),
        with_labels(["atm_vol", "rr25", "bf25", "rr_10d", "fly10"]),
        with_labels(["ATM (%)", "25Δ Risk Reversal", "25Δ Butterfly", "10RR", "10BF"]),
        lambda: grid(COMBINED).drop(columns="25D BF").assign(**{"ST 25D": 8.2}),
        by_ticker,
        with_sides,
    ],
)
def test_every_layout_reads_alike(make, clean, write):
    for source in (make(), write(make().to_csv())):
        pd.testing.assert_frame_equal(read_market(SPOT, source, **CARRY).quotes, clean)


@pytest.mark.parametrize(
    "columns",
    [
        {"delta": [-25, 25]},
        {"delta": [-0.25, 0.25]},
        {"delta": [25, 25], "cp_flag": ["P", "C"]},
        {"Delta": ["-25%", "25%"]},
    ],
)
def test_deltas_as_numbers(columns, clean):
    rows = pd.DataFrame({"date": DATES[0], "days": 365, "iv": [0.085, 0.079]} | columns)
    quotes = read_market(SPOT, rows, **CARRY).quotes
    pd.testing.assert_frame_equal(quotes, clean.iloc[[6, 8]].reset_index(drop=True))


def test_a_vendor_s_own_strikes_give_the_forward(clean):
    wings = clean[clean.index % 5 != 2].assign(delta=np.tile([-10, -25, 25, 10], 6))
    columns = {"strike": "impl_strike", "implied_vol": "impl_volatility"}
    rows = wings[["date", "expiry", "type", "delta", *columns]].rename(columns=columns)
    quotes = read_market(SPOT, rows, rates=0.05).quotes
    np.testing.assert_allclose(quotes[["strike", "forward"]], wings[["strike", "forward"]])


def test_orats_counts_the_call_s_delta():
    rows = pd.DataFrame({"date": DATES, "days": 30, "vol75": 0.22, "vol50": 0.2, "vol25": 0.19})
    quotes = read_market(SPOT, rows, rates=0).quotes
    np.testing.assert_allclose(quotes["delta"], [0.75, 0.5, 0.25] * 3)
    np.testing.assert_allclose(quotes["implied_vol"], [0.22, 0.2, 0.19] * 3)


def test_at_the_money_alone_is_the_forward():
    for rows, supply in [({"1M ATM": 8.0}, {}), ({"ATM": 8.0}, {"tenor": "1M"})]:
        quotes = read_market(SPOT, pd.DataFrame(rows, DATES), rates=0.05, supply=supply).quotes
        assert quotes["strike"].equals(quotes["forward"])
        assert quotes["expiry"].dt.day.tolist() == [4, 5, 5]  # the 6th is a Saturday


def test_faulty_rows_are_dropped_with_their_reasons():
    rows = long(COMBINED | {"95C": 60.0, "wing": 8.0})
    rows = rows[(rows["delta"] != "10D BF") | (rows["tenor"] == "1Y")]
    data = read_market(SPOT, rows, **CARRY, delta_convention="spot_adjusted")
    assert data.dropped["reason"].value_counts().to_dict() == {
        "no strike has this delta": 6,
        "missing or unreadable strike": 6,
        "missing or unreadable value": 3,
    }


def test_what_is_lacking_is_named():
    with pytest.raises(DataError, match="both risk reversals and butterflies"):
        read_market(SPOT, grid({"ATM": 8.0, "25RR": -0.6}), **CARRY)
    with pytest.raises(DataError, match="need the foreign rate"):
        read_market(SPOT, grid(COMBINED), rates=0.05)
    with pytest.raises(DataError, match="delta_convention must be"):
        read_market(SPOT, grid(), delta_convention="premium")


@pytest.mark.parametrize("label", ["delta", "v", "call", "C_BID", "30d avg volume", "52w high"])
def test_other_labels_are_no_pillars(label):
    assert heading_of(label) is None


def test_a_percent_sign_on_the_money_alone_and_a_bare_risk_reversal(clean):
    quotes = read_market(SPOT, grid({"ATM": "8%", "RR": -0.6, "BF": 0.2}), **CARRY).quotes
    np.testing.assert_allclose(quotes["strike"], clean["strike"][(clean.index % 5).isin([1, 2, 3])])


@pytest.mark.parametrize(
    ("label", "strikes"),
    [("Strike (%)", [90, 110]), ("K", ["90%", "110%"]), ("moneyness", [0.9, 1.1])],
)
def test_strikes_as_shares_of_the_spot(label, strikes):
    rows = pd.DataFrame({"date": DATES[0], "tenor": "3M", label: strikes, "iv": 0.2})
    if label == "moneyness":
        with pytest.raises(DataError, match=r"columns=\{'strike': 'moneyness'\}"):
            read_market(SPOT, rows, rates=0)
    quotes = read_market(150 / 1.08 * SPOT, rows, rates=0, columns={"strike": label}).quotes
    np.testing.assert_allclose(quotes["strike"], [135, 165])


def test_a_chain_s_greeks_do_not_make_its_premiums_volatilities(chain):
    rows = chain(30, date="2024-03-04", expiry="2024-04-03", delta=[0.64, -0.36] * 3)
    with pytest.raises(DataError, match=r"columns=\{'strike': 'Basis'\}"):
        read_market(quotes=rows.rename(columns={"strike": "Basis"}))
