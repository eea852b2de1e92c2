"""The steps under pm.sample, and the papers' samplers beside NUTS."""

import numpy as np
import pymc as pm
import pytest

import zoo
from tests.markets import small_market
from tests.steps.agreement import assert_agree
from zoo import Errors, Prior, steps

HESTON = {"mu": 0.06, "kappa": 4.0, "theta": 0.04, "sigma": 0.5, "rho": -0.6}
LOGS = {"mu": 0.06, "kappa": 8.0, "theta": 0.04, "sigma": 3.0, "rho": -0.6}
JUMPS = {"intensity": 300.0, "jump_mean": -0.04, "jump_sd": 0.03}
PLAIN = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
PLAIN |= {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def names(model):
    return [repr(step) for step in steps.paper_scheme(model)]


def test_forbes_s_scheme_follows_the_priors():
    data, scale = small_market(size=8), Prior("InverseGamma", alpha=2, beta=0.1, squared=True)
    priors = {"theta": 0.04, "error_scale": scale, "mu": Prior("Laplace", mu=0, b=1)}
    assert names(zoo.heston(data, priors, errors=Errors("price", regression=True))) == [
        "KalmanBlocks(v)",
        "Conjugate(intercept)",
        "Conjugate(error_scale)",
        "RandomWalk(kappa)",
        "RandomWalk(sigma)",
        "Tailored(lam)",
        "Tailored(rho)",
        "Tailored(mu)",
        "Tailored(slope)",
    ]


@pytest.fixture(scope="module")
def model():
    return zoo.heston(small_market(quotes=False, size=8), {"kappa": 4, "theta": 0.04, "sigma": 0.9})


def test_a_seed_decides_the_draws_and_acceptance_is_reported(model):
    with pytest.warns(zoo.FitWarning, match="NOT converged"):
        first, second = (
            zoo.fit(model, 30, 2, 5, "paper", tune=50, cores=n, progressbar=False) for n in (1, 2)
        )
    assert first["posterior"].to_dataset().equals(second["posterior"].to_dataset())
    rates = first["sample_stats"]["accepted"].mean(["chain", "draw"]).to_series()
    assert list(rates.index) == ["SingleSite(v)", "Conjugate(mu)", "Tailored(rho)"]
    assert 0.3 < rates["SingleSite(v)"] < 0.6
    assert set(first["log_prior"]) == {"mu", "rho"}
    with pytest.raises(ValueError, match="pass its model"):
        zoo.marginal_likelihood(first)


def test_what_a_step_cannot_do_is_refused(model):
    with pytest.raises(ValueError, match="neither normal nor"):
        steps.Conjugate("rho", model)
    with pytest.raises(ValueError, match="free variables: mu, rho, v"):
        steps.RandomWalk("kappa", model)
    with pytest.raises(ValueError, match="model with jumps"):
        steps.JumpGibbs(model)
    with model.copy() as extended:
        pm.Potential("smooth", -extended["v"].std())
        with pytest.raises(ValueError, match="which dates smooth depends on"):
            steps.SingleSite()
        assert list(map(repr, steps.metropolis_scheme())) == [
            "PathShocks(v)",
            "Interweave(mu, rho)",
        ]
    with pytest.raises(ValueError, match="discrete variables: none"):
        steps.IntegerWalk("mu", model)


@pytest.mark.slow
def test_steps_run_under_spawn_and_beside_nuts():
    model = zoo.heston(
        fortnightly("heston", HESTON), {"kappa": 4, "theta": 0.04, "sigma": 0.4}, errors="vega"
    )

    def sample(draws, **options):
        step = [steps.KalmanBlocks(model, length=3), steps.Conjugate("mu", model)]
        return pm.sample(draws, chains=2, model=model, step=step, random_seed=1, **PLAIN, **options)

    spawned, here = (
        sample(20, tune=20, **x) for x in [{"cores": 2, "mp_ctx": "spawn"}, {"cores": 1}]
    )
    np.testing.assert_allclose(spawned["posterior"]["v"], here["posterior"]["v"])
    mixed = sample(1000, tune=200, cores=1, target_accept=0.95)
    assert "tree_depth" in mixed["sample_stats"]  # rho is left to NUTS
    assert_agree(mixed, zoo.fit(model, random_seed=1, progressbar=False))


@pytest.mark.slow
def test_a_model_with_quotes_keeps_its_density_under_spawn():
    model = zoo.black_scholes(small_market(size=8), errors="vega")
    spawned, here = (
        pm.sample(
            20,
            tune=20,
            chains=2,
            model=model,
            step=steps.paper_scheme(model),
            random_seed=1,
            **PLAIN,
            **x,
        )
        for x in [{"cores": 2, "mp_ctx": "spawn"}, {"cores": 1}]
    )
    np.testing.assert_allclose(spawned["posterior"]["theta"], here["posterior"]["theta"])


def fortnightly(name, law, transition=None):
    """Long steps, and few and noisy quotes, on which one-at-a-time updates still mix."""
    options = {"days": [40], "deltas": [0.3, 0.7], "transition": transition}
    data = zoo.simulate(name, law, 90, **options, random_seed=1)
    return data.select(every="2W-FRI")


QUOTED = HESTON | {"lam": 0, "error_scale": 0.03}
TIGHT = {
    "sigma": Prior("LogNormal", mu=-0.5, sigma=0.3),
    "rho": Prior("Normal", mu=-0.4, sigma=0.25),
}
TIGHT |= {
    "kappa": Prior("LogNormal", mu=1.4, sigma=0.4),
    "theta": Prior("LogNormal", mu=-3.2, sigma=0.4),
}
PREMIUM = {"lam": Prior("Normal", mu=0, sigma=2)}
PAPERS = {
    "Forbes": lambda: zoo.heston(fortnightly("heston", QUOTED), TIGHT | PREMIUM, errors="vega"),
    "Yang": lambda: zoo.heston(fortnightly("heston", HESTON), TIGHT),
    "Lamoureux": lambda: zoo.heston(
        fortnightly("heston", QUOTED, "euler"), TIGHT | PREMIUM, "exact", "vega"
    ),
    "Cheng": lambda: zoo.loglinear(
        fortnightly("loglinear", LOGS),
        TIGHT | {"sigma": Prior("LogNormal", mu=1, sigma=0.3)},
        errors="vega",
    ),
    "Yoon": lambda: zoo.svj(fortnightly("svj", HESTON | JUMPS), TIGHT),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
@pytest.mark.parametrize("paper", PAPERS)
def test_each_paper_s_sampler_agrees_with_nuts(paper):
    model = PAPERS[paper]()
    found = zoo.fit(model, 7000, 2, 1, "paper", tune=300, progressbar=False)
    assert_agree(found, zoo.fit(model, random_seed=1, progressbar=False))


def test_a_coefficient_that_starts_at_zero_hides_no_bend_from_a_conjugate_step():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Normal("y", b * pm.math.tanh(3 * a), 1.5, observed=1.0)
        assert repr(steps.Conjugate("b")) == "Conjugate(b)"
        with pytest.raises(ValueError, match="neither normal nor"):
            steps.Conjugate("a")


@pytest.mark.slow
def test_a_discrete_variable_may_index_another_s_prior():
    with pm.Model() as model:
        regime = pm.Categorical("regime", [0.3, 0.7])
        pm.Normal("level", pm.math.constant([0.0, 1.0])[regime])
    step, point, drawn = steps.IntegerWalk("regime", model), {"regime": 0, "level": 0.5}, []
    step.setup_chain(np.random.default_rng(1), 0, 2000)
    for _ in range(2000):
        point = step.step({name: np.array(x) for name, x in point.items()})[0]
        drawn.append(point["regime"])
    assert np.mean(drawn) == pytest.approx(0.7, abs=0.05)
