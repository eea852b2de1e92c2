import json
import math
import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import zoo
from tests.calculus import untransformed_terms
from tests.markets import small_market
from zoo import Prior, Volatility
from zoo.models._volatility import dynamics_of

WIDE = Prior("LogNormal", mu=0, sigma=1)
SQUARE_ROOT = Volatility(
    priors={
        "lam": Prior("Normal", mu=0, sigma=5),
        "theta": Prior("HalfNormal", sigma=0.05),
        "sigma": WIDE,
        "kappa": WIDE,
    },
    drift=lambda v, p: p.kappa * (p.theta - v),
    diffusion=lambda v, p: p.sigma * np.sqrt(v),
    premium=lambda v, p: p.lam * v,
)
CEV = {"mu": 0.05, "kappa": 4, "theta": 0.04, "sigma": 1.8, "gamma": 0.9, "rho": -0.6, "lam": -1.5}
EULER = {"transition": "euler", "random_seed": 1}


@pytest.mark.slow
def test_a_user_s_square_root_law_is_heston():
    data = small_market(vix=True, size=12)
    point = data.truth | {"v": data.truth["v"].to_numpy(), "vix_scale": 0.05}
    own = untransformed_terms(zoo.stochastic_volatility(data, SQUARE_ROOT, errors="vega"), point)
    built_in = untransformed_terms(zoo.heston(data, errors="vega"), point)
    for name, tolerance in {"returns": 1e-10, "vix": 1e-3, "quotes": 0.01}.items():
        np.testing.assert_allclose(own[name], built_in[name], atol=tolerance)


def test_a_law_pickles_and_its_diffusion_decides_its_path_s_coordinate():
    for law in (zoo.laws.CEV, SQUARE_ROOT):
        assert dynamics_of(pickle.loads(pickle.dumps(law)))[1].square_root_like == (
            law is SQUARE_ROOT
        )


@pytest.mark.slow
def test_simulated_steps_follow_the_law():
    data = zoo.simulate(zoo.laws.CEV, CEV | {"return_df": 5}, 3000, **EULER)
    v, dt = data.truth["v"].to_numpy(), 1 / 252
    shock = (np.diff(v) - 4 * (0.04 - v[:-1]) * dt) / (1.8 * v[:-1] ** 0.9 * dt**0.5)
    standard = (data.returns - (0.05 - v[:-1] / 2) * dt) / np.sqrt(v[:-1] * dt)
    own = (stats.norm.ppf(stats.t.cdf(standard * stats.t.std(5), 5)) + 0.6 * shock) / 0.8
    assert stats.kstest(shock, "norm").pvalue > 0.01
    assert stats.kstest(own, "norm").pvalue > 0.01
    assert data.prices.equals(
        zoo.simulate(zoo.laws.CEV, CEV | {"return_df": 5}, 3000, **EULER).prices
    )
    with pytest.raises(ValueError, match="needs a number for gamma"):
        zoo.simulate(zoo.laws.CEV, {name: x for name, x in CEV.items() if name != "gamma"})


@pytest.mark.slow
def test_recovery_from_quotes_and_a_saved_fit_that_still_prices(tmp_path):
    data = zoo.simulate(zoo.laws.CEV, CEV | {"error_scale": 0.003}, 120, random_seed=2)
    model = zoo.stochastic_volatility(data, zoo.laws.CEV, errors="vega")
    zoo.save(zoo.fit(model, random_seed=1, progressbar=False), tmp_path / "cev.nc")
    idata = zoo.load(tmp_path / "cev.nc")
    table = zoo.summary(idata)
    assert ((table["mean"] - table["truth"]).abs() < 3 * table["sd"]).all()
    assert table.loc["gamma", "sd"] < 0.1
    assert zoo.analysis.pricing_errors(idata)["error"].std() == pytest.approx(0.003, rel=0.15)
    assert zoo.diagnose(idata).measures["pricer_error"] < 1e-4


def test_a_recorded_law_is_data_that_prices_again(fitted):
    idata, described = fitted.copy(), json.loads(fitted.attrs["svzoo_model"])
    idata.attrs["svzoo_model"] = json.dumps(
        described | {"law": dynamics_of(SQUARE_ROOT)[0].record()}
    )
    own, built_in = (zoo.analysis.pricing_errors(x, draws=5)["model_vol"] for x in (idata, fitted))
    np.testing.assert_allclose(own, built_in, atol=2e-4)
    idata.attrs["svzoo_model"] = idata.attrs["svzoo_model"].replace('"sqrt"', '"__import__"')
    with pytest.raises(ValueError, match="unknown operation"):
        zoo.analysis.pricing_errors(idata)


@pytest.mark.parametrize(
    ("diffusion", "priors", "message"),
    [
        (lambda v, p: p.sgima * v, {}, "no parameter 'sgima'"),
        (lambda v, p: p.sigma * math.sqrt(v), {}, "pm.math.sqrt"),
        (lambda v, p: p.sigma if v > 1 else v, {}, "not `math` or `if`"),
        (lambda v, p: p.sigma * pm.math.floor(v), {}, "may use only"),
        (lambda v, p: p.sigma * v, {"kappa": 1}, "'kappa', which no function uses"),
        (lambda v, p: p.sigma * v, {"v": 1}, "cannot be named 'v'"),
        (lambda v, p: -p.sigma * v, {}, "must be positive"),
    ],
)
def test_mistakes_in_a_law_are_named(diffusion, priors, message):
    with pytest.raises(ValueError, match=message):
        dynamics_of(Volatility({"sigma": WIDE} | priors, lambda v, p: 0, diffusion))
