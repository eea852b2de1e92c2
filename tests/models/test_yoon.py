"""The jump model in Yoon's own parameters and priors."""

import numpy as np
import pytest
from scipy import special, stats

import zoo
from tests.calculus import untransformed_terms
from tests.markets import small_market
from zoo.models._svj import Svj

# Table 1.8, annual and decimal.
LAW = {"kappa": 6.3, "theta": 0.0154, "sigma": 0.3024, "rho": -0.53}
LAW |= {"intensity": 12.3, "jump_mean": -0.008, "jump_sd": 0.1497}
OWN = {"lam": -3.024, "m": 3.1, "mu_2": 0.1, "mu_3": -0.192}
PREMIA = zoo.pricing.Premia(eta_v=10, mu_2=0.1, mu_3=-0.192)


@pytest.mark.usefixtures("no_laplace")
def test_the_density_and_priors_are_the_dissertation_s():
    data = small_market(size=12)
    v, quotes = data.truth["v"].to_numpy(), data.quotes
    model = zoo.svj(data, preset="yoon")
    terms = untransformed_terms(model, LAW | OWN | {"error_scale": 0.3, "v": v})

    widths = {"kappa": 12.6, "theta": 0.01512, "sigma": 0.756, "rho": 0.5, "lam": 12.6}
    for name, width in (widths | {"intensity": 5, "mu_2": 0.2, "mu_3": 0.4}).items():
        assert terms[name] == pytest.approx(-np.log(width))
    assert terms["m"] == pytest.approx(stats.norm.logpdf(3.1, 3, 0.5))
    square = stats.invgamma(0.2, scale=0.2)
    expected = square.logpdf(0.1497**2) + np.log(2 * 0.1497) - square.logcdf(1)
    assert terms["jump_sd"] == pytest.approx(expected)

    n, dt, before = np.arange(20)[:, None], 1 / 252, v[:-1]
    rate = float(model["mu"].get_value())
    carry = np.log(quotes["forward"] / data.prices[quotes["date"]].to_numpy()) / quotes["maturity"]
    assert carry.to_numpy() == pytest.approx(rate)
    leverage = -0.53 / 0.3024 * (np.diff(v) - 6.3 * (0.0154 - before) * dt)
    mean = (rate + 3.1 * before) * dt + leverage - 0.008 * n
    sd = np.sqrt((1 - 0.53**2) * before * dt + n * 0.1497**2)
    joint = stats.poisson.logpmf(n, 12.3 * before * dt) + stats.norm.logpdf(data.returns, mean, sd)
    np.testing.assert_allclose(terms["returns"], special.logsumexp(joint, axis=0), atol=1e-9)

    contracts = quotes[["forward", "strike", "maturity"]].to_numpy().T
    price = zoo.pricing.svj(
        *contracts,
        data.truth["v"][quotes["date"]].to_numpy(),
        **zoo.pricing.risk_neutral(**LAW, premia=PREMIA),
        discount=quotes["discount"].to_numpy(),
        call=(quotes["type"] == "call").to_numpy(),
    )
    expected = stats.lognorm.logpdf(quotes["price"], 0.3, scale=price)
    np.testing.assert_allclose(terms["quotes"], expected, atol=1e-3)


def with_usual_premia():
    priced = zoo.pricing.risk_neutral(**LAW, premia=PREMIA)
    return LAW | {
        "lam": float(priced["kappa"]) - LAW["kappa"],
        "lam_intensity": float(np.log(priced["intensity"] / LAW["intensity"])),
        "lam_jump": float(priced["jump_mean"]) - LAW["jump_mean"],
    }


def test_any_jump_fit_gives_the_discount_factor_s_premia():
    figures = Svj(False, "fourier").derived_figures(with_usual_premia())
    assert [figures[name] for name in PREMIA._fields] == pytest.approx(PREMIA)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_table_1_8_is_recovered_and_the_fit_serves_the_tools(tmp_path):
    truth = with_usual_premia() | {"mu": 0.08, "error_scale": 0.07}
    data = zoo.simulate("svj", truth, 150, deltas=(0.3, 0.7), errors="log", random_seed=1)
    known = data.select(end=data.prices.index[-6])
    fixed = {"jump_sd": LAW["jump_sd"], "intensity": LAW["intensity"], "mu_2": OWN["mu_2"]}
    model = zoo.svj(known, fixed, preset="yoon")
    idata = zoo.fit(model, 4000, 2, 1, "metropolis", progressbar=False)
    assert zoo.diagnose(idata).converged
    assert not zoo.diagnose(idata).cautions
    table = zoo.summary(idata)
    for name, true in (LAW | PREMIA._asdict()).items():
        if name not in fixed:
            assert abs(table.loc[name, "mean"] - true) < 3.5 * table.loc[name, "sd"], name

    zoo.save(idata, tmp_path / "fit.nc")
    loaded = zoo.load(tmp_path / "fit.nc")
    assert zoo.analysis.derived(loaded)["mu_3"].equals(idata["posterior"]["mu_3"])
    assert 0.2 < zoo.analysis.daily_percent(loaded)["theta"].mean() < 0.8
    assert zoo.analysis.jumps(loaded)["probability"].between(0, 1).all()
    assert len(zoo.forecast(loaded, 5).table) == 5
    ahead = zoo.predict(loaded, data.select(), draws=20)
    assert np.log(ahead["median"] / ahead["price"]).abs().median() < 0.15
