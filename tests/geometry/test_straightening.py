"""Coordinates learnt from draws, against laws whose straight form is known."""

import numpy as np
import pytest

from tests.calculus import jacobian
from zoo.geometry import Straightening


def bent(normals):
    a, b, c = normals.T
    return np.c_[5 + 2 * a, a**2 + b, 1e-3 * (a * b + np.sinh(c))]


@pytest.fixture(scope="module")
def normals():
    return np.random.default_rng(1).normal(size=(4000, 3))


def test_the_normals_behind_a_curved_law_are_found(normals):
    found = Straightening(bent(normals))
    assert (np.std(found.drawn - normals, axis=0) < 0.25).all()
    back = [found.at(w).x for w in found.drawn[:50]]
    np.testing.assert_allclose(back, bent(normals[:50]), atol=1e-3)


def test_a_normal_law_is_left_nearly_as_it_is(normals):
    w = np.array([2.5, -2.5, 1.0])
    np.testing.assert_allclose(Straightening(normals).at(w).x, w, atol=0.15)


@pytest.mark.parametrize("w", [[0.3, -1.1, 0.8], [-9.0, 6.0, 20.0]])
def test_the_derivatives(normals, w):
    at, w = Straightening(bent(normals)).at, np.array(w)
    numerical = jacobian(lambda x: at(x).x, w)
    np.testing.assert_allclose(at(w).jacobian, numerical, rtol=1e-5, atol=1e-8)
    assert at(w).log_determinant == pytest.approx(np.log(np.linalg.det(numerical)), abs=1e-5)
    slopes = jacobian(lambda x: np.array([at(x).log_determinant]), w)[0]
    np.testing.assert_allclose(at(w).its_gradient, slopes, atol=1e-6)


def test_draws_in_two_clumps_still_give_a_map_that_is_one_to_one(normals):
    found = Straightening(np.sign(normals) + normals / 100)
    assert all((found.at(np.full(3, w)).jacobian.diagonal() > 0).all() for w in np.r_[-12:12:0.1])
