"""The parameters that a model gains when they are given priors."""

import numpy as np
import pytest
from scipy import stats

import zoo
from tests import oracles
from tests.calculus import untransformed_terms
from tests.markets import small_market
from zoo import Prior, Volatility

POINT = {"mu": 0.1, "kappa": 3.0, "theta": 0.05, "sigma": 0.6, "rho": -0.5, "lam": -1.0}
POINT |= {"error_scale": 0.04, "vix_scale": 0.07, "return_df": 6.0, "lam0": 0.5, "lam1": -1.0}
POINT |= {"intensity": 20.0, "jump_mean": -0.04, "jump_sd": 0.05, "lam_jump": -0.01}
POINT |= {"lam_intensity": 0.3, "gamma": 0.7}
OWN_PATH = {"lam_sigma": 0.4, "lam_rho": -0.3}
MODELS = {
    "heston": zoo.heston,
    "svj": zoo.svj,
    "loglinear": zoo.loglinear,
    "cev": lambda data, priors, **x: zoo.stochastic_volatility(data, zoo.laws.CEV, priors, **x),
}
pytestmark = pytest.mark.usefixtures("no_laplace")


def terms(build, data, extras, changes=None, **options):
    point = POINT | extras | (changes or {}) | {"v": data.truth["v"].to_numpy()}
    return untransformed_terms(
        build(data, dict.fromkeys(extras, "free"), errors="vega", **options), point
    )


@pytest.mark.parametrize("name", MODELS)
def test_options_take_their_own_sigma_and_rho_and_the_path_keeps_its(name):
    data, build = small_market(vix=True, size=12), MODELS[name]
    priced = {"sigma": 0.6 * np.exp(0.4), "rho": np.tanh(np.arctanh(-0.5) - 0.3)}
    found, plain, moved = (
        terms(build, data, OWN_PATH),
        terms(build, data, {}),
        terms(build, data, {}, priced),
    )
    for part, expected in {"v": plain, "returns": plain, "quotes": moved, "vix": moved}.items():
        np.testing.assert_allclose(found[part], expected[part], rtol=1e-7)
    assert not np.allclose(found["quotes"], plain["quotes"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [("heston", {}), ("heston", {"returns": "student_t"}), ("svj", {}), ("loglinear", {})],
)
def test_an_equity_premium_adds_to_each_step_s_growth(name, options):
    data, options = small_market(quotes=False, size=5), options | {"transition": "euler"}
    found = terms(MODELS[name], data, {"equity_premium": 4.0}, **options)["returns"]
    for step in (0, 3):
        growth = {"mu": 0.1 + 4 * data.truth["v"].iloc[step]}
        assert found[step] == pytest.approx(
            terms(MODELS[name], data, {}, growth, **options)["returns"][step]
        )


def test_jumps_at_both_rates():
    data = small_market(vix=True, size=8)
    found = terms(zoo.svj, data, {"base_intensity": 2.0}, transition="euler")
    v, tilt, dt = data.truth["v"], np.exp(0.3), 1 / 252
    price = oracles.heston_prices(data.quotes, v, POINT, (20 * tilt, -0.05, 0.05), False, 2 * tilt)
    expected = oracles.quote_logp(data.quotes, price, zoo.Errors(), POINT)
    np.testing.assert_allclose(found["quotes"], expected, atol=1e-4)

    diffusive = oracles.heston_vix(v[data.vix.index].to_numpy(), POINT) ** 2
    added = 2 * tilt * (2 + 20 * diffusive) * (np.expm1(-0.05 + 0.05**2 / 2) + 0.05)
    expected = stats.lognorm.logpdf(data.vix, 0.07, scale=np.sqrt(diffusive + added))
    np.testing.assert_allclose(found["vix"], expected)

    now, counts = v.to_numpy()[:-1], np.arange(12)[:, None]
    rate, surprise = 2 + 20 * now, np.diff(v) - 3 * (0.05 - now) * dt
    mean = (0.1 - now / 2 - rate * np.expm1(-0.04 + 0.05**2 / 2)) * dt - 0.5 / 0.6 * surprise
    sd = np.sqrt(0.75 * now * dt + counts * 0.05**2)
    parts = stats.poisson.pmf(counts, rate * dt) * stats.norm.pdf(
        data.returns, mean - 0.04 * counts, sd
    )
    np.testing.assert_allclose(found["returns"], np.log(parts.sum(axis=0)))


def test_they_are_left_out_unless_they_are_named():
    data = small_market()
    assert not {"lam_sigma", "lam_rho", "equity_premium", "base_intensity"} & set(
        zoo.svj(data).named_vars
    )
    assert {"lam_sigma", "sigma_q", "rho_q", "base_intensity_q"} < set(
        zoo.svj(data, preset="market").named_vars
    )
    assert "lam_sigma" not in zoo.svj(small_market(quotes=False), preset="market")


def test_a_law_s_own_parameter_may_have_such_a_name():
    def build(name):
        priors = {"kappa": Prior("LogNormal"), "sigma": Prior("LogNormal"), name: Prior("Normal")}
        law = Volatility(
            priors,
            drift=lambda v, p: p.kappa * (0.04 - v),
            diffusion=lambda v, p: p.sigma * v**0.5,
            premium=lambda v, p: getattr(p, name) * v,
        )
        return lambda data, _, errors: zoo.stochastic_volatility(data, law, errors=errors)

    data = small_market(size=8)
    found = terms(build("lam_sigma"), data, {"lam_sigma": -1.0})["quotes"]
    np.testing.assert_allclose(found, terms(build("lam"), data, {})["quotes"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: zoo.heston(x, {"equity_premium": "free"}, "exact"), "another transition"),
        (lambda x: zoo.svj(x, {"base_intensity": 1}, constant_rate=True), "no parameter"),
        (lambda x: zoo.svj(x, preset="market", pricer="gbs"), "needs the Fourier pricer"),
        (lambda x: zoo.svj(x, preset="markets"), 'None or "market"'),
    ],
)
def test_what_cannot_be_combined_says_so(build, message):
    with pytest.raises(ValueError, match=message):
        build(small_market())
