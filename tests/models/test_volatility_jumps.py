"""Users' own laws with jumps in the price."""

import json

import numpy as np
import pytest

import zoo
from tests.calculus import untransformed_terms
from zoo import Prior, Volatility
from zoo.models._volatility import VolatilityDynamics, dynamics_of

TRUTH = {"mu": 0.08, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.6, "lam": -1.5}
TRUTH |= {"intensity": 60.0, "jump_mean": -0.04, "jump_sd": 0.05}
TRUTH |= {"lam_intensity": -0.3, "lam_jump": -0.02, "error_scale": 0.003}


def square_root(jump_rate, **priors):
    """With the default priors of `zoo.svj`."""
    usual = {
        "kappa": Prior("LogNormal", mu=1.4, sigma=1),
        "theta": Prior("LogNormal", mu=-3.2, sigma=1.25),
        "sigma": Prior("LogNormal", mu=-0.7, sigma=1),
        "lam": Prior("Normal", mu=0, sigma=5),
        "intensity": Prior("LogNormal", mu=3.4, sigma=1.25),
    }
    return Volatility(
        usual | priors,
        drift=lambda v, p: p.kappa * (p.theta - v),
        diffusion=lambda v, p: p.sigma * np.sqrt(v),
        premium=lambda v, p: p.lam * v,
        jump_rate=jump_rate,
    )


PROPORTIONAL = square_root(lambda v, p: p.intensity * v)


@pytest.mark.parametrize("constant_rate", [False, True])
def test_a_square_root_law_with_jumps_is_svj(no_laplace, constant_rate):
    truth = TRUTH | {"vix_scale": 0.05, "intensity": 2.0 if constant_rate else 60.0}
    data = zoo.simulate("bates" if constant_rate else "svj", truth, 12, random_seed=1)
    point = truth | {"v": data.truth["v"].to_numpy()}
    law = square_root(lambda v, p: p.intensity) if constant_rate else PROPORTIONAL
    own = untransformed_terms(zoo.stochastic_volatility(data, law, errors="vega"), point)
    built_in = untransformed_terms(zoo.svj(data, constant_rate=constant_rate, errors="vega"), point)
    for name, tolerance in {"returns": 1e-10, "vix": 1e-3, "quotes": 0.01}.items():
        np.testing.assert_allclose(own[name], built_in[name], atol=tolerance)


def test_the_premia_come_last_and_only_with_options():
    own = square_root(lambda v, p: p.intensity, lam_intensity=Prior("HalfNormal", sigma=1))
    law = dynamics_of(own)[0]
    assert [x.name for x in law.parameters if x.pricing_only] == [
        "lam",
        "lam_jump",
        "lam_intensity",
    ]
    record = json.loads(json.dumps(law.record()))
    again = VolatilityDynamics(record["title"], record["formulas"], record["refinement"])
    assert again.jumps
    assert {x.name for x in again.parameters} == {x.name for x in law.parameters}


def test_without_jumps_their_names_are_free():
    priors = {"jump_mean": Prior("LogNormal", mu=0, sigma=1), "sigma": 0.5}
    own = Volatility(priors, lambda v, p: p.jump_mean * (0.04 - v), lambda v, p: p.sigma * v)
    law = dynamics_of(own)[0]
    assert law.jumps is None
    assert {x.name for x in law.parameters} == {"mu", "rho", "jump_mean", "sigma"}


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda v, p: 1 - p.intensity * v, "jump_rate is -.* must not be negative"),
        (lambda v, p: p.intensity * np.exp(p.lam_intensity), "In the jump_rate: .*lam_intensity"),
        (lambda v, p: 1.0, "prior for 'intensity', which no function uses"),
    ],
)
def test_mistakes_in_the_rate_are_named(rate, message):
    with pytest.raises(ValueError, match=message):
        dynamics_of(square_root(rate))


@pytest.mark.slow
def test_recovery_and_the_tools_of_a_saved_fit(tmp_path):
    law = square_root(lambda v, p: p.intensity * v**2 / 0.04)
    market = zoo.simulate(law, TRUTH, 130, days=(14, 60), random_seed=2)
    data = market.select(end="2021-06-15")
    # With the jumps' size free too, five months leave a curved ridge and a long second run.
    fixed = {name: TRUTH[name] for name in ("jump_mean", "jump_sd", "lam_jump")}
    model = zoo.stochastic_volatility(data, law, fixed, errors="vega")
    zoo.save(zoo.fit(model, random_seed=1, progressbar=False), tmp_path / "jumps.nc")
    idata = zoo.load(tmp_path / "jumps.nc")
    table = zoo.summary(idata).dropna(subset="r_hat")
    assert ((table["mean"] - table["truth"]).abs() < 3 * table["sd"]).all()
    assert zoo.diagnose(idata).measures["pricer_error"] < 1e-4
    assert zoo.analysis.jumps(idata)["probability"].idxmax() == data.returns.idxmin()
    covered = zoo.analysis.coverage(zoo.predict(idata, market))["predictive 95%"]
    assert covered > 0.85
