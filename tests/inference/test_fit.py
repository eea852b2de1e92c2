import json
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import zoo
from tests import oracles
from tests.markets import small_market

TRUE = {"mu": 0.06, "kappa": 4.0, "theta": 0.04, "sigma": 0.5, "rho": -0.6}


@pytest.fixture(scope="module")
def model():
    return zoo.heston(small_market(vix=True))


@pytest.mark.slow
def test_known_parameters_and_path_are_recovered():
    data = zoo.example("simulated")
    idata = zoo.fit(zoo.heston(data, errors="vega"), draws=600, random_seed=1, progressbar=False)
    table = zoo.summary(idata)
    assert ((table["mean"] - table["truth"]).abs() < 3 * table["sd"]).all()
    assert (table.loc[["sigma", "rho"], "sd"] < 0.02).all()
    band, truth = zoo.analysis.volatility(idata), np.sqrt(data.truth["v"])
    assert 0.8 < truth.between(band["lower"], band["upper"]).mean() < 0.97


@pytest.mark.slow
def test_with_every_parameter_fixed_the_path_matches_a_grid_smoother():
    data, fixed = small_market(quotes=False, size=12), TRUE | {"sigma": 1.2, "rho": -0.8}
    grid, weights = oracles.heston_grid_smoother(data.returns, 1 / 252, fixed)
    with pytest.warns(zoo.FitWarning, match="conditioned on a positive variance"):
        idata = zoo.fit(zoo.heston(data, fixed, "euler"), 5000, random_seed=2, progressbar=False)
    drawn = idata["posterior"]["v"].to_numpy().reshape(-1, 12)
    for moment in (np.log, np.square):
        gap = (moment(drawn).mean(axis=0) - weights @ moment(grid)) / moment(drawn).std(axis=0)
        assert np.abs(gap).max() < 0.04
    spread = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    np.testing.assert_allclose(drawn.std(axis=0), spread, rtol=0.04)
    assert zoo.diagnose(idata).converged
    assert zoo.summary(idata)["mean"].to_dict() == fixed


def test_a_short_panel_s_truth_is_recovered(fitted):
    table = zoo.summary(fitted).dropna(subset="truth")
    assert ((table["mean"] - table["truth"]).abs() < 3 * table["sd"]).all()
    assert table.loc["rho", "sd"] < 0.1
    # Its errors are independent, so the noise should take them.
    assert zoo.analysis.pricing_errors(fitted)["residual"].std() == pytest.approx(0.005, rel=0.3)


@pytest.mark.parametrize(("stand_in", "error"), [(False, 1e-4), (True, 0.03)])
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_pointwise_log_likelihood(stand_in, error):
    """With surrogate prices, a draw's worst quote is usually 0.002 out, and seldom over 0.02."""
    model = zoo.heston(small_market(vix=True), errors="vega")
    fitted = zoo.fit(model, 20, 3, 1, progressbar=False, stand_in=stand_in, retry=False)
    assert ("stand_in_shift" in zoo.diagnose(fitted).measures) == stand_in
    data, draw = small_market(vix=True), fitted["posterior"].to_dataset().isel(chain=2, draw=17)
    p = {name: float(draw[name]) for name in draw if name != "v"}
    price = oracles.heston_prices(data.quotes, draw["v"].to_series(), p)
    expected = oracles.quote_logp(data.quotes, price, zoo.Errors(), p)
    np.testing.assert_allclose(fitted["log_likelihood"]["quotes"][2, 17], expected, atol=error)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_reads_a_fit(fitted):
    assert az.summary(fitted, var_names=["rho"], round_to=6)["mean"].item() == pytest.approx(
        zoo.summary(fitted).loc["rho", "mean"], abs=1e-5
    )
    assert 5 < az.loo(fitted).p < 40


def test_the_prior_group_has_the_priors_and_serves_arviz(fitted):
    kappa, lam, kappa_q = (fitted["prior"][x][0].to_numpy() for x in ("kappa", "lam", "kappa_q"))
    assert stats.kstest(np.log(kappa), stats.norm(1.4, 1).cdf).pvalue > 0.01
    np.testing.assert_allclose(kappa_q, kappa + lam)
    shown = az.plot_prior_posterior(zoo.parameters(fitted), var_names=["kappa", "rho"])
    assert list(shown.viz["plot"].data_vars) == ["kappa", "rho"]


def test_a_posterior_far_out_in_its_prior_gets_a_caution(fitted):
    model = zoo.black_scholes(
        small_market(quotes=False), {"theta": zoo.Prior("LogNormal", mu=-6, sigma=0.3)}
    )
    with pytest.warns(
        zoo.FitWarning, match=r"far out in the prior: theta is 0\.0\d+ \(prior 0\.001"
    ):
        zoo.fit(model, random_seed=1, progressbar=False)
    assert "far out" not in str(zoo.diagnose(fitted))


def test_the_seed_decides_the_draws_whatever_the_cores(model, fitted, capsys):
    again = zoo.fit(model, random_seed=1, cores=1)
    assert again["posterior"].to_dataset().equals(fitted["posterior"].to_dataset())
    assert json.loads(again.attrs["svzoo_settings"])["random_seed"] == 1
    assert "Converged" in capsys.readouterr().err


def test_a_short_run_warns_and_says_what_to_try(model):
    with pytest.warns(zoo.FitWarning, match=r"(?s)NOT converged.*too few independent.*Try draws="):
        idata = zoo.fit(model, draws=20, chains=1, random_seed=3, progressbar=False)
    assert not zoo.diagnose(idata).converged


@pytest.mark.slow
@pytest.mark.parametrize("transition", ["euler", "matched"])
def test_long_steps_get_a_caution(transition):
    data = small_market(quotes=False, size=252).select(every="ME")
    with pytest.warns(zoo.FitWarning, match=f"{transition.capitalize()} steps that long"):
        zoo.fit(zoo.heston(data, TRUE | {"kappa": 8}, transition), random_seed=4, progressbar=False)


@pytest.mark.slow
def test_a_parameter_fixed_by_do_is_recorded_and_replaced_data_are_not():
    data = small_market(quotes=False)
    model = zoo.heston(data, {name: TRUE[name] for name in ("kappa", "theta", "sigma", "rho")})
    idata = zoo.fit(pm.do(model, {"mu": 0.5}), random_seed=5, progressbar=False)
    assert zoo.summary(idata).loc["mu", ["mean", "sd"]].tolist() == [0.5, 0]
    other = pm.do(model, {"mu": 0.5})
    pm.set_data({"log_return": replace(data, prices=data.prices**1.01).returns}, model=other)
    with pytest.warns(zoo.FitWarning, match="data were replaced"):
        idata = zoo.fit(other, random_seed=5, progressbar=False)
    with pytest.raises(ValueError, match=r"result of zoo\.fit"):
        zoo.plots.volatility(idata)


class Hierarchical:
    """A prior in the manner of pymc-extras."""

    def create_variable(self, name):
        return pm.LogNormal(name, pm.Normal(f"{name}_centre", -3, 1), 0.3)


@pytest.mark.slow
def test_any_object_with_create_variable_is_a_prior():
    priors = TRUE | {"theta": Hierarchical()}
    idata = zoo.fit(
        zoo.heston(small_market(quotes=False), priors), random_seed=6, progressbar=False
    )
    table, precision = zoo.summary(idata), 1 + 1 / 0.09
    expected = (-3 + float(np.log(idata["posterior"]["theta"]).mean()) / 0.09) / precision
    assert table.loc["theta_centre", "mean"] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    "arguments",
    [
        {"draws": 0},
        {"chains": 1.5},
        {"sampler": "gibbs"},
        {"target_accept": 1},
        {"random_seed": -1},
    ],
)
def test_bad_settings_are_named(model, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        zoo.fit(model, **arguments)
