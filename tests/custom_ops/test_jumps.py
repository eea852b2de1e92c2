"""The Ops and kernels of the model with jumps."""

import numba
import numpy as np
import pytensor
import pytest
from scipy import special, stats

from custom_ops.densities import JumpLogp
from custom_ops.kernels.affine import affine_exponent
from custom_ops.kernels.papers.gamma_scheme import root_quantiles
from custom_ops.pricers import GammaScheme, HestonValues
from tests import oracles
from tests.custom_ops.test_heston_op import panel

LAWS = [[5.0, 0.16, 1.0, -0.55, 20, -0.08, 0.06], [-0.5, 0.1, 0.3, 0.4, 3, 0.03, 0.2]]


@pytest.mark.parametrize("constant_rate", [False, True])
@pytest.mark.parametrize("parameters", LAWS)
@pytest.mark.parametrize(
    "make",
    [lambda x: HestonValues(1e-14, x), pytest.param(GammaScheme, marks=pytest.mark.slow)],
    ids=["fourier", "gamma"],
)
def test_gradient_with_random_weights(make, parameters, constant_rate):
    k, maturity, v, order = panel(0)
    pytensor.gradient.verify_grad(
        lambda v, parameters: make(constant_rate)(k, maturity, v, parameters, order)[0],
        [v, np.array(parameters)],
        rng=np.random.default_rng(4),
        eps=1e-7,
        abs_tol=5e-6,
        rel_tol=5e-5,
        mode="FAST_COMPILE",
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_sampler_s_tolerance(seed):
    k, maturity, v, order = panel(seed)
    low, high = [-1, 0.01, 0.05, -0.95, 0, -0.3, 0], [10, 1, 2, 0.95, 60, 0.2, 0.2]
    x, bates = np.random.default_rng(seed).uniform(low, high), bool(seed % 2)
    rows = zip(k, maturity, v, strict=True)
    calls = [oracles.heston_call(*row, *x[:4], x[4:], bates) for row in rows]
    values = HestonValues(constant_rate=bates)(k, maturity, v, x, order)[0].eval(
        mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(values + np.maximum(1 - np.exp(k), 0), calls, rtol=0, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_jumps_at_both_rates(seed):
    k, maturity, v, order = panel(seed)
    low, high = [-1, 0.01, 0.05, -0.95, 0, -0.3, 0, 0], [10, 1, 2, 0.95, 60, 0.2, 0.2, 5]
    x = np.random.default_rng(seed).uniform(low, high)
    rows = zip(k, maturity, v, strict=True)
    calls = [oracles.heston_call(*row, *x[:4], x[4:7], base=x[7]) for row in rows]
    values = HestonValues()(k, maturity, v, x, order)[0].eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(values + np.maximum(1 - np.exp(k), 0), calls, rtol=0, atol=1e-8)
    pytensor.gradient.verify_grad(
        lambda v, parameters: HestonValues(1e-14)(k, maturity, v, parameters, order)[0],
        [v, x],
        rng=np.random.default_rng(4),
        eps=1e-7,
        abs_tol=5e-6,
        rel_tol=5e-5,
        mode="FAST_COMPILE",
    )


def test_the_logarithm_keeps_its_branch_with_jumps():
    rng = np.random.default_rng(2)
    for _ in range(60):
        u, tau = np.exp(rng.uniform([-2, -2], [3, 2.3]))
        x = rng.uniform([-2, 0.1, 0.1, -1, 0, -0.5, 0], [3, 1, 3, 1, 100, 0.5, 0.1])
        expected = oracles.heston_exponent_by_ode(u, tau, 0.1, *x[:4], x[4:])
        found = affine_exponent(u, tau, np.array([0.1]), x, False)
        assert found == pytest.approx(expected, rel=1e-8)


def test_quantiles_against_scipy():
    roots, z = numba.njit(lambda *x: root_quantiles(*x)), np.linspace(-4.75, 4.75, 9)
    for a, mu in [(0.05, 0.0), (3.0, 0.0), (0.3, 0.2), (0.3, 14.0), (2.0, 900.0), (4e4, 1e5)]:
        law = stats.ncx2(2 * a, 2 * mu, scale=0.5) if mu else stats.gamma(a)
        np.testing.assert_allclose(stats.norm.ppf(law.cdf(roots(a, mu, z)[0] ** 2)), z, atol=1e-4)


def test_the_density_of_a_return_and_its_gradient():
    x = np.array([0.0, 0.01, -0.08, -0.9, 0.3, -2.0])
    variance, rate, dt = np.full(6, 1e-4), np.array([1, 1, 5, 1, 0.01, 500]), np.full(6, 0.08)
    n, jump = np.arange(300)[:, None], np.array([-0.05, 0.03])
    terms = stats.norm.logpdf(x, n * jump[0], np.sqrt(variance + n * jump[1] ** 2))
    expected = special.logsumexp(terms + stats.poisson.logpmf(n, rate * dt), axis=0)
    found = JumpLogp()(x, variance, rate, dt, jump)[0].eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    pytensor.gradient.verify_grad(
        lambda x, size, rate, jump: JumpLogp()(x, size * variance, rate, dt, jump)[0],
        [x, np.ones(6), rate, jump],
        rng=np.random.default_rng(1),
        eps=1e-8,
        mode="FAST_COMPILE",
    )
