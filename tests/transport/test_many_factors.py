"""A sum of any number of Heston's factors, on returns and a VIX, is smoothed and filtered."""

import json
from dataclasses import asdict, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import zoo
from tests.calculus import jacobian
from tests.markets import ALL, FAST, SLOW, TWO_FACTORS
from zoo.backend import interpreted
from zoo.blocks import assemble, specify
from zoo.equations import Values, constants
from zoo.equations.dynamics import MU, FactorSum
from zoo.equations.transitions import MatchedSum
from zoo.forecasting import Filter
from zoo.models._heston import Heston
from zoo.results import Fit
from zoo.results._record import to_dataset
from zoo.transport import Geometry
from zoo.transport._pseudo_observations import Likelihood, Probes, Reference, tabulator

LAWS = {
    "fast": FAST | {"theta": 0.04, "sigma": 0.4},
    "middle": {"kappa": 4.0, "theta": 0.03, "sigma": 0.25, "rho": 0.3, "lam": -1.0},
    "slow": SLOW | {"sigma": 0.1},
}
SIZE, DAY = 8, 1 / 252


class HestonSum(FactorSum):
    name, title = "sum_of_hestons", "Sum of Heston's factors"
    each, transitions = Heston(), {"matched": MatchedSum}

    def __init__(self, count):
        self.factors, own = tuple(LAWS)[:count], [x for x in Heston.parameters if x is not MU]
        named = (replace(x, name=f"{x.name}_{name}") for x in own for name in self.factors)
        self.parameters = MU, *named

    def time_value(self, v, contracts, p):
        raise NotImplementedError

    def average_variance(self, v, contracts, p):
        return sum(self.each.average_variance(x, contracts, part) for x, part in self.split(v, p))


def truth_of(law):
    own = {f"{x}_{name}": y for name in law.factors for x, y in LAWS[name].items()}
    return own | {"mu": 0.05, "vix_scale": 0.02}


@pytest.fixture(scope="module")
def data():
    truth = TWO_FACTORS | {"theta_fast": 0.06, "error_scale": 0.003, "vix_scale": 0.02}
    market = zoo.simulate("two_factor", truth, SIZE, random_seed=1)
    return replace(market, quotes=market.quotes[:0], truth={})


@pytest.mark.parametrize("count", [1, 3])
def test_the_smoother_is_an_exact_change_of_variables(data, count):
    law, free = HestonSum(count), ("sigma_fast", "rho_fast", "vix_scale")
    fixed = {name: x for name, x in truth_of(law).items() if name not in free}
    geometry = Geometry(square_root_like=True)
    model = assemble(specify(law, geometry, data, fixed, None, "vega", "normal", None))
    path, inputs = model["factors"], model.value_vars
    smoother, z = model.rvs_to_transforms[path], model.rvs_to_values[path]
    normals = smoother.forward(path, *path.owner.inputs)
    log_jacobian = smoother.log_jac_det(z, *path.owner.inputs)
    graphs = model.replace_rvs_by_values([path, normals, log_jacobian])
    logp = model.logp()
    call = interpreted(inputs, [*graphs, logp, *pt.grad(logp, inputs)])

    def at(x):
        return call(*x[:3], x[3:].reshape(SIZE, count))

    rng = np.random.default_rng(2)
    x = rng.normal(size=3 + SIZE * count) / 2
    v, back, log_jacobian, _, *slopes = at(x)
    assert v.shape == (SIZE, count)
    np.testing.assert_allclose(back.ravel(), x[3:], atol=1e-8)
    matrix = jacobian(lambda x: at(x)[0].ravel(), x, 1e-5)[:, 3:]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-5)
    expected = jacobian(lambda x: at(x)[3], x, 1e-4)
    np.testing.assert_allclose(np.concatenate(slopes, axis=None), expected, atol=1e-5)
    points = rng.normal(size=(20, SIZE * count))
    assert np.std([at(np.r_[0, 0, 0, z])[-1].ravel() + z for z in points]) < 0.3


def test_a_likelihood_of_several_factors_gives_its_own_curvature():
    root, mode = np.random.default_rng(3).normal(size=(3, 3)), np.array([0.04, 0.02, 0.01])
    likelihood = Likelihood(lambda v, p: -(((v - mode) @ root) ** 2) / 2)
    v = np.tile(mode, (4, 1))
    reference = Reference(np.array([0 * v, v, np.ones_like(v)]), -np.ones(3))
    probes = Probes(reference, [np.zeros(0)], [], np.eye(1), np.eye(1))
    (found,) = tabulator(likelihood, pt.dmatrix(), pt.dvector(), Values())(probes)
    np.testing.assert_allclose(found.precision[0].reshape(4, 3, 3), [root @ root.T] * 4, rtol=1e-3)
    np.testing.assert_allclose(found.slopes, 0, atol=1e-12)


def test_the_filter_agrees_with_draws_from_the_model(data):
    law, start = HestonSum(3), np.array([0.03, 0.02, 0.01])
    truth, first = truth_of(law), data.select(end=data.prices.index[-2], **ALL)

    def vix(v):
        kappa, theta, lam = (
            np.array([x[name] for x in LAWS.values()]) for name in ("kappa", "theta", "lam")
        )
        level, fading = kappa * theta / (kappa + lam), (kappa + lam) * 30 / 365
        return np.sqrt(np.sum(level - (v - level) * np.expm1(-fading) / fading, axis=-1))

    data = replace(data, vix=data.vix.where(data.vix.index < data.vix.index[-1], 1.02 * vix(start)))
    factors = np.broadcast_to(start, (1, 200, SIZE - 1, 3))
    posterior = xr.Dataset({"factors": (("chain", "draw", "date", "factor"), factors)})
    idata = xr.DataTree.from_dict({"posterior": posterior, "market": to_dataset(first)})
    described = {"priors": truth, "errors": asdict(zoo.Errors()), "dt": DAY}
    described |= {"law": law.record() | {"count": 3}, "transition": "matched"}
    idata.attrs["svzoo_model"] = json.dumps(described)
    fit = Fit(idata)
    (day,) = Filter(fit, data).run(fit.draws(50), np.random.default_rng(4))

    count, p, step = 100_000, constants(truth), fit.transition
    starts = np.tile(start, (count, 1))
    ends = step.next_variance(pt.constant(starts), DAY, p)
    ends = pm.draw(ends, random_seed=5, mode="FAST_COMPILE")
    path = pt.constant(np.stack([starts, ends], axis=1).reshape(-1, 3))
    returns = step.returns(path, pt.full(2 * count - 1, DAY), p, slice(None, None, 2))
    of_return = interpreted([], [pm.logp(returns, data.returns.iloc[-1])])()[0]
    joint = of_return + stats.lognorm.logpdf(data.vix.iloc[-1], 0.02, scale=vix(ends))
    for scores, logp in [(day.return_score, of_return), (day.joint_score, joint)]:
        assert scores.mean() == pytest.approx(special.logsumexp(logp, b=1 / count), abs=0.03)
        assert scores.std() < 0.1
    np.testing.assert_allclose(day.v.mean(axis=(0, 1)), special.softmax(joint) @ ends, rtol=0.005)
