"""A study's folder knows a changed or hand-written model by the graph of its density.

So these graphs must stay those of the release c73ac80, or its folders need a migration.
"""

from functools import partial
from hashlib import sha256
from pathlib import Path

import pymc as pm
import pytest

import zoo
from zoo.results import Fit
from zoo.studies._identity import _whole, model_hash


def changed(build, data):
    with build(data) as model:
        pm.Potential("belief", -(model["mu"] ** 2))
    return model


def written(pricer, errors, data):
    with pm.Model() as model:
        kappa, sigma = pm.LogNormal("kappa", 1.4, 1), pm.LogNormal("sigma", -0.7, 1)
        v = zoo.blocks.variance_path(data, lambda v: kappa * (0.04 - v), lambda v: sigma * v**0.5)
        zoo.blocks.returns(v, mu=0.05, rho=-0.5)
        price = pricer(**zoo.blocks.contracts(data, v), kappa=kappa, sigma=sigma)
        zoo.blocks.quotes(data, price, errors)
    return model


def one_factor(kappa, sigma, **terms):
    return zoo.ops.one_factor(
        **terms, drift=lambda v: kappa * (0.04 - v), diffusion=lambda v: sigma * v, rho=-0.5
    )


HESTON = {"theta": 0.04, "rho": -0.5}
JUMPS = HESTON | {"intensity": 1.0, "jump_mean": -0.02, "jump_sd": 0.04}
CO_JUMPS = JUMPS | {"variance_jump": 0.02, "jump_slope": -0.3}
PANEL = zoo.Errors("log", student_t=True, covariance="diagonal", persistent=True)

models = {
    name: partial(changed, partial(getattr(zoo, name), errors="vega"))
    for name in ("heston", "svj", "svcj", "two_factor", "loglinear", "black_scholes")
} | {
    "cev": partial(
        changed, lambda data: zoo.stochastic_volatility(data, zoo.laws.CEV, errors="vega")
    ),
    "written heston": partial(written, partial(zoo.ops.heston, **HESTON), "vega"),
    "written svj": partial(written, partial(zoo.ops.svj, **JUMPS), PANEL),
    "written svcj": partial(written, partial(zoo.ops.svcj, **CO_JUMPS), "price"),
    "written one_factor": partial(written, one_factor, "vega"),
}

THEN = {
    "heston": "aeddf43795bb",
    "svj": "7a99158e4cd0",
    "svcj": "e6c1ace5fd5f",
    "two_factor": "8745137e9439",
    "loglinear": "6890498340e6",
    "black_scholes": "8fd89f928aeb",
    "cev": "4420c6b59a99",
    "written heston": "94e677a8bf07",
    "written svj": "fd9efebca7e3",
    "written svcj": "1319b1f03dbb",
    "written one_factor": "d3f484cd5053",
}


def outline(model):
    """The Ops and their wiring, without the arrays, whose last digits depend on the processor."""
    nodes = [x for x in _whole(model) if isinstance(x, tuple) and isinstance(x[1], list)]
    return sha256(repr([list(model.named_vars), nodes]).encode()).hexdigest()[:12]


@pytest.fixture(scope="module")
def data():
    return Fit(zoo.load(Path(__file__).with_name("c73ac80") / "svcj.nc")).data


@pytest.mark.parametrize("name", models)
@pytest.mark.usefixtures("no_laplace")
def test_a_density_has_the_graph_by_which_old_folders_know_it(name, data):
    assert outline(models[name](data)) == THEN[name]


def test_a_model_is_known_in_any_order_of_its_bounded_parameters(data):
    def model(upper):
        priors = {
            "a": zoo.Prior("Uniform", lower=-1, upper=2),
            "b": zoo.Prior("Uniform", lower=-20, upper=upper),
            "sigma": 2.0,
        }
        law = zoo.Volatility(priors, lambda v, p: p.a + p.b * v, lambda v, p: p.sigma * v)
        return zoo.stochastic_volatility(data, law, errors="vega")

    then = "cc19d90998dd055e8908"
    assert model_hash(model(5), then) == then != model_hash(model(5))
    assert model_hash(model(4), then) != then
