"""The polynomials that stand in for a pricer."""

import numpy as np
import pytensor.tensor as pt
import pytest

from custom_ops import ExactShare, Surrogate
from tests.calculus import jacobian
from zoo.backend import interpreted
from zoo.transport import DEGREES, Priced, Regression, table_of

DATES = np.array([0, 2, 0, 1, 1, 2, 0, 1, 2, 2, 1])
SLOPES = np.random.default_rng(0).normal(size=len(DATES))


def priced(draws):
    """A cubic in the variances and in two parameters, which three features show."""
    a, b, v = 2 + draws[:, :1], draws[:, 1:2], 0.04 + 0.01 * draws[:, 2:][:, DATES]
    values = SLOPES * (a * b**2 + 30 * v * a * b) + 1e3 * v**2 * (b - v)
    return Priced(v, np.hstack([a + b, a - b, 1e-4 * a]), values)


@pytest.fixture(scope="module")
def fitted():
    draws = np.random.default_rng(1).normal(size=(80, 5))
    regression = Regression(priced(1e-6 * draws).features)
    return [regression.fitted(priced(draws), degrees) for degrees in DEGREES]


@pytest.fixture(scope="module")
def table(fitted):
    return table_of(fitted)


def function(number):
    exact, v, features, table, weights = inputs = pt.dvectors(5)
    values = Surrogate(number)(exact, v[None], features, table)[0]
    return interpreted(inputs, [values, *pt.grad(values @ weights, [exact, v, features])])


def test_the_highest_degree_gives_a_cubic_back_and_the_others_do_not(table):
    v, features, expected = (x[0] for x in priced(np.random.default_rng(2).normal(size=(1, 5))))
    misses = [
        np.abs(function(number)([], v, features, table, SLOPES)[0] - expected).max()
        for number in range(3)
    ]
    assert misses[2] < 1e-7 < 0.01 < min(misses[:2])


@pytest.mark.parametrize(("distance", "share"), [(0.8, 0), (0.85**0.5, 0.5), (1.1, 1)])
def test_values_and_gradients_within_and_beyond_the_reach(fitted, distance, share):
    rng, call, own = np.random.default_rng(3), function(2), fitted[2]
    v, features, cubic = (x[0] for x in priced(rng.normal(size=(1, 5))))
    exact, weights = rng.normal(size=(2, 11))
    reach = np.linalg.norm(own.projection @ (features - own.centre)) / distance
    table = table_of(fitted, reach / own.reach)
    assert ExactShare(2)(features, table).eval() == pytest.approx([share])
    values, in_exact, in_v, in_features = call(exact, v, features, table, weights)
    np.testing.assert_allclose(values, cubic + share * (exact - cubic), atol=1e-7)
    np.testing.assert_allclose(in_exact, share * weights)
    of_v = jacobian(lambda x: call(exact, x, features, table, weights)[0], v)
    np.testing.assert_allclose(in_v, weights @ of_v, rtol=1e-5, atol=1e-7)
    unit = np.array([1, 1, 1e-4])
    of_features = jacobian(lambda x: call(exact, v, x * unit, table, weights)[0], features / unit)
    np.testing.assert_allclose(in_features * unit, weights @ of_features, rtol=1e-5, atol=1e-7)


def test_quotes_that_answer_the_law_alike_share_a_few_shapes():
    rng = np.random.default_rng(4)
    features, loadings = rng.normal(size=(300, 4)), rng.normal(size=(2, 50))
    a, b, c, d = features.T
    values = np.c_[a * b + c, d**2 - a] @ loadings
    noisy = values + 1e-3 * rng.normal(size=values.shape)
    noisy += 0.05 * np.outer(np.sin(9 * a), loadings[0])
    draws = Priced(np.full(values.shape, 0.04), features, noisy)
    own = Regression(1e-6 * features).fitted(draws, DEGREES[1])
    assert [len(each) for each in own.loadings] == [2, 0, 0, 0]
    found = function(0)([], draws.v[0], features[0], table_of([own]), loadings[0])[0]
    np.testing.assert_allclose(found, values[0], atol=0.05)


def test_prices_that_never_move_do_not_spoil_the_others():
    features = np.random.default_rng(5).normal(size=(200, 2))
    values = np.c_[np.sin(features / 10), np.full((200, 5), 0.25)]
    draws = Priced(np.full(values.shape, 0.04), features, values)
    table = table_of([Regression(1e-6 * features).fitted(draws, DEGREES[2])])
    found = function(0)([], draws.v[0], features[0], table, values[0])[0]
    np.testing.assert_allclose(found, values[0], atol=1e-5)


def test_without_a_table_the_exact_values_pass_through():
    exact, weights = np.arange(3.0), np.array([2.0, -1, 5])
    values, in_exact, in_v, in_features = function(0)(exact, exact, [1.0], [], weights)
    np.testing.assert_array_equal([values, in_exact], [exact, weights])
    assert not np.r_[in_v, in_features].any()


def test_two_variances_give_a_cubic_back_with_its_slopes():
    def of_pair(draws):
        one = priced(draws)
        second = 0.06 - one.v + 0.002 * draws[:, 5:][:, DATES]
        values = one.values + 1e3 * second * (one.v**2 + second * (one.features[:, :1] + one.v))
        return Priced(np.stack([one.v, second], axis=-1), one.features, values)

    draws = np.random.default_rng(3).normal(size=(120, 8))
    regression = Regression(of_pair(1e-6 * draws).features, is_pair=True)
    table = table_of([regression.fitted(of_pair(draws), DEGREES[-1])])
    v, features = pt.dmatrix(), pt.dvector()
    values = Surrogate(0)(np.empty(0), v.T, features, table)[0]
    found = interpreted([v, features], [values, *pt.grad(values @ SLOPES, [v, features])])
    v, features, expected = (x[0] for x in of_pair(np.random.default_rng(4).normal(size=(1, 8))))
    values, in_v, in_features = found(v, features)
    np.testing.assert_allclose(values, expected, atol=1e-6)
    of_v = jacobian(lambda x: found(x.reshape(-1, 2), features)[0] @ SLOPES, v.ravel(), 1e-6)
    np.testing.assert_allclose(in_v.ravel(), of_v, rtol=1e-5)
    of_features = jacobian(lambda x: found(v, x)[0] @ SLOPES, features, 1e-7)
    np.testing.assert_allclose(in_features, of_features, rtol=1e-5)
