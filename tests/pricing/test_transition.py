from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import cumulative_simpson, simpson
from scipy.optimize import minimize_scalar
from scipy.special import ive

from zoo.pricing._transition import heston_logpdf, heston_step

REFERENCE = Path(__file__).parents[1] / "reference"
PAPER = {"mu": 0.08, "kappa": 2.9, "theta": 0.029, "sigma": 0.4, "rho": -0.5}
STEPS = [
    (0.029, 7 / 365, *PAPER.values()),
    (0.034, 1 / 252, 0.1, 4.9, 0.034, 1.05, -0.55),
    (0.034, 1 / 12, 0.1, 4.9, 0.034, 0.8, -0.55),
    (0.0535, 1.0, 0.08, 8.85, 0.0214, 0.605, -0.716),
]


def equation_39(lib, k, x, v_next, v, dt, mu, kappa, theta, sigma, rho):
    """The integrand without its Bessel function as a log, and the log of that one's argument."""
    nu, b = 2 * kappa * theta / sigma**2 - 1, kappa - 1j * k * rho * sigma
    d = lib.sqrt(b * b + sigma**2 * (k * k + 1j * k))
    level = lib.log(2 * d / sigma**2) - d * dt / 2 - lib.log(1 - lib.exp(-d * dt))
    psi = lib.exp(level - d * dt / 2)
    f = -1j * k * (x - mu * dt) + (nu + 1) * b * dt / 2
    f += ((b - d) / sigma**2 - psi) * v - ((b + d) / sigma**2 + psi) * v_next
    return f + level + nu / 2 * lib.log(v_next / v), level + lib.log(4 * v * v_next) / 2, nu


def scipy_integrand(k, *point):
    rest, log_z, nu = equation_39(np, k, *point)
    # Where z would underflow, the Bessel function is its leading power.
    lift = np.maximum(-30 - log_z.real, 0)
    z, rest = np.exp(log_z + lift), rest - nu * lift
    with np.errstate(divide="ignore"):
        return rest + 1j * nu * (log_z.imag - np.angle(z)) + np.log(ive(nu, z)) + abs(z.real)


def mpmath_integrand(k, *point):
    rest, log_z, nu = equation_39(mp, mp.mpc(k), *map(mp.mpf, point))
    series = mp.hyp0f1(nu + 1, mp.exp(2 * log_z) / 4, maxterms=10**6)
    return complex(rest + nu * (log_z - mp.log(2)) - mp.loggamma(nu + 1) + mp.log(series))


def oracle(integrand, point, slant=0.0, nodes=24):
    """Equation 39 by Gauss-Legendre panels, along a straight line from the saddle point."""
    x, v_next, v, dt, mu, kappa, theta, sigma, rho = point
    square = [sigma**2 * (rho**2 - 1), sigma**2 - 2 * kappa * rho * sigma, kappa**2]
    low, high = np.sort(np.roots(np.add(square, [0, 0, (2 * np.pi / dt) ** 2])))
    u = minimize_scalar(lambda u: integrand(1e-9 - 1j * u, *point).real, bounds=(low, high)).x
    peak = integrand(1e-9 - 1j * u, *point).real
    side = np.sign(x - mu * dt - rho / sigma * (v_next - v - kappa * theta * dt))
    direction = np.exp(-1j * slant * side)
    t, weights = np.polynomial.legendre.leggauss(nodes)
    start, width, total = 0.0, min(u - low, high - u, 1 / np.sqrt((v + v_next) * dt)) / 2, 0.0
    while start < 1e15:
        k = direction * (start + width * (t + 1) / 2) - 1j * u
        f = np.exp(integrand(k, *point) - peak)
        total += (direction * f @ weights).real * width / 2
        start, width = start + width, max(width, (start + width) * max(slant, 0.02))
        if abs(f).max() * start < 1e-11 * abs(total):
            return peak + np.log(total / np.pi)
    raise AssertionError(f"the oracle does not converge at {point}")


def random_point(rng, v, sigma):
    """A point with a shock of up to 12 standard deviations, given ranges of v and sigma."""
    ranges = np.log([v, (1 / 365, 1), (0.5, 10), (0.01, 0.1), sigma])
    v, dt, kappa, theta, sigma = np.exp(rng.uniform(*ranges.T))
    model = (v, dt, 0.05, kappa, theta, sigma, rng.uniform(-0.95, 0.5))
    x, v_next = heston_step(*model, random_seed=rng)
    v_next = max(v_next, 1e-8)
    shock = rng.choice([1, 12]) * rng.uniform(-1, 1) * np.sqrt((v + v_next) / 2 * dt)
    return x + shock, v_next, *model


def test_the_reference_values():
    table = pd.read_csv(REFERENCE / "heston_density.csv")
    found = heston_logpdf(**table.drop(columns=["case", "logpdf"]))
    np.testing.assert_allclose(found, table.logpdf, rtol=0, atol=1e-9)


@pytest.mark.parametrize("count", [40, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("v", "sigma", "slant"),
    [((0.005, 0.5), (0.05, 0.5), 0), ((0.005, 2), (0.5, 1.5), 0.2), ((1e-6, 0.005), (0.3, 2), 0.2)],
)
def test_random_points_against_scipy(v, sigma, slant, count):
    rng = np.random.default_rng(0)
    points = [random_point(rng, v, sigma) for _ in range(count)]
    expected = [oracle(scipy_integrand, point, slant) for point in points]
    np.testing.assert_allclose(heston_logpdf(*np.transpose(points)), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("count", [6, pytest.param(60, marks=pytest.mark.slow)])
def test_high_bessel_orders_against_mpmath(count):
    rng = np.random.default_rng(1)
    points = [random_point(rng, (1e-6, 1e-3), (0.01, 0.1)) for _ in range(count)]
    with mp.workdps(25):
        integrand = np.vectorize(mpmath_integrand, otypes=[complex])
        with np.errstate(all="ignore"):
            expected = [oracle(integrand, point, nodes=8) for point in points]
    np.testing.assert_allclose(heston_logpdf(*np.transpose(points)), expected, rtol=0, atol=1e-7)


def return_transform(k, v, dt, mu, kappa, theta, sigma, rho):
    b = kappa - 1j * k * rho * sigma
    d = np.sqrt(b * b + sigma**2 * (k * k + 1j * k))
    g, decay = (b - d) / (b + d), np.exp(-d * dt)
    level = kappa * theta * ((b - d) * dt - 2 * np.log((1 - g * decay) / (1 - g)))
    return np.exp(
        1j * k * mu * dt + (level + v * (b - d) * (1 - decay) / (1 - g * decay)) / sigma**2
    )


def variance_law(v, dt, mu, kappa, theta, sigma, rho):
    scale = -(sigma**2) * np.expm1(-kappa * dt) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, v * np.exp(-kappa * dt) / scale, scale=scale)


@pytest.mark.parametrize("model", STEPS)
def test_integrating_out_the_return_leaves_the_chi_square(model):
    law = variance_law(*model)
    v_next = law.ppf([0.001, 0.2, 0.5, 0.999])
    x = np.sqrt(model[0] * model[1]) * np.linspace(-25, 25, 2001)
    found = np.trapezoid(np.exp(heston_logpdf(x, v_next[:, None], *model)), x)
    np.testing.assert_allclose(found, law.pdf(v_next), rtol=1e-8)


@pytest.mark.parametrize("model", STEPS)
def test_integrating_out_the_variance_leaves_heston_s_return_density(model):
    deviation = np.sqrt(model[0] * model[1])
    x, k = deviation * np.array([[-4], [-1], [0], [2]]), np.linspace(0, 200 / deviation, 8001)
    expected = np.trapezoid((np.exp(-1j * k * x) * return_transform(k, *model)).real, k) / np.pi
    log_v = np.arange(-70, 1, 0.04)
    found = np.trapezoid(np.exp(heston_logpdf(x, np.exp(log_v), *model) + log_v), log_v)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_the_exact_rows_of_the_paper_s_first_table():
    table = pd.read_csv(REFERENCE / "lamoureux_paseka_table1.csv").query("method == 'GF'")
    levels, v_next = np.array([1, 5, 25, 50, 75, 95, 99]), np.linspace(0, 0.2, 4001)
    assert len(table) == 34
    for _, row in table.iterrows():
        logp = heston_logpdf(np.log(row.price_next / 500), v_next, row.v_now, 7 / 365, **PAPER)
        cdf = cumulative_simpson(np.exp(logp), x=v_next, initial=0)
        expected = [row[f"r{level:02}"] for level in levels]
        found = np.interp(levels / 100, cdf / cdf[-1], v_next)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("model", STEPS)
def test_draws_have_both_marginals_and_the_density_s_covariance(model):
    x, v_next = heston_step(*model, size=50_000, random_seed=1)
    law = variance_law(*model)
    assert stats.kstest(v_next, law.cdf).pvalue > 1e-3

    def assert_mean(values, expected):
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))

    for k in np.array([0.3, 1, 2, 4]) / x.std():
        assert_mean(np.exp(1j * k * x), return_transform(k, *model))
    grid, root = x.std() * np.linspace(-15, 15, 301), np.linspace(1e-6, law.isf(1e-9) ** 0.5, 101)
    density = np.exp(heston_logpdf(grid, root[:, None] ** 2, *model))
    assert_mean(x * v_next, simpson(2 * root**3 * np.trapezoid(grid * density, grid), x=root))


def test_shapes_seeds_and_missing_values():
    first, again = (
        heston_step([0.01, 0.04], 0.1, **PAPER, size=(3, 2), random_seed=5) for _ in "12"
    )
    np.testing.assert_array_equal(first, again)
    assert heston_logpdf(*first, [0.01, 0.04], 0.1, **PAPER).shape == (3, 2)
    assert isinstance(heston_step(0.04, 0.1, **PAPER).v_next, float)
    assert heston_logpdf([], 0.04, 0.04, 0.1, **PAPER).shape == (0,)
    assert np.isnan(heston_logpdf(np.nan, 0.04, 0.04, 0.1, **PAPER))
    assert np.isnan(heston_step(np.nan, 0.1, **PAPER)).all()
    with pytest.raises(ValueError, match="do not broadcast to size 3"):
        heston_step([0.01, 0.04], 0.1, **PAPER, size=3)


def test_variances_at_and_below_zero():
    assert (heston_logpdf(0.0, [-0.01, 0.0], 0.04, 0.1, **PAPER) == -np.inf).all()
    assert heston_logpdf(0.0, 0.0, 0.04, 0.1, **PAPER | {"sigma": 1.0}) == np.inf
    at_zero, beside = heston_logpdf(0.0, 0.01, [0.0, 1e-14], 0.1, **PAPER)
    assert at_zero == pytest.approx(beside, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "value"),
    [("v", -0.1), ("dt", 0), ("kappa", -1), ("theta", 0), ("sigma", 0), ("rho", 1), ("mu", np.inf)],
)
def test_invalid_parameters_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        heston_logpdf(0.0, 0.04, **{"v": 0.04, "dt": 0.1, **PAPER, name: value})


def test_lost_accuracy_is_a_warning():
    with pytest.warns(RuntimeWarning, match="1 of 2 Heston log densities"):
        logp = heston_logpdf(0.0, 0.029, 0.029, 1 / 252, **PAPER | {"sigma": [1e-3, 1e-7]})
    assert np.isnan(logp).tolist() == [False, True]
