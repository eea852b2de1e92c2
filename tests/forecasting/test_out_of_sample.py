"""Out-of-sample figures do not flatter: forwards, spacing, the errors' law and settlement."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zoo
from tests.forecasting.test_predict import JUMPS, OPTIONS, TRUTH, listed
from tests.markets import ALL, known
from zoo import Errors, pricing
from zoo.data._ahead import quotes_ahead
from zoo.data._calendar import steps_after
from zoo.forecasting._continuation import continuation
from zoo.forecasting._errors import QuoteErrors
from zoo.inference._record import Fit
from zoo.studies._window import _scores

SHARP = TRUTH | {"error_scale": 0.002}
DAILY = pd.bdate_range("2024-01-01", periods=200)


def with_another_forward(data, date):
    """The same market, where one date's basis is 1% wider."""
    quotes = data.quotes.copy()
    quotes.loc[quotes["date"] == date, "forward"] *= 0.99
    terms = quotes["forward"], quotes["strike"], quotes["maturity"], quotes["discount"]
    vol = pricing.implied_vol(quotes["price"], *terms, quotes["type"] == "call")
    return replace(data, quotes=quotes.assign(implied_vol=np.fmax(vol, 0.05)))


def test_the_previous_basis_is_exact_at_constant_rates_with_dividends_and_new_expiries():
    dates, dividends = DAILY[:6], pd.Series([2.0], DAILY[[3]])
    spot = pd.Series([100.0, 101, 99, 97, 98, 96], dates)
    quotes = pd.DataFrame({"date": dates[[0, 1, 3, 4, 5]], "days": [30, 29, 60, 10, 90]})
    maturity, owed = quotes["days"] / 365, 2.0 * (quotes["date"] < dates[3])
    quotes["forward"] = (spot[quotes["date"]].to_numpy() - owed) * np.exp(0.03 * maturity)
    quotes = quotes.assign(discount=np.exp(-0.04 * maturity), strike=100.0, implied_vol=0.2)
    data = zoo.read_market(spot, quotes, dividends=dividends)
    pd.testing.assert_frame_equal(quotes_ahead(data, "previous"), data.quotes)
    moved = quotes_ahead(with_another_forward(data, dates[3]), "previous")["forward"]
    expected = [1, 1, 1, 0.99 ** (10 / 60), 1]
    np.testing.assert_allclose(moved / data.quotes["forward"], expected)


def test_only_same_day_forwards_look_at_the_date_that_is_predicted():
    data, _ = listed("heston", TRUTH, 7)
    idata, last = known(data, SHARP), data.prices.index[-1]
    other = with_another_forward(data, last)
    tables, scores = {}, {}
    for kind in ("same_day", "previous"):
        tables[kind] = [zoo.predict(idata, x, forwards=kind, draws=2) for x in (data, other)]
        scores[kind] = [
            _scores(Fit(idata), x, 4, np.random.default_rng(0), kind)["quote_score"][-1]
            for x in (data, other)
        ]
        assert set(tables[kind][1]["forwards"]) == {kind}
    pd.testing.assert_frame_equal(*(x.loc[:, "forward_used":] for x in tables["previous"]))
    assert scores["previous"][0] == pytest.approx(scores["same_day"][0], abs=0.2)
    assert scores["previous"][1] == pytest.approx(scores["previous"][0], abs=0.2)
    assert (tables["same_day"][1]["model_price"] > tables["same_day"][0]["model_price"])[-3:].all()
    assert scores["same_day"][1] < scores["same_day"][0] - 5
    with pytest.raises(ValueError, match='forwards must be "same_day" or "previous"'):
        zoo.predict(idata, data, forwards="parity")


@pytest.mark.parametrize(
    ("past", "new", "dt", "years"),
    [
        (DAILY[:100], DAILY[99::5], None, [7 / 365] * 20),
        (DAILY[:100], DAILY[89:105:5], None, [7 / 365]),
        (DAILY[:100], DAILY[99:130:2], None, [2 / 252] * 15),
        (DAILY[:100], DAILY[99:150].append(DAILY[154:165:5]), None, [1 / 252] * 50 + [5 / 252] * 3),
        (DAILY[:100], DAILY[[99, 107]], None, [1 / 252]),
        (DAILY[:100], DAILY[[99, 107, 108]], None, [1 / 252] * 2),
        (DAILY[:101:5], DAILY[100:110], None, [1 / 252] * 9),
        (DAILY[:100], DAILY[95:103], 0.004, [0.004] * 3),
        (DAILY[:100], DAILY[99:115:5], 0.004, [0.004 * 7 / 365 * 252] * 3),
    ],
    ids=[
        "weekly",
        "a week",
        "alternate",
        "mixed",
        "closed",
        "reopened",
        "daily",
        "dt",
        "dt, weekly",
    ],
)
def test_new_dates_take_the_steps_of_their_own_spacing(past, new, dt, years):
    np.testing.assert_allclose(steps_after(past, new, dt), years)


def test_a_week_ahead_of_a_daily_fit_is_a_week():
    truth = SHARP | {"rho": 0.0, "error_ar": 0.8}
    data = zoo.simulate("heston", truth, 55, **OPTIONS)
    idata = known(data, truth, Errors(persistent=True), size=40, transition="matched")
    weekly = data.select(every="W-FRI", **ALL)
    table = zoo.predict(idata, weekly, draws=60)
    day, v = table[table["date"] == data.prices.index[44]], data.truth["v"].iloc[39]
    ahead = pricing.heston_step(
        v, 7 / 365, 0.05, 5, 0.04, 0.5, 0, size=20_000, random_seed=1
    ).v_next
    terms, call = (day["forward"], day["strike"], day["maturity"]), day["type"] == "call"
    low, high = (
        pricing.heston(*terms, x, 4, 0.05, 0.5, 0, call=call)
        for x in np.quantile(ahead, [0.25, 0.75])
    )
    np.testing.assert_allclose(day["fit_upper50"] - day["fit_lower50"], high - low, rtol=0.2)

    errors = QuoteErrors(Fit(idata), *continuation(Fit(idata), weekly))
    carry = errors.carry(np.arange(len(errors.quotes))[-6:], Fit(idata).draws(1))
    assert carry.max() == pytest.approx(0.8**5)


@pytest.mark.parametrize("student_t", [False, True])
def test_vega_errors_are_drawn_from_the_fitted_law(student_t):
    data = zoo.simulate("heston", SHARP, 6, days=[20], deltas=(0.03, 0.5, 0.97), random_seed=1)
    p = {"error_scale": np.array([0.03])} | ({"error_df": np.array([5.0])} if student_t else {})
    errors = QuoteErrors(Fit(known(data, TRUTH | SHARP, Errors(student_t=student_t))), data)
    rows, q = np.arange(15, 18), data.quotes[15:]
    centre = np.tile(q["price"], (4000, 1))
    drawn = errors.draw(rows, centre[None], 0 * centre[None], p, np.random.default_rng(1))[0]
    terms = q["forward"], q["strike"], q["maturity"]
    vol = pricing.implied_vol(drawn, *terms, call=q["type"] == "call")
    with np.errstate(all="ignore"):
        shocks = (drawn - centre) / pricing.vega(*terms, vol) / 0.03
    law = stats.t(5) if student_t else stats.norm()
    for each in shocks.T:
        assert stats.kstest(each, law.cdf).pvalue > 0.01


def test_hedges_are_settled_on_the_whole_market():
    market, _ = listed("heston", TRUTH, 30)
    idata, options = known(market, SHARP), {"every_date": True, "draws": 2}
    chosen = market.select(per_expiry=None, delta=None, days=None)
    with pytest.warns(zoo.FitWarning, match="hedges at horizon 5 are unsettled.*settle="):
        survivors = zoo.hedge(idata, chosen, **options)
    found = zoo.hedge(idata, chosen, settle=market, **options)
    assert found.errors["unsettled"].tolist() == [0, 0]
    counts = survivors.errors["hedges"] + survivors.errors["unsettled"]
    assert found.errors["hedges"].equals(counts)

    held, dates = found.ratios, market.prices.index
    held = held[held["date"] < dates[-1]]
    end = dates[dates.get_indexer(held["date"]) + 1]
    years = (end - held["date"]).dt.days.to_numpy() / 365
    later = market.quotes.set_index(["date", "strike"])["price"][
        zip(end, held["strike"], strict=True)
    ]
    opening = held["price"] - held["ratio"] * market.prices[held["date"]].to_numpy()
    closing = later.to_numpy() - held["ratio"] * market.prices[end].to_numpy() * np.exp(
        0.03 * years
    )
    expected = np.mean(opening * np.exp(0.05 * years) - closing)
    assert found.errors.loc[1, "mean"] == pytest.approx(expected)
    with pytest.raises(zoo.DataError, match="settle has other prices"):
        zoo.hedge(idata, chosen, settle=replace(market, prices=2 * market.prices))


def test_an_option_that_expires_within_the_horizon_is_closed_at_its_payoff():
    spot = pd.Series([100.0, 101, 99, 100, 100, 103, 106, 90, 90, 90], DAILY[:10])
    quotes = {"date": DAILY[:5], "expiry": DAILY[6], "strike": 102.0, "implied_vol": 0.2}
    data = zoo.read_market(spot, pd.DataFrame(quotes | {"forward": spot[:5].to_numpy()}), rates=0)
    idata = known(replace(data, truth={"v": 0 * spot + 0.04}), SHARP)
    found = zoo.hedge(idata, data, horizons=[5], draws=1)
    expected = found.ratios["price"] + 6 * found.ratios["ratio"] - 4
    assert found.errors.loc[5, "mean"] == pytest.approx(expected.item())


@pytest.mark.parametrize("constant_rate", [False, True])
def test_the_total_variance_adds_the_jumps(constant_rate):
    data = zoo.simulate("heston", TRUTH, 9, random_seed=1)
    law = {"name": "svj", "constant_rate": constant_rate, "pricer": "fourier"}
    fit = Fit(known(data, TRUTH | JUMPS, law=law, transition="matched"))
    found = _scores(fit, data, 3, np.random.default_rng(0))
    v = np.array(found["variance"])
    rate = 100 * (1 if constant_rate else v)
    np.testing.assert_allclose(found["total_variance"], v + rate * (0.05**2 + 0.03**2))
