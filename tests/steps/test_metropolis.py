"""`sampler="metropolis"` beside NUTS, and where NUTS cannot go."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import zoo
from tests.markets import small_market
from tests.steps.agreement import assert_agree
from zoo.backend import interpreted, rough_gradient, why_no_gradient
from zoo.steps import _base

pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")

SEEN = np.array([0.3, -0.4, 0.1, 1.2, 0.6, 1.9, 1.4, 0.9])


def metropolis(model, draws=2000, **options):
    return zoo.fit(model, draws, 2, 1, "metropolis", progressbar=False, **options)


@wrap_py([pt.lscalar, pt.dscalar], [pt.dvector])
def stepped(date, size):
    return np.where(np.arange(len(SEEN)) >= date, size, 0.0)


@pytest.fixture(scope="module")
def with_a_break():
    """A discrete variable, and a function without a gradient."""
    with pm.Model() as model:
        date, size = pm.DiscreteUniform("date", 1, 6), pm.Normal("size", 0, 2)
        pm.Normal("seen", stepped(date, size), 0.7, observed=SEEN)
    return model


def test_a_break_against_its_closed_form(with_a_break):
    after = np.arange(len(SEEN)) >= np.arange(1, 7)[:, None]
    laws = [stats.multivariate_normal(cov=0.49 * np.eye(8) + 4 * np.outer(x, x)) for x in after]
    chances = special.softmax([law.logpdf(SEEN) for law in laws])
    sizes = after @ SEEN / (after.sum(axis=1) + 0.49 / 4)

    idata = metropolis(with_a_break, 8000, cores=2)
    dates = idata["posterior"]["date"].to_numpy()
    assert np.bincount(dates.ravel())[1:] / dates.size == pytest.approx(chances, abs=0.03)
    assert float(idata["posterior"]["size"].mean()) == pytest.approx(chances @ sizes, abs=0.02)
    assert zoo.diagnose(idata).converged
    assert "bridge" not in idata


def test_a_seed_decides_the_draws_and_progress_shows(with_a_break, capsys):
    here = metropolis(with_a_break, 30, tune=45, cores=1)
    apart = zoo.fit(with_a_break, 30, 2, 1, "metropolis", tune=45, cores=2)
    assert here["posterior"].to_dataset().equals(apart["posterior"].to_dataset())
    assert "150 of 150 sweeps" in capsys.readouterr().err


UNGUARDED = """
import zoo, zoo.steps._base
from tests.markets import small_market
print("started", flush=True)
zoo.steps._base._FORKS = False
model = zoo.black_scholes(small_market(quotes=False))
here, apart = (zoo.fit(model, 20, 2, 1, "metropolis", tune=20, cores=n) for n in (1, 2))
assert here["posterior"].dataset.equals(apart["posterior"].dataset)
"""


def test_a_script_without_a_main_guard_runs_once_where_workers_are_not_forked(tmp_path):
    (script := tmp_path / "script.py").write_text(UNGUARDED)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    printed = subprocess.check_output([sys.executable, script], env=environment, timeout=600)
    assert printed.split() == [b"started"]


def test_nuts_says_what_stops_it(with_a_break):
    with pytest.raises(ValueError, match=r'discrete variables date\. .*sampler="metropolis"'):
        zoo.fit(with_a_break)
    with pytest.raises(ValueError, match=r"stepped.*has no gradient"):
        zoo.fit(pm.do(with_a_break, {"date": np.int64(3)}))


def test_an_op_that_no_gradient_reaches_is_no_obstacle():
    sign = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.sign(x))
    sign.connection_pattern = lambda node: [[False]]
    with pm.Model() as model:
        size = pm.Normal("size")
        pm.Normal("seen", size + sign(size), observed=SEEN)
    assert why_no_gradient(model) == ""


def test_differences_cross_an_op_without_a_gradient():
    @wrap_py([pt.dvector, pt.dvector, pt.dscalar], [pt.dvector])
    def opaque(v, pair, scale):
        return scale * np.sqrt(v) + pair[0] * pair[1] * v

    inputs = v, pair, scale = [pt.dvector(), pt.dvector(), pt.dscalar()]
    weights, values = np.array([1.0, -2, 0.5]), ([0.04, 0.1, 0.2], [0.3, -2.0], 1.5)
    rough = rough_gradient(weights @ opaque(v, pair, scale**2) ** 2, inputs)
    exact = pt.grad(weights @ (scale**2 * pt.sqrt(v) + pair[0] * pair[1] * v) ** 2, inputs)
    found, expected = (np.hstack(interpreted(inputs, x)(*values)) for x in (rough, exact))
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("build", [zoo.heston, zoo.svj, zoo.loglinear])
def test_a_quarter_of_taiex_quotes(build, market_dir):
    market = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz")
    model = build(market.select("2018-01", "2018-03"), errors="vega")
    found, nuts = metropolis(model, 5000), zoo.fit(model, random_seed=1, progressbar=False)
    assert zoo.diagnose(found).r_hat < 1.01
    assert zoo.diagnose(found).ess > 2000
    own, other = zoo.marginal_likelihood(found), zoo.marginal_likelihood(nuts)
    assert own.log_ml == pytest.approx(other.log_ml, abs=0.1)
    assert_agree(found, nuts)


@pytest.mark.slow
def test_chains_in_spawned_processes_keep_their_stand_in_prices(monkeypatch):
    model = zoo.heston(small_market(vix=True))
    here = metropolis(model, 200, tune=200, cores=1)
    monkeypatch.setattr(_base, "_FORKS", False)
    apart = metropolis(model, 200, tune=200, cores=2)
    assert "stand_in_shift" in zoo.diagnose(apart).measures
    np.testing.assert_allclose(apart["posterior"]["v"], here["posterior"]["v"], rtol=1e-9)


def own_heston(data, price):
    with pm.Model() as model:
        sigma, rho = pm.LogNormal("sigma", -0.7, 1), pm.Uniform("rho", -1, 1)
        v = zoo.blocks.variance_path(data, lambda v: 4 * (0.04 - v), lambda v: sigma * v**0.5)
        zoo.blocks.returns(v, 0.05, rho)
        zoo.blocks.quotes(
            data, price(zoo.blocks.contracts(data, v), sigma, rho), error_scale=0.01, errors="vega"
        )
    return model


@pytest.mark.slow
def test_a_pricer_without_derivatives_agrees_with_nuts_on_its_twin():
    data = small_market(size=12)
    forward, strike, maturity, discount = (
        data.quotes[["forward", "strike", "maturity", "discount"]].to_numpy().T
    )
    is_call = (data.quotes["type"] == "call").to_numpy()

    @wrap_py([pt.dvector, pt.dscalar, pt.dscalar], [pt.dvector])
    def in_python(v, sigma, rho):
        if not (np.all((v > 0) & (v < 4)) and 0 < sigma < 5 and abs(rho) < 0.99):
            return np.full(len(v), np.nan)
        law = 4, 0.04, sigma, rho
        return zoo.pricing.heston(forward, strike, maturity, v, *law, discount, is_call)

    def with_gradient(terms, sigma, rho):
        return zoo.ops.heston(**terms, kappa=4, theta=0.04, sigma=sigma, rho=rho)

    opaque = own_heston(data, lambda terms, sigma, rho: in_python(terms["v"], sigma, rho))
    found = metropolis(opaque, 1500, tune=400)
    nuts = zoo.fit(own_heston(data, with_gradient), random_seed=1, progressbar=False)
    assert zoo.diagnose(found).ess > 400
    own, other = zoo.marginal_likelihood(found), zoo.marginal_likelihood(nuts)
    assert own.log_ml == pytest.approx(other.log_ml, abs=0.15)
    assert_agree(found, nuts)
