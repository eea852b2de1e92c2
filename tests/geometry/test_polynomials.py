"""The polynomials that stand in for a pricer."""

import numpy as np
import pytensor.tensor as pt
import pytest

from custom_ops import StandIn
from tests.calculus import jacobian
from zoo.backend import interpreted
from zoo.geometry.stand_in import DEGREES, Priced, Regression, table_of

DATES = np.array([0, 2, 0, 1, 1, 2, 0, 1, 2, 2, 1])
SLOPES = np.random.default_rng(0).normal(size=len(DATES))


def priced(draws):
    """A cubic in the variances and in two parameters, which three features show."""
    a, b, v = 2 + draws[:, :1], draws[:, 1:2], 0.04 + 0.01 * draws[:, 2:][:, DATES]
    values = SLOPES * (a * b**2 + 30 * v * a * b) + 1e3 * v**2 * (b - v)
    return Priced(v, np.hstack([a + b, a - b, 1e-4 * a]), values)


@pytest.fixture(scope="module")
def table():
    draws = np.random.default_rng(1).normal(size=(80, 5))
    regression = Regression(priced(1e-6 * draws).features)
    parts = [regression.fitted(priced(draws), degrees) for degrees in DEGREES]
    return table_of(parts)


def function(number):
    exact, v, features, table, weights = inputs = pt.dvectors(5)
    values = StandIn(number)(exact, v, features, table)[0]
    return interpreted(inputs, [values, *pt.grad(values @ weights, [exact, v, features])])


def test_the_highest_degree_gives_a_cubic_back_and_the_others_do_not(table):
    v, features, expected = (x[0] for x in priced(np.random.default_rng(2).normal(size=(1, 5))))
    misses = [
        np.abs(function(number)([], v, features, table, SLOPES)[0] - expected).max()
        for number in range(3)
    ]
    assert misses[2] < 1e-7 < 0.01 < min(misses[:2])


def test_gradients_with_random_weights(table):
    rng, call = np.random.default_rng(3), function(2)
    (v, features, _), weights = (x[0] for x in priced(rng.normal(size=(1, 5)))), rng.normal(size=11)
    _, _, in_v, in_features = call([], v, features, table, weights)
    of_v = jacobian(lambda x: call([], x, features, table, weights)[0], v)
    np.testing.assert_allclose(in_v, weights @ of_v, rtol=1e-5)
    unit = np.array([1, 1, 1e-4])
    of_features = jacobian(lambda x: call([], v, x * unit, table, weights)[0], features / unit)
    np.testing.assert_allclose(in_features * unit, weights @ of_features, rtol=1e-5)


def test_without_a_table_the_exact_values_pass_through():
    exact, weights = np.arange(3.0), np.array([2.0, -1, 5])
    values, in_exact, in_v, in_features = function(0)(exact, exact, [1.0], [], weights)
    np.testing.assert_array_equal([values, in_exact], [exact, weights])
    assert not np.r_[in_v, in_features].any()
