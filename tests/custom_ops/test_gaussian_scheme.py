import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from custom_ops.kernels.papers.gaussian_scheme import gaussian_panel, gaussian_values
from custom_ops.pricers import GaussianScheme

LAW = np.array([-30.0, 9.0, 2.5, -0.5])
both_schemes = pytest.mark.parametrize("interpolated", [False, True])


def cubic_sum(term, count):
    """Equations 35-36: the sum over range(count) of the cubic through four of the terms."""
    if count <= 4:
        return sum(term(i) for i in range(count))
    nodes = np.rint(np.linspace(0, count - 1, 4)).astype(int)
    return np.polynomial.Polynomial.fit(nodes, [term(i) for i in nodes], 3)(np.arange(count)).sum()


def plain_moments(n, v, law, interpolated):
    """E U, Var U and Cov(U, V) by equations 18-22 as printed, for daily steps."""
    a, b, c, h = law[0] / 252, 1 - law[1] / 252, law[2] / 252**0.5, np.log(v)
    add = cubic_sum if interpolated else lambda term, count: sum(map(term, range(count)))

    def mean(i):
        spread = c**2 * (1 - b ** (2 * i)) / (1 - b**2)
        return np.exp(a * (1 - b**i) / (1 - b) + b**i * h + spread / 2)

    def auto(i, j):
        return mean(i) * mean(j) * np.expm1(c**2 * (b ** (i - j) - b ** (i + j)) / (1 - b**2))

    def cross(i, j):
        level = (b**i + b**j / 2) * h + a * (1.5 - b**i - b**j / 2) / (1 - b)
        powers = 1.25 - b ** (2 * i) - b ** (2 * j) / 4 + b ** (i - j) - b ** (i + j)
        return c * b ** (i - j - 1) * np.exp(level + c**2 * powers / (2 * (1 - b**2)))

    variance = add(lambda r: auto(r + 1, r + 1) + 2 * add(lambda j: auto(r + 1, j), r + 1), n - 1)
    covariance = add(lambda r: add(lambda j: cross(r + 1, j), r + 1), n - 1)
    return sum(map(mean, range(n))) / 252, variance / 252**2, covariance / 252**1.5


def moments(n, v, law, interpolated=False):
    quote = np.zeros(1), np.array([n / 252]), np.array([v])
    rows = gaussian_values(*quote, np.array([law]), np.arange(1), 252.0, interpolated)
    mean, spread, loading, residual = rows[6:, 0]
    assert loading**2 + residual**2 == pytest.approx(mean)
    return mean, spread**2, spread * loading


def panel():
    steps, v, k = np.meshgrid([0.3, 1, 2, 3, 5, 6, 21.4, 85], [0.02, 0.07], [-0.06, 0.0, 0.04])
    return k.ravel(), steps.ravel() / 252, v.ravel()


def evaluate(k, maturity, v, law, interpolated):
    return gaussian_panel(k, maturity, v, np.array(law), np.lexsort((v, maturity)), interpolated)


@both_schemes
@pytest.mark.parametrize("law", [LAW, [3.0, -1.0, 1.0, 0.0], [-6.0, 2.0, 6.0, 0.0]])
def test_moments_match_the_printed_formulas(law, interpolated):
    for n in (1, 2, 3, 5, 6, 7, 8, 30, 86):
        expected = plain_moments(n, 0.05, law, interpolated)
        assert_allclose(moments(n, 0.05, law, interpolated), expected, rtol=1e-10)


def test_moments_match_simulation():
    rng = np.random.default_rng(0)
    x, U, V = np.log(0.05), 0.0, 0.0
    for shock in rng.standard_normal((20, 200_000)) / 252**0.5:
        U, V = U + np.exp(x) / 252, V + np.exp(x / 2) * shock
        x = x + (LAW[0] - LAW[1] * x) / 252 + LAW[2] * shock
    mean, variance, covariance = moments(20, 0.05, LAW)
    assert U.mean() == pytest.approx(mean, rel=0.003)
    assert_allclose(np.cov(U, V), [[variance, covariance], [covariance, mean]], rtol=0.02)


@both_schemes
@pytest.mark.parametrize("n", [4, 30, 85])
def test_values_match_a_plain_quadrature(n, interpolated):
    mean, variance, covariance = plain_moments(n, 0.05, LAW, interpolated)
    t, weight = np.polynomial.hermite_e.hermegauss(5)
    factor = np.linalg.cholesky([[variance, covariance], [covariance, mean]])
    nodes = factor @ [np.repeat(t, 5), np.tile(t, 5)] + [[mean], [0]]
    U, V, weight = np.vstack([nodes, np.outer(weight, weight).ravel()])[:, nodes[0] > 0]
    k, rho = np.linspace(-0.5, 0.5, 21)[:, None], LAW[3]
    shift, deviation = rho * V - rho**2 * U / 2, np.sqrt((1 - rho**2) * U)
    d1 = (shift - k) / deviation + deviation / 2
    calls = np.exp(shift) * ndtr(d1) - np.exp(k) * ndtr(d1 - deviation)
    expected = calls @ weight / weight.sum() - np.maximum(1 - np.exp(k[:, 0]), 0)
    values, _ = evaluate(k.ravel(), np.full(21, n / 252), np.full(21, 0.05), LAW, interpolated)
    assert_allclose(values, expected, rtol=1e-9, atol=2e-15)


@both_schemes
@pytest.mark.parametrize(
    "law",
    [
        LAW,
        [0.3, 0.0, 1.5, 0.4],
        [6.0, -2.0, 1.0, -0.8],
        [-9.0, 3.0, 0.0, -0.5],
        [-300.0, 90.0, 4.0, -0.3],  # interpolation overstates the correlation past 1
        [-800.0, 252.0, 4.0, 0.0],
    ],
)
def test_gradients_with_random_weights(law, interpolated):
    k, maturity, v = panel()
    rng = np.random.default_rng(1)
    weights, point = rng.normal(size=len(k)), np.concatenate([v, law])
    jacobian = evaluate(k, maturity, v, law, interpolated)[1] * weights
    gradient = np.concatenate([jacobian[0], jacobian[1:].sum(axis=1)])

    def cost(x):
        return weights @ evaluate(k, maturity, x[:-4], x[-4:], interpolated)[0]

    # One-sided, because sigma may not go below zero.
    steps = np.diag(np.concatenate([1e-5 * v, np.full(4, 1e-5)]))
    numeric = [
        (4 * cost(point + h) - cost(point + 2 * h) - 3 * cost(point)) / (2 * h.sum()) for h in steps
    ]
    assert_allclose(gradient, numeric, rtol=1e-5, atol=2e-8)


@both_schemes
@pytest.mark.slow
def test_the_op_in_numba_mode(interpolated):
    k, maturity, v = panel()
    weights = np.random.default_rng(2).normal(size=len(k))
    inputs = [pt.dvector(), pt.dvector()]
    values, _ = GaussianScheme(interpolated)(k, maturity, *inputs, np.lexsort((v, maturity)))
    outputs = [values, *pytensor.grad((weights * values).sum(), inputs)]
    results = pytensor.function(inputs, outputs, mode="NUMBA")(v, LAW)
    expected, jacobian = evaluate(k, maturity, v, LAW, interpolated)
    assert_allclose(results[0], expected)
    assert_allclose(results[1], jacobian[0] * weights)
    assert_allclose(results[2], jacobian[1:] @ weights)


@both_schemes
def test_order_changes_only_the_speed(interpolated):
    k, maturity, v = panel()
    order = np.random.default_rng(3).permutation(len(k))
    shuffled = gaussian_panel(k, maturity, v, LAW, order, interpolated)
    assert_array_equal(shuffled[0], evaluate(k, maturity, v, LAW, interpolated)[0])


@both_schemes
@pytest.mark.parametrize("rho", [-1.0, 1.0])
def test_perfect_correlation_is_the_limit(rho, interpolated):
    values, jacobian = evaluate(*panel(), [*LAW[:3], rho], interpolated)
    assert np.isfinite(jacobian).all()
    near = evaluate(*panel(), [*LAW[:3], rho * (1 - 1e-12)], interpolated)[0]
    assert_allclose(values, near, atol=1e-7)


@both_schemes
def test_what_cannot_be_priced_is_nan(interpolated):
    for law in ([np.nan, 1, 1, 0.0], [0, 1, -1, 0.0], [0, 1, 1, 1.1], [0, 1, 1e200, 0.0]):
        assert np.isnan(evaluate(*panel(), law, interpolated)[0][panel()[1] > 0.1]).all()
    for column, bad in [(0, np.inf), (1, 0.0), (1, 1e300), (1, np.nan), (2, 0.0), (2, np.nan)]:
        quotes = panel()
        quotes[column][7] = bad
        values, jacobian = evaluate(*quotes, LAW, interpolated)
        assert_array_equal(np.flatnonzero(np.isnan(values)), [7])
        assert np.isnan(jacobian[:, 7]).all()
