import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from scipy import stats
from scipy.integrate import cumulative_simpson

from custom_ops.densities import DrawReturns, DrawVariances, ReturnLogp, VarianceLogp
from custom_ops.kernels.densities.bridge import variance_logp
from custom_ops.kernels.densities.return_density import return_logp
from custom_ops.kernels.paths.heston_draws import draw_returns, draw_variances
from tests.calculus import jacobian

MODELS = {
    "paper": np.array([0.08, 2.9, 0.029, 0.4, -0.5]),
    "Feller fails": np.array([0.1, 4.9, 0.034, 1.05, -0.55]),
    "order near -1": np.array([0.0, 1.0, 0.03, 1.2, 0.3]),
    "order 1000": np.array([0.05, 5.0, 0.04, 0.02, -0.8]),
}
SEED = np.array([1])


def chi_square(v, dt, kappa, theta, sigma):
    scale = -(sigma**2) * np.expm1(-kappa * dt) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, v * np.exp(-kappa * dt) / scale, scale=scale)


def steps(parameters):
    """Returns, next variances, variances and lengths, from a day to a year."""
    rng = np.random.default_rng(0)
    dt = np.repeat([1 / 252, 1 / 52, 1 / 12, 1.0], 3)
    v = np.tile([1e-4, 0.03, 0.5], 4)
    v_next = chi_square(v, dt, *parameters[1:4]).ppf(rng.uniform(0.7, 0.99, 12))
    return 2 * draw_returns(SEED, v_next, v, dt, parameters), v_next, v, dt


@pytest.fixture(scope="module")
def weighted_sum():
    x, v_next, v, dt, parameters, weights = inputs = [pt.dvector() for _ in range(6)]
    cost = VarianceLogp()(v_next, v, dt, parameters[1:4])[0] @ weights[::-1]
    cost += ReturnLogp()(x, v_next, v, dt, parameters)[0] @ weights
    gradient = pt.concatenate(pytensor.grad(cost, [x, v_next, v, parameters]))
    # Warnings are errors, so this would fail if PyTensor fell back to object mode.
    return pytensor.function(inputs, [cost, gradient], mode="NUMBA")


@pytest.mark.parametrize("model", MODELS)
def test_gradients_under_random_weights(weighted_sum, model):
    *series, dt = steps(MODELS[model])
    point = np.concatenate([*series, MODELS[model]])
    scale = np.where(point == 0, 1, point)
    weights = np.random.default_rng(1).normal(size=12)

    def at(shift):
        *series, parameters = np.split(point + scale * shift, [12, 24, 36])
        return weighted_sum(*series, dt, parameters, weights)

    zero = np.zeros_like(point)
    expected = jacobian(lambda shift: at(shift)[0], zero)
    np.testing.assert_allclose(at(zero)[1] * scale, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_the_variance_s_density_is_scipy_s(model):
    _, v_next, v, dt = steps(MODELS[model])
    found = VarianceLogp()(v_next, v, dt, MODELS[model][1:4])[0].eval(mode="FAST_COMPILE")
    expected = np.log(chi_square(v, dt, *MODELS[model][1:4]).pdf(v_next))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("dt", [1 / 252, 1 / 12])
@pytest.mark.parametrize("model", MODELS)
def test_values_are_smooth_where_the_method_switches(model, dt):
    v, dt = np.geomspace(1e-6, 2, 20_000), np.full(20_000, dt)
    for logp in (
        return_logp(-2 * np.sqrt(v * dt), 1.01 * v, v, dt, MODELS[model])[0],
        variance_logp(1.01 * v, v, dt, MODELS[model][1:4])[0],
    ):
        # A jump of 1e-8 makes a fourth difference of 3e-8.
        assert (np.abs(np.diff(logp, 4)) < 3e-8 + 1e-11 * np.abs(logp[4:])).all()


def test_wild_proposals_neither_raise_nor_give_infinite_density():
    rng = np.random.default_rng(2)
    wild = np.exp(rng.normal(size=(5000, 9)) * rng.choice([3, 30, 100], (5000, 1)))
    wild[:, 8] = np.tanh(np.log(wild[:, 8]))
    odd = rng.random(wild.shape) < 0.03
    wild[odd] = rng.choice([np.nan, np.inf, -np.inf, -1.0], odd.sum())
    for row in wild:
        x, v_next, v, dt = row[:4, None]
        assert return_logp(x, v_next, v, dt, row[4:])[0] != np.inf
        assert variance_logp(v_next, v, dt, row[5:8])[0] != np.inf
        assert not draw_variances(SEED, v, dt, row[5:8]) < 0
        draw_returns(SEED, v_next, v, dt, row[4:])


def test_misuse_is_refused():
    x = pt.dvector()
    logp, derivatives = VarianceLogp()(np.ones(2), np.ones(2), x, np.ones(3))
    with pytest.raises(NullTypeGradError):
        pytensor.grad(logp.sum(), x)
    with pytest.raises(ValueError, match="equally long"):
        logp.eval({x: np.ones(3)}, mode="FAST_COMPILE")
    assert tuple(derivatives.shape.eval({x: np.ones(2)}, mode="FAST_COMPILE")) == (5, 2)
    with pytest.raises(NullTypeGradError):
        pytensor.grad(VarianceLogp()(x, x, np.ones(2), np.ones(3))[1].sum(), x)


def test_draws_depend_on_the_seed_alone():
    seed, parameters = pt.lvector(), pt.dvector()
    dt, first = np.full(50, 1 / 52), np.array([0.04])
    path = DrawVariances()(seed, first, dt, parameters[1:4])
    returns = DrawReturns()(seed, path, pt.concatenate([first, path[:-1]]), dt, parameters)
    draw = pytensor.function([seed, parameters], [path, returns], mode="NUMBA")
    once, other, again = (np.array(draw([seed], MODELS["paper"])) for seed in (1, 2, 1))
    np.testing.assert_array_equal(once, again)
    assert once.shape == (2, 50)
    assert (once != other).all()


@pytest.mark.parametrize("model", ["paper", "Feller fails", "order 1000"])
def test_a_path_follows_the_chi_square_law(model):
    dt = np.random.default_rng(3).choice([1 / 252, 1 / 52, 1.0], 50_000)
    path = draw_variances(SEED, np.array([0.04]), dt, MODELS[model][1:4])
    ranks = chi_square(np.r_[0.04, path[:-1]], dt, *MODELS[model][1:4]).cdf(path)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("draws", [40_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("model", "v_next", "v", "dt"),
    [
        ("paper", 0.05, 0.03, 1 / 52),
        ("paper", 0.01, 0.05, 5.0),
        ("Feller fails", 0.02, 0.03, 1 / 252),
        ("Feller fails", 1e-6, 1e-4, 1 / 252),
        ("order near -1", 1e-3, 1e-2, 1 / 12),
        ("order 1000", 0.041, 0.04, 1.0),
    ],
)
def test_returns_follow_their_density(model, v_next, v, dt, draws):
    given = np.array([[v_next], [v], [dt]])
    x = draw_returns(SEED, *np.repeat(given, draws, axis=1), MODELS[model])
    grid = np.median(x) + x.std() / 50 * np.sinh(np.linspace(-9, 9, 4001))
    density = np.exp(return_logp(grid, *np.repeat(given, 4001, axis=1), MODELS[model])[0])
    cdf = cumulative_simpson(density, x=grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-6)
    edges = np.r_[0, 0.001, 0.01, np.linspace(0.05, 0.95, 19), 0.99, 0.999, 1]
    counts = np.histogram(np.interp(x, grid, cdf / cdf[-1]), edges)[0]
    assert stats.chisquare(counts, draws * np.diff(edges)).pvalue > 1e-3
