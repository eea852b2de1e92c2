import numpy as np
import pytensor
import pytest
from scipy.special import ndtri

from custom_ops.kernels.pde import diffusion_values
from custom_ops.pricers import DiffusionValues
from tests import oracles
from zoo import pricing
from zoo.pricing._diffusion import Mesh

DELTAS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
LAWS = {
    "loglinear": (lambda v: v * (5 * np.log(0.03 / v) + 4.5), lambda v: 3 * v, -0.7),
    "cev": (lambda v: 3 * (0.05 - v), lambda v: 1.5 * v**0.8, -0.6),
    "three halves": (lambda v: 60 * v * (0.06 - v), lambda v: 12 * v**1.5, -0.5),
}


def strikes(price, tau, v):
    """The strikes at which a smile has DELTAS."""
    vol = np.sqrt(v) + 0 * tau * DELTAS
    for _ in range(4):
        strike = np.exp(vol**2 * tau / 2 - ndtri(DELTAS) * vol * np.sqrt(tau))
        vol = pricing.implied_vol(price(strike), 1, strike, tau)
    return strike


def on_the_model_s_mesh(strike, tau, v, drift, diffusion, rho, average=False):
    """Calls, or average variances, on the coarse mesh that a fit uses."""
    k, tau, v = (x.ravel().copy() for x in np.broadcast_arrays(np.log(strike), tau, v))
    mesh = Mesh((v.min() / 2, v.max()), (7 / 365, 180 / 365))
    grid = mesh.grid
    coefficients = np.array(
        [drift(grid), rho * grid**0.5 * diffusion(grid), diffusion(grid) ** 2 / 2]
    )
    values = diffusion_values(k, tau, v, np.lexsort((v, tau)), coefficients, mesh.packed, average)[
        0
    ]
    return values if average else values + np.maximum(1 - np.exp(k), 0)


@pytest.mark.parametrize("seed", range(20))
def test_heston_s_law_gives_the_affine_price(seed):
    rng = np.random.default_rng(seed)
    kappa, theta = np.exp(rng.uniform(np.log([0.5, 0.01]), np.log([10, 0.3])))
    sigma, rho = np.sqrt(2 * kappa * theta * rng.uniform(0.05, 1)), rng.uniform(-0.9, 0.5)
    tau = np.array([7, 11, 30, 75, 180])[:, None] / 365
    v = theta * np.array([0.25, 1, 4])[:, None, None]

    def affine(strike):
        return pricing.heston(1, strike, tau, v, kappa, theta, sigma, rho)

    strike = strikes(affine, tau, v)
    law = lambda v: kappa * (theta - v), lambda v: sigma * np.sqrt(v), rho
    coarse = on_the_model_s_mesh(strike, tau, v, *law).reshape(strike.shape)
    prices = [affine(strike), coarse, pricing.one_factor(1, strike, tau, v, *law)]
    exact, coarse, refined = (100 * pricing.implied_vol(x, 1, strike, tau) for x in prices)
    assert np.abs(coarse - exact).max() < 0.02
    assert np.abs(refined - exact).max() < 0.01


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    ("days", "v", "paths"),
    [
        (7, 0.02, 60_000),
        (45, 0.06, 120_000),
        pytest.param(90, 0.015, 600_000, marks=pytest.mark.slow),
        pytest.param(180, 0.04, 600_000, marks=pytest.mark.slow),
    ],
)
def test_other_laws_against_brute_force(name, days, v, paths):
    tau, law = days / 365, LAWS[name]
    strike = strikes(lambda strike: pricing.one_factor(1, strike, tau, v, *law), tau, v)
    steps = 2 * (20 + days // 2)
    brute, average = oracles.brute_force_calls(np.log(strike), tau, v, *law, paths, steps, seed=1)
    expected = 100 * pricing.implied_vol(brute, 1, strike, tau)
    for price in (
        pricing.one_factor(1, strike, tau, v, *law),
        on_the_model_s_mesh(strike, tau, v, *law),
    ):
        np.testing.assert_allclose(
            100 * pricing.implied_vol(price, 1, strike, tau), expected, atol=0.05
        )
    assert on_the_model_s_mesh(1.0, tau, v, *law, average=True) == pytest.approx(average, rel=3e-3)


def test_loglinear_broadcasts_over_its_parameters():
    strike, sigma = np.array([0.9, 1.05]), np.array([[3.0], [0.0], [np.nan]])
    price = pricing.loglinear(1, strike, 0.2, 0.03, 5, 0.03, sigma, -0.7, 0.9, call=False)
    general = pricing.one_factor(1, strike, 0.2, 0.03, *LAWS["loglinear"], 0.9, call=False)
    np.testing.assert_allclose(price[0], general, rtol=1e-10)
    np.testing.assert_allclose(
        price[1], pricing.black(1, strike, 0.2, 0.03**0.5, 0.9, False), rtol=1e-4
    )
    assert np.isnan(price[2]).all()
    assert pricing.loglinear(100, 90, 0, 0.03, 5, 0.03, 3, 0) == 10


def test_where_it_cannot_be_accurate_it_says_so():
    with pytest.warns(RuntimeWarning, match="1 of 2 prices may be off"):
        price = pricing.one_factor(1, [1, 2], 7 / 365, 0.02, *LAWS["cev"])
    assert 0 <= price[1] < 1e-7
    with pytest.raises(ValueError, match="not finite"):
        pricing.one_factor(1, 1, 1, 0.04, lambda v: np.where(v > 1, np.nan, 0), np.sqrt, 0)


@pytest.mark.parametrize("seed", range(6))
def test_jumps_give_the_affine_price(seed):
    rng = np.random.default_rng(seed)
    base, slope, mean, sd = rng.uniform([0, 0, -0.08, 0.03], [2, 40, 0.03, 0.1])
    tau, v = rng.choice([10, 40, 180]) / 365, rng.uniform(0.01, 0.08)
    k = np.linspace(-2, 1.5, 6) * np.sqrt(v * tau)
    law = (lambda v: 0.2 - 4 * v), (lambda v: 0.5 * v**0.5), -0.6
    jumps = {"jump_rate": lambda v: base + slope * v, "jump_mean": mean, "jump_sd": sd}
    found = pricing.one_factor(1, np.exp(k), tau, v, *law, **jumps)
    expected = [
        oracles.heston_call(x, tau, v, 4, 0.2, 0.5, -0.6, (slope, mean, sd), base=base) for x in k
    ]
    vols = (pricing.implied_vol(x, 1, np.exp(k), tau) for x in (found, expected))
    np.testing.assert_allclose(*vols, rtol=0, atol=1e-4)


def test_jumps_at_a_rate_that_is_not_affine_against_simulation():
    """Without leverage, a price is Black's given the path of the variance and the jumps."""
    rng, size, steps, tau, mean, sd = np.random.default_rng(4), 40_000, 60, 0.25, -0.06, 0.05
    strike, dt = np.array([0.8, 0.95, 1.0, 1.1]), tau / steps
    v, variance, exposure = np.full(size, 0.04), 0.0, 0.0
    for shock in rng.normal(size=(steps, size)):
        later = v * np.exp(1.5 * np.sqrt(dt) * shock - 1.5**2 * dt / 2)
        variance += (v + later) / 2 * dt
        exposure += 1500 * (v**2 + later**2) / 2 * dt
        v = later
    count = rng.poisson(exposure)
    growth = np.exp(mean + sd**2 / 2)
    forward = growth**count * np.exp(-exposure * (growth - 1))
    vol = np.sqrt((variance + count * sd**2) / tau)
    prices = pricing.black(forward[:, None], strike, tau, vol[:, None], call=strike >= 1)
    jumps = {"jump_rate": lambda v: 1500 * v**2, "jump_mean": mean, "jump_sd": sd}
    law = (lambda v: 0), (lambda v: 1.5 * v), 0
    found = pricing.one_factor(1, strike, tau, 0.04, *law, call=strike >= 1, **jumps)
    assert (np.abs(found - prices.mean(axis=0)) < 3 * prices.std(axis=0) / size**0.5).all()


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        ({"jump_mean": None}, "need all of"),
        ({"jump_rate": 2.0}, "must be a function of the variance"),
        ({"jump_rate": lambda v: 1 - v}, "jump_rate is negative at v"),
        ({"jump_sd": [0.1, 0.2]}, "must each be one number"),
        ({"jump_sd": -0.1}, "jump_sd must be zero or positive"),
    ],
)
def test_bad_jumps_are_named(jumps, message):
    jumps = {"jump_rate": np.sqrt, "jump_mean": 0, "jump_sd": 0.05} | jumps
    with pytest.raises((TypeError, ValueError), match=message):
        pricing.one_factor(1, 1, 1, 0.04, *LAWS["cev"], **jumps)


@pytest.mark.parametrize("has_jumps", [False, True])
@pytest.mark.parametrize("average", [False, True])
@pytest.mark.slow
def test_the_op_s_gradient_with_random_weights(average, has_jumps):
    rng = np.random.default_rng(2)
    tau, v = rng.choice([0.02, 0.1, 0.4], 16), rng.choice([0.01, 0.03, 0.1], 16)
    k, mesh = rng.normal(size=16) * np.sqrt(v * tau), Mesh((0.01, 0.1), (0.02, 0.4), 0.5)
    drift, diffusion, rho = LAWS["cev"]
    grid = mesh.grid
    base = np.array([drift(grid), rho * grid**0.5 * diffusion(grid), diffusion(grid) ** 2 / 2])
    if has_jumps:
        base = np.r_[base, [1 + 8 * grid**0.5], np.outer([-0.05, 0.04], np.ones_like(grid))]

    def values(v_factor, factors):
        quotes = k, tau, v * v_factor, np.lexsort((v, tau))
        return 100 * DiffusionValues(average)(*quotes, base * factors, mesh.packed)[0]

    options = {"eps": 1e-6, "abs_tol": 1e-6, "rel_tol": 1e-5, "mode": "FAST_COMPILE", "n_tests": 1}
    pytensor.gradient.verify_grad(values, [np.ones(16), np.ones_like(base)], rng=rng, **options)
