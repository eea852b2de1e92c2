"""Prediction and hedging after a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import zoo
from tests.markets import known
from zoo import Errors, pricing

TRUTH = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.7, "lam": -1.0}
JUMPS = {
    "intensity": 100.0,
    "jump_mean": -0.05,
    "jump_sd": 0.03,
    "lam_intensity": 0.0,
    "lam_jump": 0.0,
}
OPTIONS = {"days": (20, 80), "deltas": (0.15, 0.5, 0.85), "random_seed": 1}


@pytest.mark.parametrize(
    ("kind", "extra"),
    [
        ("vega", {"error_scale": 0.004}),
        ("log", {"error_scale": 0.1, "error_ar": 0.9}),
    ],
)
@pytest.mark.slow
def test_intervals_cover_at_their_rates(kind, extra):
    data = zoo.simulate("heston", TRUTH | extra, 405, errors=kind, **OPTIONS)
    idata = known(data, TRUTH | extra, Errors(kind, persistent="error_ar" in extra))
    table = zoo.predict(idata, data, draws=8)
    shares = zoo.analysis.coverage(table)
    assert len(table) == 2400
    assert shares["predictive 50%"] == pytest.approx(0.5 * 79 / 81, abs=0.05)
    assert shares["predictive 95%"] == pytest.approx(0.95 * 79 / 81, abs=0.025)  # from 80 draws
    assert shares["fit 95%"] < shares["predictive 95%"]


def test_a_day_ahead_against_the_euler_step_and_without_a_look_at_it():
    truth = TRUTH | {"error_scale": 0.004}
    data = zoo.simulate("heston", truth, 8, **OPTIONS)
    idata, dates = known(data, truth), data.prices.index
    table = zoo.predict(idata, data, draws=100)
    v, dt, day = data.truth["v"].iloc[4], 1 / 252, table[table["date"] == dates[5]]
    mean = v + 5 * (0.04 - v) * dt - 0.35 * (data.returns.iloc[4] - (0.05 - v / 2) * dt)
    terms = day["forward"], day["strike"], day["maturity"]
    for column, level in {"fit_lower50": 0.25, "fit_upper95": 0.975}.items():
        ahead = stats.norm.ppf(level, mean, 0.5 * np.sqrt(0.51 * v * dt))
        expected = pricing.heston(*terms, ahead, 4, 0.05, 0.5, -0.7, call=day["type"] == "call")
        np.testing.assert_allclose(day[column], expected, rtol=0.025)

    # Change the quotes from the second new date on, and the price after it.
    quotes, later = data.quotes.copy(), data.quotes["date"] >= dates[6]
    quotes.loc[later, ["price", "implied_vol"]] *= 1.1
    prices = data.prices * np.where(dates > dates[6], 1.03, 1)
    other = zoo.predict(idata, replace(data, prices=prices, quotes=quotes), draws=100)
    same = table["date"] <= dates[6]
    pd.testing.assert_frame_equal(*(x.loc[same, "model_price":] for x in (table, other)))
    assert (table.loc[~same, "median"] != other.loc[~same, "median"]).all()


@pytest.mark.parametrize("student_t", [False, True])
def test_predictions_are_truncated_at_the_bound(student_t):
    data = zoo.simulate("heston", TRUTH | {"error_scale": 0.001}, 6, **OPTIONS)
    truth = TRUTH | {"error_scale": 3.0} | ({"error_df": 4.0} if student_t else {})
    table = zoo.predict(known(data, truth, Errors("price", student_t=student_t)), data)
    law = stats.t(4, table["model_price"], 3) if student_t else stats.norm(table["model_price"], 3)
    assert (table["lower95"] > 0).all()
    np.testing.assert_allclose(table["median"], law.isf(law.sf(0) / 2), rtol=0.08)


def listed(model, truth, size):
    """Simulated prices with the same three puts quoted exactly on every date."""
    data = zoo.simulate(model, truth, size, random_seed=2)
    dates, spot = data.prices.index.repeat(3), data.prices.to_numpy().repeat(3)
    expiry, strike = data.prices.index[-1] + pd.Timedelta(days=30), np.tile([92.0, 100, 108], size)
    tau = (expiry - dates).days.to_numpy() / 365
    jumps = [truth.get(name, 0) for name in ("intensity", "jump_mean", "jump_sd")]

    def price(spot, v, rows=slice(None)):
        forward, discount = spot * np.exp(0.02 * tau[rows]), np.exp(-0.05 * tau[rows])
        return pricing.svj(
            forward, strike[rows], tau[rows], v, 4, 0.05, 0.5, -0.7, *jumps, discount, False
        )

    table = {"date": dates, "expiry": expiry, "strike": strike, "type": "put"}
    table |= {"forward": spot * np.exp(0.02 * tau), "discount": np.exp(-0.05 * tau)}
    table["price"] = price(spot, data.truth["v"].to_numpy().repeat(3))
    return replace(zoo.read_market(data.prices, pd.DataFrame(table)), truth=data.truth), price


@pytest.mark.parametrize("model", ["heston", "svj"])
def test_the_ratio_is_the_regression_slope_over_a_short_step(model):
    truth = TRUTH | (JUMPS if model == "svj" else {})
    data, price = listed(model, truth, 12)
    law = {"name": "svj", "constant_rate": False, "pricer": "fourier"} if model == "svj" else None
    found = zoo.hedge(known(data, truth | {"error_scale": 0.002}, law=law), data, draws=2)
    spot, v, dt = data.prices.iloc[4], data.truth["v"].iloc[4], 1e-5
    x, w = np.polynomial.hermite_e.hermegauss(12)
    a, b, weight = np.tile(x, 12), np.repeat(x, 12), np.outer(w, w).ravel() / (2 * np.pi)
    move, v_next = np.sqrt(v * dt) * (-0.7 * a + np.sqrt(0.51) * b), v + 0.5 * np.sqrt(v * dt) * a
    if model == "svj":
        move, v_next = np.r_[move, -0.05 + 0.03 * x], np.r_[v_next, v + 0 * x]
        weight = np.r_[weight, 100 * v * dt * w / w.sum()]
    options = price(spot * np.exp(move)[:, None], v_next[:, None], slice(12, 15))
    slopes = np.polyfit(spot * np.exp(move), options, 1, w=np.sqrt(weight))[0]
    np.testing.assert_allclose(found.ratios["ratio"], slopes, atol=2e-4)
    assert (found.ratios["ratio"] < found.ratios["delta"]).all()

    years = (data.prices.index[9] - data.prices.index[4]).days / 365
    start, end = (data.quotes["price"].to_numpy()[3 * t : 3 * t + 3] for t in (4, 9))
    shares = data.prices.iloc[9] * np.exp(0.03 * years)
    errors = (start - slopes * spot) * np.exp(0.05 * years) - (end - slopes * shares)
    assert found.errors.loc[5, "mean"] == pytest.approx(errors.mean(), abs=2e-3)


def test_hedging_every_date_removes_most_of_the_risk():
    data, _ = listed("heston", TRUTH, 45)
    idata = known(data, TRUTH | {"error_scale": 0.002})
    errors = zoo.hedge(idata, data, every_date=True, draws=5).errors
    assert errors["hedges"].tolist() == [120, 108]
    assert (errors["rmse"] < 0.35 * errors["unhedged_rmse"]).all()
    assert (errors["lower"] < errors["upper"]).all()


def test_new_data_must_continue_the_fit():
    truth = TRUTH | {"error_scale": 0.004}
    data = zoo.simulate("heston", truth, 60, **OPTIONS)
    idata = known(data, truth)
    for new, message in [
        (data.select(start="2021-03-01"), "Include the prices in between"),
        (data.select(end="2021-01-07"), "no date after the fit's last"),
        (replace(data, prices=2 * data.prices), "other prices than the fit"),
        (zoo.read_market(data.prices), "no quotes after"),
    ]:
        with pytest.raises(zoo.DataError, match=message):
            zoo.predict(idata, new)
    with pytest.raises(zoo.DataError, match="No hedge can be closed"):
        zoo.hedge(idata, zoo.read_market(data.prices), draws=1)


def test_geweke_s_score_is_standard_normal_until_a_chain_drifts():
    z = np.random.default_rng(1).normal(size=(100, 2000))
    for t in range(1, 2000):
        z[:, t] += 0.5 * z[:, t - 1]
    z[0] += np.linspace(1, 0, 2000)
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"x": (("chain", "draw"), z)})})
    scores = zoo.analysis.geweke(idata).loc["x"]
    assert scores[0] > 3
    assert scores[1:].std() == pytest.approx(1, abs=0.2)
