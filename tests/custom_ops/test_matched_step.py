"""The positive step with a given mean and variance."""

import numpy as np
import pytensor.tensor as pt
import pytest

from custom_ops.densities import MatchedShocks
from custom_ops.kernels.paths.matched_step import matched_shocks, matched_variances, shape_table
from tests import oracles
from tests.calculus import jacobian
from zoo.backend._evaluate import interpreted

SPREADS = [1e-12, 1e-5, 0.013, 0.2, 0.9, 3.5, 17.0, 333.0, 1e8]


@pytest.mark.parametrize("spread", SPREADS)
def test_the_draws_have_the_given_moments_and_the_density(spread):
    shock = np.arange(-9, 22, 0.05)
    weights = 0.05 * np.exp(-(shock**2) / 2) / np.sqrt(2 * np.pi)
    law = np.full_like(shock, 0.04), np.full_like(shock, spread * 0.04**2), shape_table()
    v = matched_variances(shock, *law)
    assert v.min() > 0
    assert weights @ v == pytest.approx(0.04, rel=1e-7)
    assert weights @ (v - 0.04) ** 2 == pytest.approx(spread * 0.04**2, rel=1e-7)

    found, log_slope, _ = matched_shocks(v, *law)
    np.testing.assert_allclose(found, shock, atol=1e-8)
    rise = matched_variances(shock + 1e-3, *law) - matched_variances(shock - 1e-3, *law)
    np.testing.assert_allclose(np.exp(-log_slope), rise / 2e-3, rtol=1e-5)


def test_the_table_against_solving_for_each_step():
    rng = np.random.default_rng(1)
    mean, spread = np.exp(rng.uniform(-8, 0, 20)), np.exp(rng.uniform(-6, 3, 20))
    v_next = mean * np.exp(np.minimum(spread, 1) ** 0.5 * rng.normal(size=20))
    steps = v_next, mean, spread * mean**2
    shock, log_slope, _ = matched_shocks(*steps, shape_table())
    density = log_slope - (shock**2 + np.log(2 * np.pi)) / 2
    expected = [oracles.matched_shock(*step) for step in zip(*steps, strict=True)]
    np.testing.assert_allclose(np.c_[shock, density], expected, atol=1e-6)


def test_the_gradient_under_random_weights():
    rng, logs = np.random.default_rng(2), pt.dvector()
    spread = np.array([*SPREADS[1:], 1e10])
    v_next, mean, variance = (pt.exp(logs.reshape((3, -1))[i]) for i in range(3))
    outputs = MatchedShocks()(v_next, mean, variance, shape_table())[:2]
    total = sum((rng.normal(size=len(spread)) * x).sum() for x in outputs)
    function = interpreted([logs], [total, pt.grad(total, logs)])
    point = np.r_[rng.normal(-3, np.minimum(spread, 4) ** 0.5), 0 * spread - 3, np.log(spread) - 6]
    expected = jacobian(lambda x: function(x)[0], point, 1e-6)
    np.testing.assert_allclose(function(point)[1], expected, rtol=1e-5, atol=1e-6)


def test_what_is_invalid_gives_nan():
    v_next, mean, variance = np.array(
        [[0, 1, 1, 1, 1], [1, -1, 1, np.inf, 1], [1, 1, 0, 1, np.nan]]
    )
    assert np.isnan(matched_shocks(v_next, mean, variance, shape_table())[0]).all()
