"""The particle filter's log scores, against a filter on a grid and against the model's density."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import zoo
from tests import oracles
from tests.calculus import untransformed_terms
from tests.markets import known, small_market
from zoo import Errors
from zoo.results import model_prices
from zoo.results._record import Fit
from zoo.studies._window import _scores

TRUTH = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
SEEN = {"lam": -1.0, "error_scale": 0.01, "vix_scale": 0.05}


def on_a_grid(data, p, v):
    """The variance before each date after the fifth, and the two scores."""
    grid, dt, rows = np.linspace(2e-4, 0.16, 800), 1 / 252, []
    weights = np.full(len(v), 1 / len(v))
    for date, r in data.returns.iloc[4:].items():
        shock = (grid[:, None] - v - 5 * (0.04 - v) * dt) / 0.5
        step = stats.norm.pdf(shock, 0, np.sqrt(v * dt)) / 0.5 * 2e-4
        step *= stats.norm.pdf(r, (0.05 - v / 2) * dt - 0.7 * shock, np.sqrt(0.51 * v * dt))
        ahead, evidence = step @ weights, np.ones(800)
        for quote in data.quotes[data.quotes["date"] == date].itertuples():
            terms = quote.forward, quote.strike, quote.maturity
            price = zoo.pricing.heston(*terms, grid, 4, 0.05, 0.5, -0.7, call=quote.type == "call")
            evidence *= stats.lognorm.pdf(quote.price, 0.1, scale=price)
        if date in data.vix:
            level = oracles.heston_vix(grid, p)
            evidence *= stats.lognorm.pdf(data.vix[date], 0.05, scale=level)
        rows.append([v @ weights, np.log(ahead.sum()), np.log(ahead @ evidence / ahead.sum())])
        v, weights = grid, ahead * evidence / (ahead @ evidence)
    return np.transpose(rows)


@pytest.mark.parametrize("extra", [{}, SEEN | {"error_scale": 0.1}])
def test_scores_against_a_grid(extra):
    truth = TRUTH | extra
    data = zoo.simulate("heston", truth, 15, days=[30], errors="log", random_seed=4)
    fit, v = Fit(known(data, truth, Errors("log"))), data.truth["v"].to_numpy()[4:5]
    if not extra:  # returns alone leave the last variance vague
        v = np.linspace(0.01, 0.09, 50)
        drawn = fit.idata["posterior"]["v"]
        fit.idata["posterior/v"] = 0 * drawn + xr.DataArray(v.repeat(4), dims="draw")
    found = _scores(fit, data, 50, np.random.default_rng(1), "same_day")
    variance, of_return, of_quotes = on_a_grid(data, truth, v)
    np.testing.assert_allclose(found["variance"], variance, rtol=0.01)
    np.testing.assert_allclose(found["return_score"], of_return, atol=0.03)
    np.testing.assert_allclose(found["quote_score"], of_quotes if extra else np.nan, atol=0.06)


@pytest.mark.parametrize("model", ["exact", "matched", "svj", "loglinear"])
def test_the_first_score_of_a_fall_under_other_laws(model):
    data = small_market(quotes=False, size=6)
    data = replace(data, prices=data.prices * [1, 1, 1, 1, 1, 0.97])
    r, v, dt = data.returns.iloc[4], data.truth["v"].iloc[4], 1 / 252
    if model == "exact":
        fit, grid = known(data, TRUTH, transition="exact"), np.linspace(1e-4, 0.15, 600)
        joint = np.exp(zoo.pricing.heston_logpdf(r, grid, v, dt, **TRUTH))
        expected = np.trapezoid(joint, grid)
    elif model == "matched":
        fit, grid = known(data, TRUTH, transition="matched"), np.linspace(0.005, 0.15, 200)
        steps = [oracles.matched_shock(x, *oracles.square_root_moments(v, dt, TRUTH)) for x in grid]
        variance, leverage = oracles.matched_return(np.array([v + 0 * grid, grid]), dt, TRUTH)
        law = stats.norm((0.05 - variance / 2) * dt + leverage, np.sqrt(0.51 * variance * dt))
        expected = np.trapezoid(np.exp(np.array(steps)[:, 1]) * law.pdf(r)[0], grid)
    elif model == "svj":
        jumps, n = {"intensity": 200.0, "jump_mean": -0.02, "jump_sd": 0.03}, np.arange(8)
        law = {"name": "svj", "constant_rate": False, "pricer": "fourier"}
        fit, rate = known(data, TRUTH | jumps, law=law), 200 * v * dt
        mean = (0.05 - v / 2) * dt - rate * np.expm1(-0.02 + 0.03**2 / 2) - 0.02 * n
        expected = stats.poisson.pmf(n, rate) @ stats.norm.pdf(r, mean, np.sqrt(v * dt + n * 9e-4))
    else:
        law = {"name": "loglinear", "pricer": "accurate", "preset": None, "refinement": 1}
        fit = known(data, TRUTH | {"sigma": 3.0}, law=law)
        expected = stats.norm.pdf(r, (0.05 - v / 2) * dt, np.sqrt(v * dt))
    found = _scores(Fit(fit), data, 20, np.random.default_rng(1), "previous")["return_score"]
    assert found == pytest.approx([np.log(expected)], abs=0.03)


@pytest.mark.parametrize(
    "errors",
    [
        Errors(),
        Errors("log", student_t=True, persistent=True),
        Errors("price", covariance="full", persistent=True, day_edges=()),
    ],
)
@pytest.mark.usefixtures("no_laplace")
def test_the_filter_s_density_of_quotes_is_the_model_s(errors):
    data, full = small_market(size=8), errors.covariance == "full"
    given = {"error_scale": [0.1, 0.2, 0.3] if full else 0.1}
    given |= {"error_df": 4.0} if errors.student_t else {}
    given |= {"error_ar": 0.6} if errors.persistent else {}
    given |= {"error_partial": [0.5, 0.3, -0.2]} if full else {}
    model = zoo.black_scholes(data, given | {"theta": 0.04}, errors=errors)
    expected = untransformed_terms(model, {"mu": 0.0})["quotes"]

    fit = Fit(
        known(
            data, given | {"mu": 0.0, "theta": 0.04}, errors, {"name": "black_scholes"}, 8, "exact"
        )
    )
    draws = fit.draws(1) | {"v": np.full((1, 8), 0.04)}
    centre = model_prices(fit, data.quotes, draws)[:, None]
    errors_of = fit.error_model
    state = errors_of.state_after(0, None, draws)[:, None]
    for rows in data.quotes.groupby("date").indices.values():
        # Beside another particle, which must not leak into it.
        found = errors_of.logp(rows, centre[..., rows] * [[1.1], [1]], state, draws)
        assert found[0, 1] == pytest.approx(expected[rows].sum(), rel=1e-7)
        state = errors_of.update(rows, centre[..., rows], state, draws)


def test_compared_scores_have_honest_standard_errors():
    rng, dates, ratios = np.random.default_rng(1), pd.bdate_range("2020", periods=400), []
    for _ in range(100):
        noise = np.convolve(rng.normal(size=409), np.ones(10) / 10, "valid")
        base = pd.DataFrame({"return_score": rng.normal(3, 1, 400)}, dates)
        table = zoo.compare_forecasts({"worse": base.sub(1 + noise, axis=0), "base": base})
        assert list(table.loc["returns"].index) == ["base", "worse"]
        worse = table.loc["returns", "worse"]
        ratios.append((worse["difference"] + 1) / worse["difference_se"])
    assert np.std(ratios) == pytest.approx(1.05, abs=0.2)  # errors taken as independent give 3.2

    with pytest.raises(zoo.DataError, match="a and b score different data"):
        zoo.compare_forecasts({x: base.assign(**{"return": ord(x)}) for x in "ab"})
    failed = base.assign(status="failed").where(np.arange(400)[:, None].repeat(2, 1) < 3, base)
    failed.iloc[:3, 0] = np.nan
    with pytest.warns(zoo.FitWarning, match="a failed on 3 dates"):
        assert (zoo.compare_forecasts({"a": failed, "b": base + 1})["dates"] == 397).all()
