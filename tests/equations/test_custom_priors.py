"""Priors and observations that PyMC builds at run time: truncated, and in another process."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from tests.calculus import untransformed_terms
from tests.markets import small_market
from zoo import Prior
from zoo.backend._evaluate import interpreted
from zoo.backend._pickling import dumps
from zoo.sampling._compile import prior_draws_of

DATA = small_market(quotes=False, size=8)
POINT = {"mu": 0.1, "kappa": 6.0, "theta": 0.05, "sigma": 0.6, "rho": -0.3, "v": np.full(8, 0.04)}
SQUARED = Prior("InverseGamma", alpha=3, beta=0.005, squared=True)


@pytest.mark.usefixtures("no_laplace")
def test_yang_s_prior_under_the_feller_condition_is_normalised():
    terms = untransformed_terms(zoo.heston(DATA, preset="yang", feller=True), POINT)
    square = stats.invgamma(2.5, scale=0.1 * 2.52**2)
    assert np.exp(terms["sigma"]) == pytest.approx(1.2 * square.pdf(0.36) / square.cdf(0.6))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_yang_s_prior_under_the_feller_condition_samples():
    model = zoo.heston(small_market(quotes=False, size=60), preset="yang", feller=True)
    idata = zoo.fit(model, random_seed=1, progressbar=False)
    assert zoo.analysis.derived(idata)["feller_ratio"].min() > 1
    assert zoo.diagnose(idata).r_hat < 1.02
    kappa, theta, sigma = pm.draw(
        [model[x] for x in ("kappa", "theta", "sigma")], 20, random_seed=1
    )
    assert (2 * kappa * theta > sigma**2).all()


def test_a_prior_that_cannot_be_truncated_is_named():
    with pytest.raises(ValueError, match=r"prior of rho has to be truncated to \(-1.0, 1.0\)"):
        zoo.heston(DATA, {"rho": Prior("SkewNormal", alpha=-2)})


def with_own_observations():
    with zoo.black_scholes(DATA, {"theta": SQUARED}) as model:
        theta = model["theta"]
        pm.CustomDist("plain", theta, logp=lambda x, theta: -((x - theta) ** 2), observed=0.1)
        pm.CustomDist(
            "symbolic",
            theta,
            dist=lambda theta, size: pm.Normal.dist(theta, size=size),
            logp=lambda x, theta: -pt.abs(x - theta),
            observed=0.2,
        )
    return model


@pytest.mark.usefixtures("no_laplace")
def test_densities_reach_a_new_process():
    # Any pickler carries the zoo's own, and that of the tasks carries a user's too.
    pickles = [cloudpickle.dumps(zoo.heston(DATA, preset="yang", feller=True))]
    pickles.append(dumps(with_own_observations()))
    code = """if True:
        import pickle, sys
        from tests.equations.test_custom_priors import total
        print(*(total(pickle.loads(x)) for x in pickle.load(sys.stdin.buffer)))"""
    command, root = [sys.executable, "-c", code], Path(__file__).parents[2]
    found = subprocess.check_output(command, input=cloudpickle.dumps(pickles), cwd=root)
    expected = [total(cloudpickle.loads(x)) for x in pickles]
    assert list(map(float, found.split())) == pytest.approx(expected)


def total(model):
    values = {rv: pt.constant(POINT[rv.name], dtype="float64") for rv in model.free_RVs}
    values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    terms = [x.sum() for x in pm.logprob.conditional_logp(values).values()]
    return float(sum(interpreted([], terms)()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_a_spawned_worker_samples_them():
    jobs = {"own": with_own_observations(), "squared": zoo.black_scholes(DATA, {"theta": SQUARED})}
    options = {"random_seed": 1, "draws": 50, "chains": 1, "progressbar": False}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = zoo.fit_many(jobs, pool, **options)
    for name, here in zoo.fit_many(jobs, **options).items():
        np.testing.assert_allclose(there[name]["posterior"]["theta"], here["posterior"]["theta"])
        assert there[name].attrs["svzoo_job"] == here.attrs["svzoo_job"]


def test_a_prior_whose_draws_overflow_counts_as_one_without_draws():
    with pm.Model() as model:
        pm.InverseGamma("vague", alpha=0.001, beta=0.1)
        pm.InverseGamma("usual", alpha=3, beta=0.1)
    assert prior_draws_of(model, 40, ["vague", "usual"]) == {}
    assert prior_draws_of(model, 40, ["usual"])["usual"].shape == (40,)
