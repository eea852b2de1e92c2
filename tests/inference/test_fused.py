"""The fused log-linear density against the model's own graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import zoo
from zoo.backend._evaluate import interpreted
from zoo.sampling._compile import CompiledModel, prepare
from zoo.sampling._pieces import fused

TRUTH = {"mu": 0.05, "kappa": 8, "theta": 0.04, "sigma": 3, "rho": -0.6}
PAPER = {"preset": "paper", "priors": {"rho": -0.9}}


def market(days=400, stale=True):
    prices = zoo.simulate("loglinear", TRUTH, days, random_seed=1).prices.copy()
    if stale:
        prices.iloc[20:25] = prices.iloc[20]
    return zoo.read_market(prices.drop(prices.index[40:44]))


def as_function(model, logp, v=None):
    """From a flat point to the log density, its gradient and the path."""
    values = sorted(model.value_vars, key=lambda x: x.ndim)
    v = model.replace_rvs_by_values([model["v"]])[0] if v is None else v
    gradient = pt.concatenate([x.ravel() for x in pt.grad(logp, values)])
    function, scalars = interpreted(values, [logp, gradient, v]), len(values) - 1
    return lambda point: function(*map(np.array, point[:scalars]), point[scalars:])


def random_point(model, seed):
    size = len(model.free_RVs) - 1 + len(model.coords["date"])
    return np.random.default_rng(seed).uniform(-2, 2, size)


def assert_agree(model, ours, graph):
    for seed in range(3):
        point = random_point(model, seed)
        for found, expected in zip(ours(point), graph(point), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("transition", ["lognormal", "euler"])
def test_it_has_the_density_gradient_and_path_of_the_graph(transition):
    model = zoo.loglinear(market(), transition=transition)
    ours = as_function(model, *fused(model, model))
    graph = as_function(model, model.logp([model["v"], model["returns"]]))
    assert_agree(model, ours, graph)

    pm.set_data({"log_return": 2 * model["log_return"].get_value()}, model)
    assert_agree(model, ours, graph)

    point = random_point(model, 0)
    point[-100:] = -1e5
    with np.errstate(all="ignore"):
        assert ours(point)[0] == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize(("stale", "options"), [(True, {}), (False, {}), (False, PAPER)])
def test_the_compiled_model_agrees_with_the_graph(stale, options):
    model = zoo.loglinear(market(stale=stale), **options)
    prepare(model)
    compiled = CompiledModel(model)

    def ours(point):
        return *compiled.density(point), compiled.record(point)[compiled.recorded.index("v")]

    assert_agree(model, ours, as_function(model, model.logp()))


def test_no_other_model_is_fused():
    data = market(60)
    with zoo.loglinear(data) as extended:
        pm.Potential("calm", -extended["v"].sum())
    quoted = zoo.example("simulated").select(end="2021-02")
    others = zoo.loglinear(data, returns="student_t"), zoo.loglinear(quoted), zoo.heston(data)
    assert not any(fused(model, model) for model in (extended, *others))
