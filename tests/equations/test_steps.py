"""The default step keeps each law's conditional moments."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import zoo
from tests import oracles
from tests.calculus import untransformed_terms
from tests.markets import small_market
from zoo.backend._evaluate import interpreted
from zoo.blocks._specification import specification_of
from zoo.equations._priors import constants
from zoo.equations.dynamics._dynamics import step_moments
from zoo.equations.transitions._one_factor import Lognormal, Matched
from zoo.models._heston import Heston
from zoo.models._svj import Svj

# The Feller ratio is 0.28, as on the TAIEX.
HESTON = {"mu": 0.1, "kappa": 5.4, "theta": 0.029, "sigma": 1.05, "rho": -0.53}
JUMPS = {"intensity": 300.0, "jump_mean": -0.04, "jump_sd": 0.03}
V = np.array([1e-7, 0.002, 0.03, 0.3])


def moments(drift, diffusion, v, dt):
    found = step_moments(drift, diffusion, pt.constant(v), pt.constant(dt, dtype="float64"))
    return np.array(interpreted([], found)())


@pytest.mark.parametrize("dt", [1 / 252, 1.0])
def test_a_square_root_law_s_moments_are_exact(dt):
    expected = oracles.square_root_moments(V, dt, HESTON)
    general = moments(lambda v: 5.4 * (0.029 - v), lambda v: 1.05 * pt.sqrt(v), V, dt)
    np.testing.assert_allclose(general, expected, rtol=1e-7)
    own = Heston().moments(pt.constant(V), dt, constants(HESTON))
    np.testing.assert_allclose(interpreted([], own)(), expected, rtol=1e-9)


def three_halves_moments(v, dt, kappa, theta, sigma):
    """1 / v is a square-root process, whose inverse moments are Poisson sums."""
    inverse = {"kappa": kappa * theta, "theta": (kappa + sigma**2) / (kappa * theta)}
    scale = sigma**2 * -np.expm1(-inverse["kappa"] * dt) / (2 * inverse["kappa"])
    n = np.arange(4000)[:, None]
    weights = stats.poisson.pmf(n, np.exp(-inverse["kappa"] * dt) / (v * scale))
    shape = 2 * inverse["kappa"] * inverse["theta"] / sigma**2 + n
    mean = np.sum(weights / (shape - 1), axis=0) / scale
    return mean, np.sum(weights / ((shape - 1) * (shape - 2)), axis=0) / scale**2 - mean**2


def test_a_curved_law_s_errors_fall_with_the_cube_of_the_step():
    v, errors = np.array([0.01, 0.1]), []
    for dt in (2 / 252, 1 / 252):
        found = moments(lambda v: 55 * v * (0.06 - v), lambda v: 12 * v**1.5, v, dt)
        expected = np.array(three_halves_moments(v, dt, 55, 0.06, 12))
        errors.append(np.abs(found / expected - 1))
    assert errors[1][0].max() < 1e-4
    assert errors[1][1].max() < 0.02
    # The variance is itself of the order dt.
    assert (errors[0] / errors[1] > [[6], [3]]).all()


@pytest.mark.parametrize(
    "drift",
    [lambda v: 0 * v, lambda v: 0 * v - 3, lambda v: 0.01 / v - 400 * v**2, lambda v: -pt.sqrt(v)],
)
@pytest.mark.parametrize("dt", [1 / 252, 1 / 12])
def test_the_moments_stay_positive_for_any_drift(drift, dt):
    found = moments(drift, lambda v: 0.2 + 0 * v, V, dt)
    assert ((found > 0) & np.isfinite(found)).all()


@pytest.mark.parametrize(
    ("step", "extra"),
    [
        (Matched(Heston()), {}),
        (Lognormal(Heston()), {}),
        (Matched(Heston(), student_t=True), {"return_df": 5.0}),
        (Matched(Svj(False, "fourier")), JUMPS),
    ],
    ids=["matched", "lognormal", "student_t", "jumps"],
)
@pytest.mark.parametrize("start", [1e-4, 0.03])
def test_a_step_s_joint_moments_by_quadrature(step, extra, start):
    dt, p = 1 / 252, constants(HESTON | extra)
    shock = np.linspace(-6.5, 6.5, 66)
    mean, variance = oracles.square_root_moments(start, dt, HESTON)
    ends = step.draw(pt.constant(special.ndtr(shock)), dt, pt.constant(start + 0 * shock), p)
    ends = interpreted([], [ends])()[0]
    # A grid of returns that is fine near zero and reaches the far tails.
    stretched = np.linspace(-9, 9, 500)
    grid = np.sinh(stretched) * np.sqrt((start + mean) * dt) / 20 * (1 + 9 * (start < 1e-3))
    path = pt.constant(np.c_[np.full(66 * 500, start), ends.repeat(500)].ravel())
    returns = step.returns(path, dt + 0 * path[1:], p, slice(None, None, 2))
    density = np.exp(interpreted([], [pm.logp(returns, np.tile(grid, 66))])()[0]).reshape(66, 500)
    mass = density * np.cosh(stretched) * stats.norm.pdf(shock)[:, None]
    mass /= mass.sum()

    assert mass.sum(axis=1) @ ends == pytest.approx(mean, rel=1e-4)
    integrated = 0.029 * dt + (start - 0.029) * -np.expm1(-5.4 * dt) / 5.4
    if "return_df" not in extra:  # the exponential of a Student-t has no mean
        assert np.log(mass.sum(axis=0) @ np.exp(grid)) / dt == pytest.approx(0.1, abs=2e-4)
    if "intensity" not in extra:
        assert mass.sum(axis=0) @ grid == pytest.approx(0.1 * dt - integrated / 2, abs=2e-8)
    if not extra:
        centred = grid - mass.sum(axis=0) @ grid
        assert mass.sum(axis=0) @ centred**2 == pytest.approx(integrated, rel=0.01)
        covariance = (ends - mean) @ mass @ centred
        assert covariance == pytest.approx(-0.53 * np.sqrt(variance * integrated), rel=0.01)


@pytest.mark.usefixtures("no_laplace")
def test_the_default_density_against_numpy():
    data = small_market(quotes=False, size=12)
    v = data.truth["v"].to_numpy() * np.where(np.arange(12) == 7, 0.01, 1)
    terms = untransformed_terms(zoo.heston(data), HESTON | {"v": v})
    expected = oracles.heston_matched_logp(data.returns, 1 / 252, v, HESTON)
    assert terms["v"] + terms["returns"].sum() == pytest.approx(expected, abs=1e-5)


@pytest.mark.usefixtures("no_laplace")
def test_each_law_s_default_and_the_papers_euler_steps():
    data = small_market(quotes=False, size=8)
    models = {
        "matched": [zoo.heston(data), zoo.heston(data, transition="matched", preset="yang")],
        "lognormal": [zoo.loglinear(data), zoo.stochastic_volatility(data, zoo.laws.GARCH)],
        "euler": [
            zoo.heston(data, preset="yang"),
            zoo.loglinear(data, preset="paper"),
            zoo.heston_variants(data, preset="paper")["M3"],
        ],
    }
    for name, each in models.items():
        assert {specification_of(model).transition for model in each} == {name}
