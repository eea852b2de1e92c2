import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from custom_ops.kernels.paths.smoother import linear_steps, smooth
from custom_ops.transport import Smooth
from tests.calculus import jacobian
from zoo.transport._smoother_kinds import bent_reference

SIZE, BEND = 7, 3e-4


@pytest.fixture(params=[BEND, -0.03, 0.0], ids=["root", "softplus", "log"])
def problem(request):
    rng = np.random.default_rng(6)
    v = rng.uniform(0.002, 0.05, SIZE)
    observed = 10 * rng.normal(size=SIZE), rng.uniform(300, 900, SIZE), rng.uniform(-90, 90, SIZE)
    steps = (
        rng.uniform(low, high, SIZE - 1) for low, high in [(-1e-3, 3e-3), (0.9, 1), (1e-3, 4e-3)]
    )
    laws, bend = np.array([*steps, rng.uniform(0, 1e-5, SIZE - 1)]), request.param
    reference = bent_reference(v, bend).rows
    if not bend:
        laws[2:] = rng.uniform(7, 50, SIZE - 1), rng.uniform(-1, 1, SIZE - 1)
        laws[3, ::3] = 0
        observed = [x / 50 for x in observed]
    arguments = [*observed, laws, np.array([0.02, 150.0])]
    return arguments, rng.normal(size=SIZE), (reference, np.array([bend]))


def test_the_log_jacobian_is_that_of_the_map(problem):
    arguments, z, fixed = problem
    matrix = jacobian(lambda z: smooth(*arguments, z, *fixed, False)[0], z)
    assert smooth(*arguments, z, *fixed, False)[1][0] == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_the_inverse(problem):
    arguments, z, fixed = problem
    v = smooth(*arguments, z, *fixed, False)[0]
    np.testing.assert_allclose(smooth(*arguments, v, *fixed, True)[0], z, atol=1e-10)


def test_on_the_reference_it_is_the_gaussian_smoother(problem):
    (_, diagonal, lower, (_, b, c, d), first), z, (reference, shape) = problem
    before, after = reference[1, :-1], reference[1, 1:]
    a = (
        after - b * before - (c * before + d) / (2 * after)
    )  # each step's mode is the next reference
    laws = np.array([a if shape[0] else np.log(after) - b * np.log(before), b, c, d])
    offset, slope, weight = linear_steps(laws, reference, shape)
    difference = np.eye(SIZE) - np.diag(slope, -1)
    weights, means = np.r_[first[1], weight], np.r_[first[0], offset]
    precision = difference.T * weights @ difference
    precision += np.diag(diagonal) + np.diag(lower[1:], 1) + np.diag(lower[1:], -1)
    g = -difference.T @ (weights * means)  # makes the reference the mode

    def path(z):
        return smooth(g, diagonal, lower, laws, first, z, reference, shape, False)[0]

    np.testing.assert_allclose(path(0 * z), reference[1])
    root = jacobian(path, 0 * z) / reference[2][:, None]
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("outputs", [[0], [1], [0, 1]])
def test_gradient_with_random_weights(problem, outputs):
    arguments, z, fixed = problem
    inputs = [*arguments, z]

    def function(*factors):
        # In relative changes, since the inputs span six orders of magnitude.
        results = Smooth()(*(x * factor for x, factor in zip(inputs, factors, strict=True)), *fixed)
        return pt.concatenate([results[i] * (100, 1)[i] for i in outputs])

    ones, rng = [np.ones_like(x) for x in inputs], np.random.default_rng(7)
    options = {"eps": 1e-7, "abs_tol": 1e-6, "rel_tol": 1e-5, "mode": "FAST_COMPILE"}
    pytensor.gradient.verify_grad(function, ones, rng=rng, **options)


def test_an_improper_density_gives_nan(problem):
    (g, diagonal, *rest), z, fixed = problem
    assert np.isnan(smooth(g, -1e3 * diagonal, *rest, z, *fixed, False)[1][0])
