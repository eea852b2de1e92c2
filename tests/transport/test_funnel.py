"""The coordinate of a long-run level, which narrows with the speed of reversion."""

import numpy as np
import pytensor.tensor as pt
import pytest

import zoo
from tests.calculus import jacobian
from zoo.backend._evaluate import interpreted
from zoo.backend._transforms import to_values

TRUTH = {"mu": 0.05, "kappa": 6.0, "theta": 0.03, "sigma": 3.0, "rho": -0.3}
SIZE = 300


@pytest.fixture(scope="module")
def model():
    data = zoo.simulate("loglinear", TRUTH, SIZE, random_seed=1)
    return zoo.loglinear(data, {name: TRUTH[name] for name in ("mu", "sigma", "rho")})


def test_the_level_s_spread_follows_that_of_an_autoregression(model):
    natural = model.replace_rvs_by_values([model["kappa"], pt.log(model["theta"])])
    call, path = interpreted(model.value_vars, natural), np.zeros(SIZE)
    for z in (-2, 0, 1.5):
        (kappa, low), (_, high) = call(z, -0.5, path), call(z, 0.5, path)
        precision = 1 / 1.5**2 + (kappa**2 * SIZE / 252 + 2 * kappa) / TRUTH["sigma"] ** 2
        assert high - low == pytest.approx(precision**-0.5, rel=0.2)


def test_the_jacobian_and_the_inverse(model):
    natural = model.replace_rvs_by_values(model.free_RVs)
    call = interpreted(model.value_vars, [*natural, model.logp() - model.logp(jacobian=False)])
    x = np.r_[-1.5, 0.8, np.random.default_rng(1).normal(size=SIZE)]
    *values, log_jacobian = call(*x[:2], x[2:])
    matrix = jacobian(lambda x: np.hstack(call(*x[:2], x[2:])[:-1]), x)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)
    np.testing.assert_allclose(np.hstack(to_values(model, model.free_RVs)(*values)), x, atol=1e-8)
