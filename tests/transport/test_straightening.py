"""Coordinates learnt from draws, against laws whose straight form is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from tests.calculus import jacobian
from zoo.sampling._nuts import StraightView
from zoo.transport import Straightening, slopes_on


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


def test_slow_chains_give_no_slopes_that_are_not_there():
    noise = np.random.default_rng(2).normal(size=(4000, 501))
    slow = signal.lfilter([0.2], [1, -0.98], noise, axis=0)
    slow[:, 1] = 0.7 * slow[:, 0] + noise[:, 1]
    slopes = slopes_on(slow[:, :1], slow[:, 1:])[0]
    assert slopes[0] == pytest.approx(0.7, abs=0.05)
    assert np.count_nonzero(slopes[1:]) <= 5


def test_a_point_s_other_elements_follow_its_scalars(normals):
    view = StraightView(SimpleNamespace(scalars=1), bent(normals)[:, :2])
    starts = np.array([view.start(i) for i in range(len(normals))])
    assert (np.std(starts - normals[:, :2], axis=0) < 0.15).all()

    def bowl(point):
        return -point @ point / 2, -point

    position, density = np.array([0.8, -0.4]), view.density(bowl)
    point, log_jacobian = view.point(position)
    slopes = jacobian(lambda x: view.point(x)[0], position)
    assert log_jacobian == pytest.approx(np.log(np.linalg.det(slopes)), abs=1e-6)
    assert density(position)[0] == pytest.approx(bowl(point)[0] + log_jacobian)
    numerical = jacobian(lambda x: np.array([density(x)[0]]), position)[0]
    np.testing.assert_allclose(density(position)[1], numerical, rtol=1e-6)
