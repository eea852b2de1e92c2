"""The kernels of the Metropolis steps, against dense linear algebra and SciPy's laws."""

import numpy as np
import pytest
from scipy import special, stats

from custom_ops.kernels.paths import draw_jumps, propose_blocks


@pytest.mark.parametrize("in_logs", [False, True])
def test_blocks_come_from_the_normal_law_given_their_neighbours(in_logs):
    rng, size = np.random.default_rng(1), 9
    model = np.array([rng.uniform(30, 40, size), rng.uniform(-14, 14, size), rng.normal(size=size)])
    precision = np.diag(model[0]) + np.diag(model[1, :-1], 1) + np.diag(model[1, :-1], -1)
    reference, v = rng.uniform(2, 2.5, (2, size))
    free, normals = np.array([1, 1, 0, 1, 0, 0, 1, 1, 1], bool), rng.normal(size=size)
    state = np.log if in_logs else np.asarray

    proposed, block, ratios = propose_blocks(model, reference, v, free, normals, in_logs)

    assert list(block) == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    assert list(proposed[~free]) == list(v[~free])
    old, new = state(v) - state(reference), state(proposed) - state(reference)
    for number in (1, 2, 3):
        own = free & (block == number)
        inner = precision[own][:, own]
        mean = np.linalg.solve(inner, model[2, own] - precision[own][:, ~own] @ old[~own])
        drawn = mean + np.linalg.solve(np.linalg.cholesky(inner).T, normals[own])
        law = stats.multivariate_normal(mean, np.linalg.inv(inner))
        jacobian = in_logs * np.log(proposed / v)[own].sum()
        assert new[own] == pytest.approx(drawn)
        assert ratios[number] == pytest.approx(law.logpdf(old[own]) - law.logpdf(drawn) + jacobian)


def test_a_block_with_a_negative_variance_has_no_chance():
    model, v = np.array([[1.0] * 3, [0.0] * 3, [0.0] * 3]), np.ones(3)
    free, normals = np.array([True, False, True]), np.array([-2.0, 0, 0.5])
    proposed, _, ratios = propose_blocks(model, v, v, free, normals, False)
    assert list(proposed) == [1, 1, 1.5]
    assert list(ratios) == [0, -np.inf, 0.125]


@pytest.mark.parametrize(
    ("rest", "rate", "mean", "sd"),
    [
        (0.004, 0.02, -0.04, 0.04),
        (-0.03, 0.02, -0.04, 0.04),
        (-0.2, 0.001, -0.005, 0.005),
        (0.1, 0.5, -0.03, 0.005),
        (-0.02, 30.0, 0.0, 0.002),
        (-0.03, 0.0, -0.04, 0.04),
    ],
)
def test_jumps_come_from_their_law_given_the_return(rest, rate, mean, sd):
    rng, size, variance = np.random.default_rng(1), 2000, 1e-4
    uniforms, normals = rng.random(size), rng.normal(size=size)
    series = [np.full(size, x) for x in (rest, variance, rate)]

    counts, sums = draw_jumps(*series, mean, sd, uniforms, normals)

    n = np.arange(400)
    likelihood = stats.norm(n * mean, np.sqrt(variance + n * sd**2)).logpdf(rest)
    chances = special.softmax(stats.poisson(rate).logpmf(n) + likelihood)
    assert list(counts) == list(np.searchsorted(chances.cumsum(), uniforms))
    some = counts > 0
    precision = 1 / variance + 1 / (counts[some] * sd**2)
    centre = (rest / variance + mean / sd**2) / precision
    assert sums[some] == pytest.approx(centre + normals[some] / np.sqrt(precision))
    assert not sums[~some].any()
