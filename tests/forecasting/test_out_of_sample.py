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
from zoo.data import quotes_ahead
from zoo.data._calendar import steps_after
from zoo.forecasting._filter import continuation
from zoo.forecasting._hedge import gains
from zoo.results._record import Fit
from zoo.studies._window import _scores, between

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
    pd.testing.assert_frame_equal(quotes_ahead(data, "previous")[list(data.quotes)], data.quotes)
    moved = quotes_ahead(with_another_forward(data, dates[3]), "previous")["forward"]
    expected = [1, 1, 1, 0.99 ** (10 / 60)]
    np.testing.assert_allclose((moved / data.quotes["forward"])[:4], expected)


def test_the_noise_in_a_short_expiry_s_basis_is_not_compounded():
    spot, noise = pd.Series(100.0, DAILY[:9]), [0.3, -0.2, 0.1, 0.2, -0.3, 0.1, -0.1, 0.3, 0.0]
    quotes = {
        "date": DAILY[:9],
        "expiry": DAILY[[8] * 8 + [30]],
        "forward": spot.to_numpy() + noise,
    }
    data = zoo.read_market(spot, pd.DataFrame(quotes | {"implied_vol": 0.2}), rates=0)
    assert quotes_ahead(data, "previous")["forward"].iloc[-1] == pytest.approx(100, abs=0.5)


def test_a_window_of_a_rolling_study_knows_the_later_dividends():
    data = zoo.read_market(pd.Series(100.0, DAILY[:9]), dividends=pd.Series([2.0], DAILY[[15]]))
    assert between(data, 0, 4).dividends.tolist() == [2.0]


def test_a_hedge_is_not_closed_at_the_mid_of_a_stub_quote():
    market, _ = listed("heston", TRUTH, 3)
    held, quotes = (
        market.quotes[market.quotes["date"] == market.prices.index[0]],
        market.quotes.copy(),
    )
    at = quotes.index[quotes["date"] == market.prices.index[1]][1]
    quotes.loc[at, ["bid", "ask", "price", "implied_vol"]] = 0.1, 59.9, 30.0, 2.0
    clean, found = (gains(held, 1, market, x) for x in (market, replace(market, quotes=quotes)))
    assert found.is_interpolated.sum() == 1
    np.testing.assert_allclose(found.option, clean.option, atol=0.4)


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
        (DAILY[:100], DAILY[[99, 107]], None, [8 / 252]),
        (DAILY[:100], DAILY[[99, 107, 108]], None, [8 / 252, 1 / 252]),
        (DAILY[:101:5], DAILY[100:110], None, [1 / 252] * 9),
        (DAILY[:100], DAILY[95:103], 0.004, [0.004] * 3),
        (DAILY[:100], DAILY[99:115:5], 0.004, [0.004 * 7 / 365 * 252] * 3),
    ],
    ids=[
        "weekly",
        "a week",
        "alternate",
        "mixed",
        "hole",
        "hole, then daily",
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

    errors = Fit(idata).error_model.continued(*continuation(Fit(idata), weekly))
    carry = errors.persistence(np.arange(len(errors.quotes))[-6:], Fit(idata).draws(1))
    assert carry.max() == pytest.approx(0.8**5)


@pytest.mark.parametrize("student_t", [False, True])
def test_vega_errors_are_drawn_from_the_fitted_law(student_t):
    data = zoo.simulate("heston", SHARP, 6, days=[20], deltas=(0.03, 0.5, 0.97), random_seed=1)
    p = {"error_scale": np.array([0.03])} | ({"error_df": np.array([5.0])} if student_t else {})
    errors = Fit(known(data, TRUTH | SHARP, Errors(student_t=student_t))).error_model
    errors = errors.continued(data, data.dt.to_numpy())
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
    found = zoo.hedge(idata, chosen, **options)
    assert not found.errors[["unsettled", "interpolated"]].any(axis=None)
    assert found.errors.equals(zoo.hedge(idata, chosen, settle=market, **options).errors)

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


def test_an_option_without_a_later_quote_is_closed_on_that_date_s_smile():
    """The example lists new strikes on every date. Its true prices are the reference."""
    market = zoo.example("simulated").select(end="2021-03")
    truth = {name: market.truth[name] for name in SHARP}
    found = zoo.hedge(known(market, truth), market, [1], every_date=True, draws=1)
    assert found.errors.loc[1, "interpolated"] > 0.95 * found.errors.loc[1, "hedges"] > 500
    held = market.quotes[market.quotes["date"] < market.prices.index[-1]]
    end = market.prices.index[market.prices.index.get_indexer(held["date"]) + 1]
    years = (held["expiry"] - end).dt.days.to_numpy() / 365
    terms = market.prices[end].to_numpy() * np.exp(0.02 * years), held["strike"], years
    law, call = (market.truth["v"][end].to_numpy(), 2.5, 0.064, 0.5, -0.6), held["type"] == "call"
    true = pricing.heston(*terms, *law, np.exp(-0.02 * years), call)
    error = gains(held, 1, market, market).option + held["price"] - true
    in_vols = error / np.maximum(pricing.vega(*terms, 0.2), 1)
    assert abs(in_vols.mean()) < 0.001
    assert in_vols.std() < 1.5 * truth["error_scale"]


def test_quotes_as_they_were_read_are_selected_like_the_fit_s():
    market = zoo.simulate("heston", SHARP, 8, **OPTIONS)
    chosen = market.select(per_expiry=1)
    fit = Fit(known(chosen, SHARP))
    pd.testing.assert_frame_equal(continuation(fit, market)[0].quotes, chosen.quotes)
    assert len(continuation(fit, market.select(**ALL))[0].quotes) == 5 * 2 + 3 * 6


def test_a_split_between_a_fit_and_its_new_data_is_refused():
    market = zoo.simulate("heston", TRUTH, 40, random_seed=1)
    fit, halved = Fit(known(market, TRUTH, size=20)), market.prices / 2
    split = pd.concat([market.prices[:21], halved[21:]])
    for prices in (halved[20:], split[19:24], 0.8 * market.prices[20:]):
        with pytest.raises(zoo.DataError, match="looks like a split"):
            continuation(fit, zoo.read_market(prices))
    assert continuation(fit, zoo.read_market(split, splits="keep"))[0].returns.min() < -0.6


def with_a_wandering_basis(size, sd, seed):
    """Quotes at true volatilities, on forwards whose basis takes Student-t steps."""
    data, rng = zoo.simulate("heston", SHARP, size, **OPTIONS), np.random.default_rng(seed)
    walk = pd.Series(np.exp(sd * rng.standard_t(4, size).cumsum() / 2**0.5), data.prices.index)
    money = ["strike", "forward", "price"]
    quotes = data.quotes.copy()
    quotes[money] = quotes[money].mul(walk[quotes["date"]].to_numpy(), axis=0)
    return replace(data, quotes=quotes)


def test_intervals_include_the_error_of_the_previous_basis():
    data = with_a_wandering_basis(130, 0.006, 1)
    table = zoo.predict(known(data, SHARP, size=30, transition="matched"), data, draws=20)
    assert set(table["forwards"]) == {"previous"}
    shares = zoo.analysis.coverage(table)
    assert shares["predictive 50%"] == pytest.approx(0.5, abs=0.1)
    assert shares["predictive 95%"] == pytest.approx(0.95, abs=0.04)
    vols = table["implied_vol"].between(table["vol_lower95"], table["vol_upper95"])
    assert vols.mean() == pytest.approx(0.95, abs=0.04)
    known_forward = table.assign(forward=table["forward_used"])
    ends = (
        pricing.black(
            *known_forward[["forward", "strike", "maturity"]].T.to_numpy(),
            table[x],
            call=table["type"] == "call",
        )
        for x in ("vol_lower95", "vol_upper95")
    )
    assert table["price"].between(*ends).mean() < 0.8


def test_the_score_integrates_the_forward_s_error_out():
    """Under Black and Scholes it is one integral, over the shock to the forwards."""
    data, truth = with_a_wandering_basis(12, 0.004, 2), {"mu": 0.0, "theta": 0.04}
    flat = replace(data, truth={"v": 0 * data.prices + 0.04})
    law, errors = {"name": "black_scholes"}, Errors("price")
    fit = Fit(known(flat, truth | {"error_scale": 0.15}, errors, law, 11, "exact"))
    found = _scores(fit, data, 100, np.random.default_rng(0), "previous")["quote_score"]
    last, shocks = quotes_ahead(data, "previous")[-6:], np.linspace(-30, 30, 6001)[:, None]
    forward = last["forward"].to_numpy() * np.exp(last["forward_sd"].to_numpy() * shocks)
    terms = (last[name].to_numpy() for name in ("strike", "maturity"))
    prices = pricing.black(forward, *terms, 0.2, call=(last["type"] == "call").to_numpy())
    density = stats.norm.pdf(last["price"].to_numpy(), prices, 0.15).prod(axis=1)
    expected = np.log(0.01 * density @ stats.t.pdf(shocks[:, 0], 4, scale=0.5**0.5))
    assert found == pytest.approx([expected], abs=0.03)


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
    found = _scores(fit, data, 3, np.random.default_rng(0), "previous")
    v = np.array(found["variance"])
    rate = 100 * (1 if constant_rate else v)
    np.testing.assert_allclose(found["total_variance"], v + rate * (0.05**2 + 0.03**2))
