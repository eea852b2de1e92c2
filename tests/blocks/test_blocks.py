"""Models written from the public blocks: their densities, their smoothers and their errors."""

from functools import partial

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from tests import oracles
from tests.blocks import written
from tests.calculus import jacobian, untransformed_terms
from tests.markets import small_market
from zoo import blocks, ops
from zoo.backend import interpreted
from zoo.sampling import prepare
from zoo.transport import preparations_of

DATA = small_market(size=12)
RETURNS = small_market(quotes=False, size=12)
V = DATA.truth["v"].to_numpy()
P = {"mu": 0.1, "kappa": 3.0, "theta": 0.05, "sigma": 0.6, "rho": -0.5, "lam": -1.0}
POINT = P | {"level": 0.15, "kappa_q": 2.0, "error_scale": 0.02, "v": V}
JUMPS = {"intensity": 80.0, "jump_mean": -0.03, "jump_sd": 0.02}


def square_root(data, **options):
    return blocks.variance_path(data, lambda v: 3 * (0.05 - v), lambda v: 0.6 * v**0.5, **options)


@pytest.mark.usefixtures("no_laplace")
def test_a_hand_written_heston_has_the_density_of_the_papers_formulas():
    terms = untransformed_terms(written.heston(DATA), POINT)
    expected = oracles.heston_matched_logp(DATA.returns.to_numpy(), DATA.dt.to_numpy(), V, P)
    assert terms["v"] + terms["returns"].sum() == pytest.approx(expected, abs=1e-4)
    built_in = untransformed_terms(zoo.heston(DATA, errors="vega"), POINT)
    np.testing.assert_allclose(terms["quotes"], built_in["quotes"], atol=1e-6)


@pytest.mark.usefixtures("no_laplace")
def test_an_error_model_s_parameters_may_be_tensors_numbers_or_priors():
    errors = zoo.Errors("log", student_t=True, persistent=True, covariance="full", day_edges=())
    given = {"error_df": 5, "error_ar": zoo.Prior("Normal", mu=0, sigma=1)}
    point = POINT | {"error_ar": 0.4, "error_partial": [0.3, -0.2, 0.1]}
    terms = untransformed_terms(written.heston(DATA, errors, **given), point)
    built_in = untransformed_terms(
        zoo.heston(DATA, given | {"error_scale": 0.02}, errors=errors), point
    )
    for name in ("quotes", "error_ar", "error_partial"):
        np.testing.assert_allclose(terms[name], built_in[name], atol=1e-5)


@pytest.mark.usefixtures("no_laplace")
@pytest.mark.parametrize(
    ("options", "build", "extra"),
    [
        ({"df": 5}, partial(zoo.heston, returns="student_t"), {"return_df": 5}),
        ({"jump_rate": lambda v: 80 * v, "jump_mean": -0.03, "jump_sd": 0.02}, zoo.svj, JUMPS),
        (
            {"jump_rate": 80, "jump_mean": -0.03, "jump_sd": 0.02},
            partial(zoo.svj, constant_rate=True),
            JUMPS,
        ),
    ],
)
def test_returns_may_have_fat_tails_or_jumps(options, build, extra):
    with pm.Model() as model:
        blocks.returns(square_root(RETURNS), 0.1, -0.5, **options)
    found, expected = (
        untransformed_terms(x, {"v": V})["returns"] for x in (model, build(RETURNS, P | extra))
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.usefixtures("no_laplace")
def test_a_drift_may_change_from_step_to_step():
    regime = np.arange(11) // 6
    with pm.Model() as model:
        theta = pm.LogNormal("theta", np.log([0.02, 0.3]), 1e-6)
        v = blocks.variance_path(
            RETURNS, lambda v: 100 * (theta[regime] - v), lambda v: 0.1 * v, transition="euler"
        )
    mean, sd = (
        V[:-1] + 100 * (np.array([0.02, 0.3])[regime] - V[:-1]) / 252,
        0.1 * V[:-1] / 252**0.5,
    )
    expected = stats.norm.logpdf(V[1:], mean, sd).sum() + stats.lognorm.logpdf(
        V[0], 1.5, scale=np.exp(-3.5)
    )
    assert untransformed_terms(model, {"theta": [0.02, 0.3], "v": V})["v"] == pytest.approx(
        expected
    )
    drawn = pm.draw(v, 20, random_seed=1, mode="FAST_COMPILE")
    assert np.median(drawn, axis=0)[[6, 11]] == pytest.approx([0.02, 0.28], abs=0.01)


def curvature_in_the_path(model, **at):
    """The eigenvalues of minus the Hessian in the path's normals. A perfect smoother gives ones."""
    z = model.rvs_to_values[model["v"]]
    slope = interpreted(model.value_vars, [pt.grad(model.logp(), z)])
    point = model.initial_point() | at

    def gradient(x):
        return slope(*(x if each is z else point[each.name] for each in model.value_vars))[0]

    hessian = jacobian(gradient, np.zeros(12))
    return np.linalg.eigvalsh(-(hessian + hessian.T) / 2), gradient(np.zeros(12))


def test_the_smoother_follows_a_plain_observation_and_its_parameters():
    realised = V * np.exp(0.02 * np.random.default_rng(1).normal(size=12))
    with pm.Model() as model:
        bias, noise = pm.Normal("bias", 0, 0.03), pm.LogNormal("noise", np.log(0.02), 0.3)
        v = square_root(RETURNS)
        blocks.returns(v, 0.1, pm.Uniform("rho", -0.8, 0))  # defined after the path
    model.logp()  # the Laplace approximation must run again once the model has more to say
    with model:
        pm.LogNormal("realised", bias + pt.log(v), noise, observed=realised)
    model = cloudpickle.loads(cloudpickle.dumps(model))
    # Unguided, the curvature would be up to 250 and the slopes in the tens.
    for at in ({}, {"bias": 0.05, "noise_log__": np.log(0.01)}):
        curvature, slope = curvature_in_the_path(model, **at)
        assert 0.7 < curvature.min() <= curvature.max() < 1.4
        assert np.abs(slope).max() < 0.5


def test_the_smoother_s_change_of_variables_is_exact():
    model = written.heston(DATA)
    v = model.replace_rvs_by_values([model["v"]])[0]
    log_jacobian = model.logp([model["v"]]) - model.logp([model["v"]], jacobian=False)
    function, point = interpreted(model.value_vars, [v, log_jacobian]), model.initial_point()
    others = [point[x.name] + 0.1 for x in model.value_vars[:-1]]
    z = np.random.default_rng(2).normal(size=12)
    expected = np.linalg.slogdet(jacobian(lambda z: function(*others, z)[0], z))[1]
    assert function(*others, z)[1] == pytest.approx(expected, abs=1e-6)


def test_mistakes_are_named():
    with pm.Model():
        with pytest.raises(ValueError, match="a value for each of the 11 steps"):
            blocks.variance_path(DATA, lambda v: np.ones(12) - v, lambda v: v)
        with pytest.raises(ValueError, match="not `math` or `if`"):
            blocks.variance_path(DATA, lambda v: 1 if v > 0 else 0, lambda v: v)
        with pytest.raises(ValueError, match="diffusion must be positive"):
            blocks.variance_path(DATA, 0, lambda v: -v)
        with pytest.raises(ValueError, match="a function of v alone"):
            blocks.variance_path(DATA, lambda v, p: -v, lambda v: v)
        with pytest.raises(ValueError, match="standard deviation of log v"):
            square_root(DATA, start=0.04)
        v = square_root(DATA)
        law = {"kappa": 4, "theta": 0.04, "sigma": 0.5, "rho": -0.5}
        with pytest.raises(ValueError, match="for each date, and not for each quote"):
            blocks.quotes(DATA, ops.heston(**blocks.contracts(DATA, v) | {"v": v}, **law))
        with pytest.raises(ValueError, match="a model of its own inside it"):
            square_root(DATA)
        with pytest.raises(TypeError, match="as it was returned"):
            blocks.returns(2 * v, 0, 0)
        with pytest.raises(ValueError, match="all of jump_rate"):
            blocks.returns(v, 0, 0, jump_rate=1)
        with pytest.raises(ValueError, match=r"shape \(12,\), but there are"):
            blocks.quotes(DATA, v)
        with pytest.raises(zoo.DataError, match="no option quotes"):
            blocks.contracts(RETURNS, v)
        with pytest.raises(zoo.DataError, match="other dates"):
            blocks.contracts(small_market(size=8), v)
        terms = blocks.contracts(DATA, v)
        price = ops.black(vol=terms.pop("v") ** 0.5, **terms)
        with pytest.raises(ValueError, match="Did you mean 'error_scale'"):
            blocks.quotes(DATA, price, eror_scale=0.01)


def test_a_vector_beside_scalars_starts_near_its_prior():
    data = small_market(quotes=False)
    with pm.Model() as model:
        kappa, sigma = pm.LogNormal("kappa", 1.4, 1), pm.LogNormal("sigma", -0.7, 1, shape=2)
        by_step = sigma[np.arange(len(data.returns)) % 2]
        v = blocks.variance_path(data, lambda v: kappa * (0.04 - v), lambda v: by_step * v**0.5)
        blocks.returns(v, 0.05, -0.5)
    prepare(model)
    assert np.abs(preparations_of(model)[0].unwhitened["sigma"][0] + 0.7).max() < 2
