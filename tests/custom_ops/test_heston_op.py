from pathlib import Path

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest

from custom_ops.kernels.affine import affine_exponent
from custom_ops.pricers import HestonValues
from tests import oracles


def panel(seed):
    rng = np.random.default_rng(seed)
    maturity = rng.choice([2, 30, 400], 24) / 365
    v = rng.choice([0.004, 0.03, 0.2], 24)
    return rng.normal(size=24) * np.sqrt(0.05 * maturity), maturity, v, np.lexsort((v, maturity))


@pytest.fixture(scope="module")
def values():
    inputs = [pt.dvector(), pt.dvector(), pt.dvector(), pt.dvector(), pt.lvector()]
    # Warnings are errors, so this would fail if PyTensor fell back to object mode.
    return pytensor.function(inputs, HestonValues()(*inputs)[0], mode="NUMBA")


def test_the_sampler_s_tolerance_meets_the_reference(values):
    reference = pd.read_csv(Path(__file__).parents[1] / "reference" / "heston_prices.csv")
    for _, case in reference.groupby("case"):
        first, k = case.iloc[0], np.log(case.strike / case.forward).to_numpy()
        parameters = [first.kappa, first.kappa * first.theta, first.sigma, first.rho]
        found = values(k, case.days.values / 365, case.v.values, parameters, np.arange(3))
        expected = case.call / case.forward - np.maximum(1 - np.exp(k), 0)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_the_sampler_s_tolerance_on_random_panels_in_any_order(values, seed):
    k, maturity, v, order = panel(seed)
    rng = np.random.default_rng(seed)
    maturity = maturity * rng.choice([0.5, 1, 9])
    parameters = rng.uniform([-1, 0.01, 0.05, -0.95], [10, 1, 2, 0.95])
    calls = [oracles.heston_call(*row, *parameters) for row in zip(k, maturity, v, strict=True)]
    for permutation in (order, rng.permutation(24)):
        found = values(k, maturity, v, parameters, permutation) + np.maximum(1 - np.exp(k), 0)
        np.testing.assert_allclose(found, calls, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "parameters",
    [
        [5.0, 0.16, 1.0, -0.55],
        [-0.8, 0.1, 0.4, 0.5],
        [0.0, 0.1, 0.3, -0.9],
        [2.0, 0.1, 1e-4, -0.5],
        [-1.0, 0.1, 1e-4, 0.3],
        [1e-5, 0.1, 1e-4, 0.3],
    ],
)
def test_gradient_with_random_weights(parameters):
    k, maturity, v, order = panel(0)
    pytensor.gradient.verify_grad(
        lambda v, parameters: HestonValues(1e-14)(k, maturity, v, parameters, order)[0],
        [v, np.array(parameters)],
        rng=np.random.default_rng(4),
        eps=1e-7,
        abs_tol=2e-6,
        rel_tol=2e-5,
        mode="FAST_COMPILE",
    )


def test_the_characteristic_function_stays_on_its_branch():
    rng = np.random.default_rng(5)
    for _ in range(150):
        u, tau, sigma = np.exp(rng.uniform([-3, -6, -9], [3, 2.3, 1]))
        arguments = (
            u,
            tau,
            0.05,
            rng.uniform(-2, 2) * rng.choice([1, 1e-4]),
            0.1,
            sigma,
            rng.uniform(-1, 1),
        )
        expected = oracles.heston_exponent_by_ode(*arguments)
        found = affine_exponent(u, tau, np.array(arguments[2:3]), np.array(arguments[3:]), False)
        assert found == pytest.approx(expected, rel=2e-9, abs=1e-11)


@pytest.mark.parametrize(
    "parameters",
    [[1, -0.1, 0.5, 0], [1, 0.1, 0.5, -1.2], [np.nan, 0.1, 0.5, 0], [1, 0.1, np.inf, 0]],
)
def test_a_proposal_that_cannot_be_priced_is_nan_not_an_exception(values, parameters):
    k, maturity, v, order = panel(0)
    assert np.isnan(values(k, maturity, v, parameters, order)).all()


def test_a_derivative_in_the_strike_is_refused_not_zero():
    k, (_, maturity, v, order) = pt.dvector(), panel(0)
    with pytest.raises(pytensor.gradient.NullTypeGradError):
        pt.grad(HestonValues()(k, maturity, v, [1, 0.1, 0.5, 0.0], order)[0].sum(), k)
