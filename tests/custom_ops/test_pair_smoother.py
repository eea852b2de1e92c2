"""The smoother of two factors, against dense linear algebra and finite differences."""

import numpy as np
import pytest

from custom_ops.kernels.paths.pair_smoother import pull_of_steps, smooth_pair, smooth_pair_adjoint
from tests.calculus import jacobian

SIZE, BENDS = 5, np.array([-0.02, -0.01])


def problem(seed, sigma=(0.8, 0.3), sharpness=300.0):
    """The evidence, laws and reference; the returns' surprises, and which of them are known."""
    rng, sigma, rho = np.random.default_rng(seed), np.array(sigma), np.array([-0.8, -0.3])
    reference = np.c_[rng.uniform(0.005, 0.02, (SIZE, 2)), rng.integers(2, size=SIZE)]
    surprise, shown = rng.normal(0, 0.01, (SIZE - 1, 1)), np.array([[1.0], [0], [0.7], [1]])
    pairs = [[1e-3, 1e-4], [0.95, 0.99], [0.0038, 0.004], [2e-6, 2e-7], rho * sigma * surprise]
    pairs += [1 / sigma**2, rho / sigma, 1 - shown * rho**2]
    laws = np.hstack([*(np.broadcast_to(x, (SIZE - 1, 2)) for x in pairs), shown])
    roots = sharpness * rng.normal(size=(SIZE, 2, 2))
    diagonal = roots @ roots.mT + sharpness**2 * np.eye(2)
    diagonal += np.eye(2) / (2 * reference[:, :2, None] ** 2)
    lower = 0.1 * sharpness**2 * rng.normal(size=(SIZE, 4))
    evidence = np.c_[sharpness * rng.normal(size=(SIZE, 2)), diagonal.reshape(-1, 4), lower]
    return evidence, laws, reference


def dense_precision(evidence, laws, reference):
    """Of the evidence, and of the steps as a return conditions them."""
    precision = np.zeros((SIZE, 2, SIZE, 2))
    for t in range(SIZE):
        precision[t, :, t] = evidence[t, 2:6].reshape(2, 2)
    for t in range(1, SIZE):
        precision[t, :, t - 1] = evidence[t, 6:].reshape(2, 2)
        precision[t - 1, :, t] = precision[t, :, t - 1].T
    precision = precision.reshape(2 * SIZE, -1)
    for t, law in enumerate(laws):
        a, b, c, d, kick, tightness, lean, _ = law[:16].reshape(8, 2)

        def mean(v, a=a, b=b, c=c, d=d, kick=kick):
            return a + b * v + kick * (c * v + d) / np.sum(c * v + d)

        u, rows = c * reference[t, :2] + d, np.zeros((2, 2 * SIZE))
        with_return = lean / tightness * u
        covariance = np.diag(u / tightness) - law[16] * np.outer(with_return, with_return) / u.sum()
        rows[:, 2 * t : 2 * t + 4] = np.c_[-jacobian(mean, reference[t, :2], 1e-7), np.eye(2)]
        precision += rows.T @ np.linalg.solve(covariance, rows)
    return precision


def test_a_centred_smoother_has_the_reference_and_the_dense_covariance():
    evidence, laws, reference = problem(1)
    # A path that its steps expect, so that their changing precision moves nothing.
    for t, law in enumerate(laws):
        _, b, c, d, kick = law[:10].reshape(5, 2)
        u = c * reference[t, :2] + d
        laws[t, :2] = reference[t + 1, :2] - b * reference[t, :2] - kick * u / u.sum()
    evidence[:, :2] = -pull_of_steps(laws, reference)

    def path(z):
        return smooth_pair(evidence, laws, z.reshape(-1, 2), reference, BENDS, False)[0].ravel()

    np.testing.assert_allclose(path(np.zeros(2 * SIZE)), reference[:, :2].ravel(), rtol=1e-9)
    root = jacobian(path, np.zeros(2 * SIZE), 1e-5)
    expected = np.linalg.inv(dense_precision(evidence, laws, reference))
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-6 * expected.max())


def test_any_reference_can_be_centred():
    evidence, laws, reference = problem(2)
    evidence[:, :2] = -pull_of_steps(laws, reference)
    v = smooth_pair(evidence, laws, np.zeros((SIZE, 2)), reference, BENDS, False)[0]
    np.testing.assert_allclose(v, reference[:, :2], rtol=1e-9)


@pytest.mark.parametrize("sharpness", [30.0, 1000.0])
def test_the_inverse_and_the_jacobian(sharpness):
    evidence, laws, reference = problem(3, sharpness=sharpness)
    z = 2 * np.random.default_rng(4).normal(size=(SIZE, 2))

    def smooth(given, inverse=False):
        return smooth_pair(evidence, laws, given.reshape(-1, 2), reference, BENDS, inverse)

    v, log_jacobian, _ = smooth(z)
    np.testing.assert_allclose(smooth(v, inverse=True)[0], z, atol=1e-7)
    slopes = jacobian(lambda x: smooth(x)[0].ravel(), z.ravel(), 1e-5)
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)


@pytest.mark.parametrize("sharpness", [30.0, 1000.0])
def test_the_adjoint(sharpness):
    evidence, laws, reference = problem(5, sharpness=sharpness)
    rng = np.random.default_rng(6)
    inputs, v_bar = [evidence, laws, rng.normal(size=(SIZE, 2))], 300 * rng.normal(size=(SIZE, 2))
    v, _, messages = smooth_pair(*inputs, reference, BENDS, False)
    bars = smooth_pair_adjoint(*inputs, reference, BENDS, v, messages, v_bar, np.array([0.7]))
    for i, (given, bar) in enumerate(zip(inputs, bars, strict=True)):
        unit = np.abs(given).max(axis=0)

        def total(x, i=i, given=given, unit=unit):
            moved = [*inputs[:i], given + unit * x.reshape(given.shape), *inputs[i + 1 :]]
            v, log_jacobian, _ = smooth_pair(*moved, reference, BENDS, False)
            return np.sum(v * v_bar) + 0.7 * log_jacobian[0]

        expected = jacobian(total, np.zeros(given.size), 1e-6)
        np.testing.assert_allclose((bar * unit).ravel(), expected, rtol=1e-5, atol=1e-6)
