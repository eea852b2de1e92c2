"""The functions on tensors against their NumPy twins, in value and in every derivative."""

import re
import subprocess
import sys
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from zoo import ops, pricing
from zoo.backend import interpreted

# Of shapes that broadcast to (2, 3). One strike is at the money, where the payoff has its kink.
OPTION = {"forward": 100.0, "strike": [90.0, 100.0, 112.0], "maturity": [[0.1], [0.6]]}
MARKET = {"discount": [[0.99], [0.97]]}
LAW = {"v": [0.03, 0.05, 0.02], "kappa": 2.0, "theta": 0.04, "sigma": 0.6, "rho": -0.6}
BY_ASSET = LAW | {"kappa": [[2.0], [5.0]], "sigma": [0.3, 0.6, 0.9], "rho": [[-0.6], [0.2]]}
JUMPS = {"intensity": 12.0, "jump_mean": [[-0.1], [0.03]], "jump_sd": 0.05}
VARIANCE_JUMPS = {"intensity": 1.5, "jump_mean": -0.04, "jump_sd": 0.05}
VARIANCE_JUMPS |= {"variance_jump": 0.06, "jump_slope": -0.5}
STEP = {"log_return": [-0.04, 0.0, 0.02], "v_next": 0.035, "dt": [[1 / 52], [1 / 12]], "mu": 0.08}
CALL = {"call": [False, True, False]}
CASES = {
    "black": ("black", OPTION | MARKET | {"vol": [0.15, 0.2, 0.3]}, CALL),
    "heston": ("heston", OPTION | MARKET | LAW, CALL),
    "heston by asset": ("heston", OPTION | MARKET | BY_ASSET, {"call": False}),
    "svj": ("svj", OPTION | MARKET | LAW | JUMPS, CALL),
    "bates": ("svj", OPTION | LAW | JUMPS | {"intensity": 2.0}, {"constant_rate": True}),
    "svcj": ("svcj", OPTION | MARKET | LAW | VARIANCE_JUMPS, CALL),
    "svcj by asset": ("svcj", OPTION | BY_ASSET | VARIANCE_JUMPS | {"jump_slope": [1, 0, -2]}, {}),
    "average": (
        "average_variance",
        {"maturity": [[0.1], [2.0]], "v": LAW["v"], "kappa": [3.0, 1e-4, -1.0], "theta": 0.04},
        {},
    ),
    "density": ("heston_logpdf", STEP | BY_ASSET, {}),
}


def value_and_gradient(function, arguments, weights):
    inputs = {name: pt.tensor(name, shape=np.shape(x)) for name, x in arguments.items()}
    output = function(**inputs)
    slopes = pt.grad((output * weights).sum(), list(inputs.values()))
    value, *slopes = interpreted(list(inputs.values()), [output, *slopes])(*arguments.values())
    return value, dict(zip(arguments, slopes, strict=True))


def assert_gradient(slopes, twin, arguments, weights, rtol):
    rng = np.random.default_rng(2)
    for name, x in arguments.items():
        direction = rng.uniform(0.5, 1.5, np.shape(x)) * (np.abs(x) + 0.01)
        high, low = (twin(**arguments | {name: x + h * direction}) for h in (1e-5, -1e-5))
        expected = np.sum((high - low) * weights) / 2e-5
        assert np.sum(slopes[name] * direction) == pytest.approx(expected, rel=rtol), name


@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients_are_the_twin_s(case):
    name, arguments, options = CASES[case]
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (2, 3))
    ours, twin = (partial(getattr(module, name), **options) for module in (ops, pricing))
    value, slopes = value_and_gradient(ours, arguments, weights)
    np.testing.assert_allclose(value, twin(**arguments), atol=1e-6, rtol=0)
    assert_gradient(slopes, twin, arguments, weights, 2e-4)


@pytest.mark.parametrize("jumps", [{}, JUMPS])
def test_two_factors_have_their_twin_s_values_and_gradients(jumps):
    def price(module, forward, strike, maturity, **law):
        first, second = ([law[name + suffix] for name in LAW] for suffix in ("", "_slow"))
        given = [law[name] for name in jumps] or None
        return module.two_factor(forward, strike, maturity, first, second, jumps=given, **CALL)

    slow = {
        "v_slow": [[0.01], [0.02]],
        "kappa_slow": 0.3,
        "theta_slow": 0.03,
        "sigma_slow": 0.2,
        "rho_slow": 0.1,
    }
    arguments = OPTION | LAW | slow | jumps
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (2, 3))
    value, slopes = value_and_gradient(partial(price, ops), arguments, weights)
    np.testing.assert_allclose(value, price(pricing, **arguments), atol=1e-6, rtol=0)
    assert_gradient(slopes, partial(price, pricing), arguments, weights, 2e-4)


def test_jumps_after_which_the_price_has_no_mean_give_no_price():
    law, x = LAW | VARIANCE_JUMPS, pt.dscalar()
    with pytest.raises(ValueError, match="must be under 1"):
        ops.svcj(100, 100, 0.5, **law | {"jump_slope": 20})
    graphs = [ops.svcj(100, 100, 0.5, **law | {name: x}) for name in ("jump_slope", "rho")]
    assert np.isnan(interpreted([x], graphs)(20.0)).all()


def test_the_pde_gives_heston_s_prices_and_gradients():
    def by_pde(kappa, theta, sigma, **others):
        law = {"drift": lambda v: kappa * (theta - v), "diffusion": lambda v: sigma * v**0.5}
        return ops.one_factor(**others, **law, **CALL, variances=(0.01, 0.1), refinement=1.5)

    arguments, twin = OPTION | MARKET | LAW, partial(pricing.heston, **CALL)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (2, 3))
    value, slopes = value_and_gradient(by_pde, arguments, weights)
    np.testing.assert_allclose(value, twin(**arguments), atol=1e-3)
    assert_gradient(slopes, twin, arguments, weights, 3e-3)


def test_the_pde_with_jumps_gives_svj_s_prices_and_gradients():
    def by_pde(kappa, theta, sigma, intensity, **others):
        law = {"drift": lambda v: kappa * (theta - v), "diffusion": lambda v: sigma * v**0.5}
        law |= {"jump_rate": lambda v: intensity * v}
        return ops.one_factor(**others, **law, **CALL, variances=(0.01, 0.1), refinement=1.5)

    arguments, twin = OPTION | LAW | JUMPS | {"jump_mean": -0.06}, partial(pricing.svj, **CALL)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (2, 3))
    value, slopes = value_and_gradient(by_pde, arguments, weights)
    np.testing.assert_allclose(value, twin(**arguments), atol=1e-3)
    assert_gradient(slopes, twin, arguments, weights, 3e-3)
    assert np.isnan(interpreted([], [by_pde(**arguments | {"intensity": -1.0})])()).all()


@pytest.mark.parametrize("name", ["black", "heston"])
def test_an_expired_option_is_worth_its_payoff_and_spoils_no_gradient(name):
    law = {"vol": 0.2} if name == "black" else LAW
    function = partial(getattr(ops, name), 100, pd.Series([90, 100, 112]), [0, 0, 0.5], **CALL)
    value, slopes = value_and_gradient(function, law, 1.0)
    np.testing.assert_allclose(
        value, getattr(pricing, name)(100, [90, 100, 112], [0, 0, 0.5], **law, **CALL), atol=1e-6
    )
    assert all(np.isfinite(x).all() for x in slopes.values())


def test_bad_numbers_are_refused_and_bad_tensors_give_no_price():
    with pytest.raises(ValueError, match="strike must be positive"):
        ops.heston(100, -1, 0.5, **LAW)
    with pytest.raises(ValueError, match="pass type == 'call'"):
        ops.black(100, 100, 0.5, 0.2, call="put")
    with pytest.raises(ValueError, match="call one_factor once for each"):
        ops.one_factor(100, 100, 0.5, 0.04, lambda v: 0, lambda v: v, [0.1, 0.2])
    x = pt.dscalar()
    graphs = [ops.heston(100, 100, 0.5, 0.04, 2, 0.04, 0.5, 2 * x), ops.black(100, 100, 0.5, -x)]
    graphs.append(ops.heston_logpdf(0, 0.04, 0.04, 0.02, 0, 2, 0.04, -x, 0))
    np.testing.assert_array_equal(interpreted([x], graphs)(0.6), [np.nan, np.nan, -np.inf])


def test_every_argument_outside_its_domain_gives_no_price():
    x, law = pt.dscalar(), (lambda v: 2 * (0.05 - v), lambda v: 0.5 * v**0.5)
    graphs = [
        ops.one_factor(100, 90, 0.4, 0.04, *law, -1.05 * x),
        ops.average_variance(1, -0.01 * x, 2, 0.06),
        ops.average_variance(-x, 0.04, 2, 0.06),
        ops.black(100, 90, 0.5, 0.2, discount=-x),
        ops.black(-100 * x, -90 * x, 0.5, 0.2),
        ops.black(100, 90, -x, 0),
        ops.heston(100, 90, 0, 0.04, 2, 0.04, -x, 0),
    ]
    assert np.isnan(interpreted([x], graphs)(1.0)).all()


@pytest.mark.parametrize("sizes", [(3, 5, 3), (5, 3, 5), (5, 5, 3)])
def test_lengths_that_do_not_broadcast_are_refused(sizes):
    strike, v, sigma = inputs = pt.dvectors(3)
    price = ops.heston(100, strike, 0.5, v, 4, 0.04, sigma, -0.5)
    values = [np.full(size, x) for size, x in zip(sizes, (100, 0.04, 0.5), strict=True)]
    for function in (
        interpreted(inputs, [price]),
        pytensor.function(inputs, price, "FAST_COMPILE"),
    ):
        with pytest.raises(ValueError, match=r"broadcast|dimension|shape"):
            function(*values)


def test_vectors_of_one_element_and_lists_of_tensors_broadcast():
    x, calls = pt.dscalar(), [True, False]
    single, listed = (
        ops.heston(100, k, 0.5, 0.04, 2, 0.04, x, -0.5, call=calls) for k in ([95.0], 95.0)
    )
    slopes = [pt.grad(price.sum(), x) for price in (single, listed)]
    found = interpreted([x], [*slopes, ops.black(100, 95, 0.5, [x, 0.2])])(0.4)
    assert found[0] == pytest.approx(found[1])
    np.testing.assert_allclose(found[2], pricing.black(100, 95, 0.5, [0.4, 0.2]))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: pricing.heston(100, 100, 0.5, x, 2, 0.04, 0.5, -0.5),
        lambda x: pricing.black(100, 100, 0.5, [x, 0.2]),
        lambda x: pricing.heston_logpdf(0, 0.04, 0.04, 0.02, x, 2, 0.04, 0.5, 0),
        lambda x: pricing.one_factor(100, 100, 0.5, 0.04, lambda v: x - v, lambda v: v, 0),
    ],
)
def test_a_tensor_in_zoo_pricing_is_pointed_to_zoo_ops(call):
    with pytest.raises(TypeError, match=r"is a tensor.*use zoo\.ops"):
        call(pm.LogNormal.dist())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["heston", "svj", "svcj", "density"])
def test_compiled_graphs_agree_with_interpreted_ones(case):
    name, arguments, options = CASES[case]
    inputs = {x: pt.tensor(x, shape=np.shape(value)) for x, value in arguments.items()}
    output = getattr(ops, name)(**inputs, **options)
    graphs = [output, *pt.grad((output**2).sum(), list(inputs.values()))]
    found = pytensor.function(list(inputs.values()), graphs, mode="NUMBA")(*arguments.values())
    expected = interpreted(list(inputs.values()), graphs)(*arguments.values())
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7)


ON_JAX = """
import pymc as pm, zoo
with pm.Model():
    price = zoo.ops.heston(100, 100, 0.5, pm.LogNormal("v", -3, 1), 2, 0.04, 0.5, -0.5)
    pm.Normal("quote", price, 0.1, observed=5.0)
    pm.sample(nuts_sampler="numpyro", chains=1)
"""


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("numpyro"), reason="NumPyro is not installed")
def test_a_sampler_on_jax_is_told_what_to_use():
    """In another process, since JAX would warn of every later fork in this one."""
    result = subprocess.run([sys.executable, "-c", ON_JAX], capture_output=True, text=True)
    assert re.search(r"NotImplementedError: .*NumPyro or BlackJAX\. Use zoo\.fit", result.stderr)
