"""The smoother of any number of factors, against dense linear algebra and finite differences."""

import numpy as np
import pytest
from scipy import linalg

from custom_ops.kernels.paths.factor_smoother import smooth_factors, smooth_factors_adjoint
from tests.calculus import jacobian

SIZE = 5

pytestmark = pytest.mark.parametrize("n", [1, 2, 3])


def problem(n, seed, sharpness=300.0):
    """g, diagonal, lower, laws and first, with their axes apart; and the reference and bends."""
    rng = np.random.default_rng(seed)
    v = rng.uniform(0.005, 0.02, (SIZE, n))
    order = np.argsort(rng.random((SIZE, n)), axis=1)
    slope = 0.95 * np.eye(n) + 0.1 * rng.normal(size=(SIZE - 1, n, n))
    roots = 0.002 * rng.normal(size=(SIZE - 1, n, n))
    covariance = roots @ roots.mT + 1e-6 * np.eye(n)
    offset = 0.002 * rng.normal(size=(SIZE - 1, n, 1))
    growth = rng.uniform(0.5, 1, offset.shape) / v[:-1, :, None]
    roots = sharpness * rng.normal(size=(SIZE, n, n))
    diagonal = roots @ roots.mT + np.eye(n) * (sharpness**2 + 1 / (2 * v[..., None] ** 2))
    lower = 0.1 * sharpness**2 * rng.normal(size=(SIZE, n, n))
    laws = np.concatenate([slope, offset, covariance, growth], axis=2)
    first = np.array([0.002 * rng.normal(size=n), rng.uniform(1e4, 1e5, n)])
    fixed = np.reshape([order, v, np.ones_like(v)], (3, -1)), -rng.uniform(0.01, 0.02, n)
    return [sharpness * rng.normal(size=(SIZE, n)), diagonal, lower, laws, first], fixed


def flattened(arguments):
    return [x.reshape(-1, x.shape[-1]) if i == 3 else x.ravel() for i, x in enumerate(arguments)]


def smooth(arguments, given, fixed, inverse=False):
    factors = tuple(range(len(fixed[1])))
    return smooth_factors(*flattened(arguments), given.ravel(), *fixed, inverse, factors)


def centre(arguments):
    """Set g so that the reference is the mode, and return the dense precision."""
    g, diagonal, lower, laws, first = arguments
    n = g.shape[1]

    def below(blocks):
        return np.pad(linalg.block_diag(*blocks), [(n, 0), (0, n)])

    difference = np.eye(g.size) - below(laws[..., :n])
    weights = linalg.block_diag(np.diag(first[1]), *np.linalg.inv(laws[..., n + 1 : -1]))
    g.flat = -difference.T @ weights @ np.r_[first[0], laws[..., n].ravel()]
    observed = linalg.block_diag(*diagonal) + below(lower[1:]) + below(lower[1:]).T
    return observed + difference.T @ weights @ difference


def test_a_centred_smoother_has_the_dense_covariance(n):
    arguments, fixed = problem(n, 1)
    # A path that its steps expect, so that their changing precision moves nothing.
    arguments[3][..., n] = 0
    expected = np.linalg.inv(centre(arguments))
    root = jacobian(lambda z: smooth(arguments, z, fixed)[0], np.zeros(n * SIZE), 1e-5)
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-6 * expected.max())


def test_any_reference_can_be_centred(n):
    arguments, fixed = problem(n, 2)
    centre(arguments)
    v = smooth(arguments, np.zeros(n * SIZE), fixed)[0]
    np.testing.assert_allclose(v, fixed[0][1], rtol=1e-9)


@pytest.mark.parametrize("sharpness", [30.0, 1000.0])
def test_the_inverse_and_the_jacobian(n, sharpness):
    arguments, fixed = problem(n, 3, sharpness)
    z = 2 * np.random.default_rng(4).normal(size=n * SIZE)
    v, log_jacobian, _ = smooth(arguments, z, fixed)
    np.testing.assert_allclose(smooth(arguments, v, fixed, inverse=True)[0], z, atol=1e-7)
    slopes = jacobian(lambda x: smooth(arguments, x, fixed)[0], z, 1e-5)
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)


@pytest.mark.parametrize("sharpness", [30.0, 1000.0])
def test_the_adjoint(n, sharpness):
    arguments, fixed = problem(n, 5, sharpness)
    rng = np.random.default_rng(6)
    inputs, v_bar = [*arguments, rng.normal(size=(SIZE, n))], 300 * rng.normal(size=n * SIZE)
    v, _, tape = smooth(arguments, inputs[-1], fixed)
    known = *flattened(arguments)[2:], *fixed, v, tape
    bars = smooth_factors_adjoint(*known, v_bar, np.array([0.7]), tuple(range(n)))
    for i, (given, bar) in enumerate(zip(inputs, bars, strict=True)):

        def total(x, i=i, given=given):
            moved = [each.copy() for each in inputs]
            moved[i] = given * (1 + x.reshape(given.shape))
            for symmetric in (moved[1], moved[3][..., n + 1 : -1]):
                symmetric[:] = (symmetric + symmetric.mT) / 2
            v, log_jacobian, _ = smooth(moved[:-1], moved[-1], fixed)
            return v @ v_bar + 0.7 * log_jacobian[0]

        expected = jacobian(total, np.zeros(given.size), 1e-6)
        np.testing.assert_allclose(bar.ravel() * given.ravel(), expected, rtol=1e-5, atol=1e-6)
