"""Other samplers' draws, and users' own models, in the zoo's tools."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import zoo
from tests.blocks import written
from tests.markets import small_market
from zoo import blocks, ops

QUIET = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")


def bare(idata):
    """As `pm.sample` would return it."""
    groups = ("posterior", "sample_stats", "observed_data", "constant_data")
    return xr.DataTree.from_dict({name: idata[name].to_dataset() for name in groups})


def test_attached_draws_are_the_fit_again(true_fit):
    sampled = bare(true_fit)
    with pytest.raises(ValueError, match=r"through zoo\.attach"):
        zoo.forecast(sampled)
    idata = zoo.attach(sampled, zoo.heston(small_market(vix=True)))
    assert not sampled.attrs
    assert zoo.diagnose(idata).cautions == zoo.diagnose(true_fit).cautions
    assert set(idata.children) == set(true_fit.children)
    assert idata.attrs["svzoo_model"] == true_fit.attrs["svzoo_model"]
    for group in ("posterior", "log_likelihood", "log_prior"):
        xr.testing.assert_allclose(
            idata[group].to_dataset(), true_fit[group].to_dataset(), atol=1e-6
        )
    ours, theirs = map(zoo.marginal_likelihood, (idata, true_fit))
    assert abs(ours.log_ml - theirs.log_ml) < 4 * np.hypot(ours.se, theirs.se)


@pytest.mark.parametrize(
    ("build", "fault"),
    [
        (lambda data: zoo.svj(data), "no draws of jump_sd"),
        (lambda data: zoo.heston(data, {"rho": 0}), "draws of rho, which the model fixes"),
        (lambda data: zoo.heston(data, dt=0.01), "sampled with another dt"),
        (lambda _: zoo.heston(small_market(vix=True, size=12)), "sampled with another"),
    ],
)
def test_draws_of_another_model_are_refused(fitted, build, fault):
    with pytest.raises(ValueError, match=fault):
        zoo.attach(bare(fitted), build(small_market(vix=True)))


@pytest.mark.slow
def test_draws_made_under_another_prior_get_a_caution(fitted):
    other = zoo.heston(small_market(vix=True), {"mu": zoo.Prior("Normal", mu=0.3, sigma=0.2)})
    with pytest.warns(zoo.FitWarning, match="draws of mu do not look like"):
        zoo.attach(bare(fitted), other)


def test_arviz_plots_the_parameters(fitted):
    few = zoo.parameters(fitted)
    assert list(few["posterior"].data_vars) == list(zoo.summary(fitted).index)
    assert set(az.plot_trace(few).viz["plot"].data_vars) == set(few["posterior"].data_vars)


@pytest.mark.slow
def test_a_hand_written_heston_serves_every_tool_as_the_zoo_s_does(tmp_path):
    market = zoo.example("simulated").select(end="2021-03-15")
    data = market.select(end="2021-02")
    model = written.heston(data)
    zoo.save(zoo.attach(pm.sample(model=model, chains=2, **QUIET), model), tmp_path / "own.nc")
    own, built_in = zoo.load(tmp_path / "own.nc"), zoo.fit(zoo.heston(data, errors="vega"), **QUIET)
    assert_same_posterior(own, built_in)

    table = zoo.compare({"own": own, "built in": built_in})
    assert abs(table["log_bf"].iloc[1]) < 4 * table["log_bf_se"].iloc[1] < 1
    value = zoo.summary(built_in).loc["rho", "mean"]
    ratios = [zoo.savage_dickey(x, "rho", value).log_bf for x in (own, built_in)]
    assert ratios[0] == pytest.approx(ratios[1], abs=0.2)
    with pytest.raises(ValueError, match="tied to that of another"):
        zoo.savage_dickey(own, "kappa", 3)
    tools = [
        lambda x: zoo.predict(x, market, draws=30)["model_price"].sum(),
        lambda x: zoo.forecast(x, 5).table["variance"],
        lambda x: zoo.analysis.smile(x, "2021-02-01", with_error=True)["upper"],
        lambda x: zoo.analysis.residuals(x).std(),
    ]
    for tool in tools:
        np.testing.assert_allclose(tool(own), tool(built_in), rtol=0.04, atol=1e-3)
    assert all(plot(own).axes for plot in (zoo.plots.volatility, zoo.plots.pricing_errors))


def assert_same_posterior(own, built_in):
    expected = zoo.summary(built_in)
    found = zoo.summary(own).loc[expected.index]
    error = np.hypot(*(x["sd"] / np.sqrt(x["ess_bulk"]) for x in (found, expected)))
    print(found, expected, sep="\n")
    assert ((found["q50"] - expected["q50"]).abs() < 5 * error).all()
    np.testing.assert_allclose(*(x["q95"] - x["q05"] for x in (found, expected)), rtol=0.2)


@pytest.mark.slow
def test_a_hand_written_heston_on_the_options_of_2018(market_dir):
    market = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz")
    data, later = market.select("2018", "2018"), market.select("2018-12", "2019-01-10")
    model = written.heston(data)
    own = zoo.attach(pm.sample(model=model, **QUIET), model)
    found = zoo.diagnose(own)
    cost = own["sample_stats"]["n_steps"].sum().item() / found.ess
    print(found, cost)
    assert found.converged
    assert cost < 100
    # The long tail of theta takes many draws to measure.
    built_in = zoo.fit(zoo.heston(data, errors="vega"), 4000, **QUIET)
    assert_same_posterior(own, built_in)
    ratios = [zoo.hedge(x, later, settle=market, draws=30).ratios["ratio"] for x in (own, built_in)]
    np.testing.assert_allclose(*ratios, atol=0.01)


@pytest.mark.slow
def test_each_asset_of_a_hierarchy_gives_a_fit_of_its_own(tmp_path):
    law = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "rho": -0.5, "lam": 0, "error_scale": 0.003}
    sigmas = {"a": 0.3, "b": 0.6}
    markets = {
        name: zoo.simulate("heston", law | {"sigma": x}, 20 + 5 * i, days=[30], random_seed=i)
        for i, (name, x) in enumerate(sigmas.items())
    }
    assets = {}
    with pm.Model() as model:
        centre = pm.Normal("centre", -1, 1)
        for name, data in markets.items():
            with pm.Model(name=name) as assets[name]:
                sigma = pm.LogNormal("sigma", centre, 0.5)
                v = blocks.variance_path(
                    data, lambda v: 5 * (0.04 - v), lambda v, s=sigma: s * v**0.5
                )
                blocks.returns(v, 0.05, -0.5)
                terms = blocks.contracts(data, v)
                # The second asset's prices are not a plain call of the pricer.
                price = ops.heston(**terms, kappa=5, theta=0.04, sigma=sigma, rho=-0.5)
                blocks.quotes(data, price * (1.001 if name == "b" else 1), "vega")
    idata = zoo.fit(model, chains=2, **QUIET)
    assert zoo.diagnose(idata).converged
    assert zoo.marginal_likelihood(idata).reliable
    fits = {name: zoo.attach(idata, asset) for name, asset in assets.items()}
    for name, fit in fits.items():
        zoo.save(fit, tmp_path / f"{name}.nc")
        row = zoo.summary(fit).loc["sigma"]
        assert abs(row["mean"] - sigmas[name]) < 3.5 * row["sd"] < 0.1
        band = zoo.analysis.volatility(zoo.load(tmp_path / f"{name}.nc"))
        np.testing.assert_allclose(band["median"], markets[name].truth["v"] ** 0.5, atol=0.008)
    assert zoo.analysis.pricing_errors(fits["a"])["error"].std() < 0.004
    assert len(zoo.forecast(fits["b"], 3).table) == 3
    with pytest.raises(ValueError, match="cannot price other options"):
        zoo.analysis.pricing_errors(fits["b"])
