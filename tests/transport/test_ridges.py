"""The coordinates that are found for a user's law."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import zoo
from tests.calculus import jacobian
from tests.markets import small_market
from tests.models.laws import KAPPA, LITERATURE, QUADRATIC, THETA, normal
from tests.models.test_volatility import SQUARE_ROOT
from zoo.backend import interpreted
from zoo.equations import Values
from zoo.transport import preparations_of

ODD = {
    "a real long-run level": zoo.Volatility(
        {"kappa": KAPPA, "theta": normal(0.02, 0.04), "sigma": KAPPA, "lam": normal(1)},
        lambda v, p: p.kappa * (p.theta - v),
        lambda v, p: p.sigma * v,
        lambda v, p: p.lam * v,
    ),
    "a positive premium": zoo.Volatility(
        {"kappa": KAPPA, "theta": THETA, "sigma": KAPPA, "lam": KAPPA},
        lambda v, p: p.kappa * (p.theta - v),
        lambda v, p: p.sigma * v,
        lambda v, p: -p.lam * v,
    ),
    "no expansion": zoo.Volatility(
        {"kappa": KAPPA, "theta": THETA, "sigma": KAPPA, "lam": normal(1)},
        lambda v, p: p.kappa * v * pm.math.tanh(pm.math.log(p.theta / v)),
        lambda v, p: p.sigma * v,
        lambda v, p: p.lam * v,
    ),
}
LAWS = {"CEV": zoo.laws.CEV, "3/2": zoo.laws.THREE_HALVES, "square root": SQUARE_ROOT}
LAWS |= {"quadratic": QUADRATIC} | LITERATURE | ODD


@pytest.mark.parametrize("name", LAWS)
def test_the_law_moves_with_no_more_coordinates_than_it_has_dimensions(name):
    model = zoo.stochastic_volatility(small_market(size=8), LAWS[name])
    law, whitening = (
        zoo.blocks.specification_of(model).dynamics,
        preparations_of(model)[0].whitening,
    )
    names = [x.parameter.name for x in whitening.free]
    point, v = pt.dvector(), pt.constant(np.geomspace(0.003, 0.3, 15))
    p = Values(**{x: point[i] for i, x in enumerate(names)})
    curves = [(law.drift(v, p) - law.premium(v, p)) / v, law.diffusion(v, p) / v]
    seen, typical = (
        interpreted([point], curves),
        np.array([x.typical or 0.1 for x in whitening.free]),
    )

    def at(moves):
        return typical * np.exp(moves)

    moves = np.random.default_rng(1).normal(0, 0.3, len(names))
    of_law = jacobian(lambda x: np.hstack(seen(at(x))), moves)
    coordinates = whitening.coordinates()
    in_coordinates = of_law @ np.linalg.inv(jacobian(lambda x: coordinates(at(x))[2], moves))
    sizes = np.abs(in_coordinates).max(axis=0)
    assert np.sum(sizes > 1e-4) == np.linalg.matrix_rank(of_law, 1e-5)


@pytest.mark.parametrize("name", ["exponential OU", "a positive premium", "CEV"])
def test_each_coordinate_s_map_has_its_inverse_and_its_slope(name):
    model = zoo.stochastic_volatility(small_market(size=8), LAWS[name])
    free, x = preparations_of(model)[0].whitening.free, pt.dscalar()
    typical = {each.parameter.name: pt.constant(1.1 * each.typical + 0.01) for each in free}
    for each in free:
        value, log_slope = each.value(x, Values(**typical), None)
        back = each.of(Values(**typical | {each.parameter.name: value}))
        at = float(interpreted([], [each.of(Values(**typical))])()[0]) + 0.02
        found = interpreted([x], [back, log_slope + 0 * x, pt.log(pt.grad(value, x))])(at)
        assert found[:2] == pytest.approx([at, float(found[2])], abs=1e-8)


AWKWARD = {
    "a premium that starts in a crisis": zoo.Volatility(
        {"kappa": KAPPA, "theta": THETA, "sigma": KAPPA, "lam": normal(1), "extra": normal(1)},
        lambda v, p: p.kappa * (p.theta - v),
        lambda v, p: p.sigma * v,
        lambda v, p: p.lam * v + p.extra * pm.math.maximum(v - 0.2, 0),
    ),
    "a linear drift with bounded priors": zoo.Volatility(
        {
            "a": zoo.Prior("Uniform", lower=-1, upper=2),
            "b": zoo.Prior("Uniform", lower=-20, upper=5),
            "sigma": KAPPA,
        },
        lambda v, p: p.a + p.b * v,
        lambda v, p: p.sigma * v,
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_law_has_a_density(name):
    model = zoo.stochastic_volatility(small_market(size=8), AWKWARD[name])
    logp, start = model.logp(), model.initial_point(0)
    (found,) = interpreted(model.value_vars, [logp])(*(start[x.name] for x in model.value_vars))
    assert np.isfinite(found)


@pytest.mark.parametrize(
    ("speed", "priors", "given"),
    [
        (lambda p: p.kappa + p.b, {"kappa": KAPPA, "b": 1.0}, {"b": -3}),
        (lambda p: 252 * (p.kappa - 0.002), {"kappa": zoo.Prior("LogNormal", mu=-6, sigma=1)}, {}),
    ],
)
def test_no_shift_divides_by_a_speed_that_can_vanish(speed, priors, given):
    law = zoo.Volatility(
        priors | {"theta": THETA, "sigma": KAPPA},
        lambda v, p: speed(p) * (p.theta - v),
        lambda v, p: p.sigma * v,
    )
    model = zoo.stochastic_volatility(small_market(size=8), law, given)
    assert zoo.blocks.specification_of(model).geometry.of("theta").shift is None
