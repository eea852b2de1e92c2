"""Geweke's (2004) joint-distribution test of each step.

A step, followed by a fresh draw of the data, must leave the prior of what it moves unchanged.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import zoo
from zoo import Errors, Prior, steps
from zoo.steps import _parameters, _paths, target_of

DT, SIZE = 0.02, 6
FIXED = {"mu": 0.1, "kappa": 6.0, "theta": 0.05, "sigma": 0.6, "rho": -0.6, "lam": -1.0}
FIXED |= {"error_scale": 0.3}
JUMPS = {"intensity": 300.0, "jump_mean": -0.06, "jump_sd": 0.04}
CARRY = 0.7
CHAINS = 100


def market(quotes):
    """A call at the money on four dates, one of them after a gap."""
    dates = pd.bdate_range("2024-01-01", periods=SIZE)
    prices = pd.Series(100 * np.exp(0.01 * (np.arange(SIZE) % 2)), dates)
    table = {"date": dates[[0, 1, 3, 4]], "days": 90, "strike": 100.0, "type": "call"}
    table |= {"price": 4.0, "forward": 100.0, "discount": 1.0}
    return zoo.read_market(prices, pd.DataFrame(table) if quotes else None)


def draw_path(p, rng, count, in_logs=False):
    """From the prior, as (date, count)."""
    kappa, theta, sigma = p["kappa"], p["theta"], p["sigma"]
    if in_logs:
        h = [rng.normal(np.log(theta), sigma / np.sqrt(2 * kappa), count)]
        for _ in range(SIZE - 1):
            h.append(rng.normal(h[-1] + kappa * DT * (np.log(theta) - h[-1]), sigma * DT**0.5))
        return np.exp(h)
    spread = np.log1p(sigma**2 / (2 * kappa * theta))
    v = [rng.lognormal(np.log(theta) - spread / 2, np.sqrt(spread), count)]
    for _ in range(SIZE - 1):
        mean, sd = v[-1] + kappa * (theta - v[-1]) * DT, sigma * np.sqrt(v[-1] * DT)
        v.append(stats.truncnorm.rvs(-mean / sd, np.inf, mean, sd, random_state=rng))
    return np.array(v)


def draw_data(p, v, rng, quotes, in_logs=False):
    before = v[:-1]
    if in_logs:
        drift = p["kappa"] * DT * np.log(p["theta"] / before)
        shock = (np.diff(np.log(v)) - drift) / (p["sigma"] * DT**0.5)
    else:
        drift = p["kappa"] * (p["theta"] - before) * DT
        shock = (np.diff(v) - drift) / (p["sigma"] * np.sqrt(before * DT))
    noise = p["rho"] * shock + np.sqrt(1 - p["rho"] ** 2) * rng.normal(size=SIZE - 1)
    returns = (p["mu"] - before / 2) * DT + np.sqrt(before * DT) * noise
    if "intensity" in p:
        rate, mean, sd = p["intensity"] * before * DT, p["jump_mean"], p["jump_sd"]
        count = rng.poisson(rate)
        returns += rng.normal(count * mean, sd * np.sqrt(count)) - rate * np.expm1(mean + sd**2 / 2)
    if not quotes:
        return {"log_return": returns}
    speed, errors = p["kappa"] + p["lam"], rng.normal(size=4)
    for i, gap in enumerate([1, 2, 1] * ("error_ar" in p)):
        errors[i + 1] = CARRY**gap * errors[i] + np.sqrt(1 - CARRY ** (2 * gap)) * errors[i + 1]
    law = speed, p["kappa"] * p["theta"] / speed, p["sigma"], p["rho"]
    price = zoo.pricing.heston(100, 100, 90 / 365, v[[0, 1, 3, 4]], *law)
    return {"log_return": returns, "quoted_price": price + p["error_scale"] * errors}


def heston(quotes, priors, **errors):
    errors = Errors("price", delta_edges=(), day_edges=(), **errors)
    fixed = FIXED | priors | ({"error_ar": CARRY} if errors.persistent else {})
    return zoo.heston(market(quotes), fixed, "euler", errors, dt=DT), fixed


def loglinear():
    fixed = {name: FIXED[name] for name in ("mu", "kappa", "theta", "rho")} | {"sigma": 3.0}
    return zoo.loglinear(market(False), fixed, "euler", dt=DT), fixed


def svj():
    priors = {"mu": NORMAL, "intensity": Prior("Gamma", alpha=6, beta=0.02)}
    fixed = {x: FIXED[x] for x in ("kappa", "theta", "sigma", "rho")} | JUMPS | priors
    return zoo.svj(market(False), fixed, "euler", dt=DT), fixed


NORMAL, LEVERAGE = Prior("Normal", mu=0.1, sigma=0.6), Prior("Uniform", lower=-0.95, upper=0.5)
SCALE = Prior("InverseGamma", alpha=4, beta=0.3, squared=True)
SPREAD = Prior("LogNormal", mu=-0.7, sigma=0.3)
PRIORS = {
    SPREAD: lambda rng, n: rng.lognormal(-0.7, 0.3, n),
    NORMAL: lambda rng, n: rng.normal(0.1, 0.6, n),
    LEVERAGE: lambda rng, n: rng.uniform(-0.95, 0.5, n),
    SCALE: lambda rng, n: np.sqrt(0.3 / rng.gamma(4, size=n)),
    Prior("Gamma", alpha=6, beta=0.02): lambda rng, n: rng.gamma(6, 50, n),
}


def biased(step, monkeypatch):
    """Accept too readily, as when a proposal's density is dropped or inverted."""
    accepts = step._accepts
    monkeypatch.setattr(step, "_accepts", lambda log_ratio: accepts(log_ratio / 2))


def tempered(step, monkeypatch):
    by_date = step._by_date
    monkeypatch.setattr(step, "_by_date", lambda *x: 0.6 * by_date(*x))


def one_way(step, monkeypatch):
    monkeypatch.setattr(step, "_log_kernel", lambda *_: 0.0)


def too_wide(step, monkeypatch):
    coefficients = _parameters._coefficients
    monkeypatch.setattr(_parameters, "_coefficients", lambda *x: np.divide(coefficients(*x), 1.6))


def too_few_jumps(step, monkeypatch):
    draw = _paths.draw_jumps
    monkeypatch.setattr(_paths, "draw_jumps", lambda a, b, c, *x: draw(a, b, c / 3, *x))


def no_jacobian(scheme, monkeypatch):
    coordinates = scheme.methods[0]._target.coordinates
    state = coordinates.state
    monkeypatch.setattr(coordinates, "state", lambda point: (state(point)[0], 0.0))


def uncorrected(step, monkeypatch):
    propose = step._crank_nicolson
    monkeypatch.setattr(step, "_crank_nicolson", lambda *x: (propose(*x)[0], 0.0))


def in_turn(*kinds):
    return lambda model: pm.step_methods.CompoundStep([kind(model=model) for kind in kinds])


IN_COORDINATES = {
    "path shocks": (lambda: heston(True, {"sigma": 0.4}), steps.PathShocks, uncorrected),
    "interwoven": (
        lambda: heston(True, {"sigma": SPREAD, "rho": LEVERAGE}),
        in_turn(steps.SingleSite, steps.Interweave),
        no_jacobian,
    ),
    "interwoven, without the turns' correction": (
        lambda: heston(True, {"sigma": SPREAD, "rho": LEVERAGE}),
        in_turn(steps.PathShocks, steps.Interweave),
        lambda scheme, monkeypatch: uncorrected(scheme.methods[1], monkeypatch),
    ),
}
CASES = IN_COORDINATES | {
    "single site": (lambda: heston(False, {}), steps.SingleSite, biased),
    "single site, persistent errors": (
        lambda: heston(True, {}, persistent=True),
        steps.SingleSite,
        biased,
    ),
    "blocks": (
        lambda: heston(True, {"sigma": 0.4}),
        lambda m: steps.KalmanBlocks(m, length=3),
        biased,
    ),
    "blocks, persistent errors": (
        lambda: heston(True, {"sigma": 0.4}, persistent=True),
        lambda m: steps.KalmanBlocks(m, length=4),
        biased,
    ),
    "blocks in logs": (loglinear, lambda m: steps.KalmanBlocks(m, length=3), tempered),
    "random walk": (
        lambda: heston(False, {"mu": NORMAL, "rho": LEVERAGE}),
        lambda m: steps.RandomWalk(["mu", "rho"], m),
        biased,
    ),
    "Newton": (
        lambda: heston(False, {"rho": LEVERAGE}),
        lambda m: steps.Tailored("rho", m),
        one_way,
    ),
    "held curvature": (
        lambda: heston(False, {"mu": NORMAL}),
        lambda m: steps.Tailored("mu", m),
        one_way,
    ),
    "linearised": (
        lambda: heston(True, {"rho": LEVERAGE}),
        lambda m: steps.Tailored("rho", m, linearise=True),
        one_way,
    ),
    "normal": (lambda: heston(False, {"mu": NORMAL}), lambda m: steps.Conjugate("mu", m), too_wide),
    "inverse gamma": (
        lambda: heston(True, {"error_scale": SCALE}),
        lambda m: steps.Conjugate("error_scale", m),
        too_wide,
    ),
    "jumps": (svj, steps.JumpGibbs, too_few_jumps),
}
QUICK = ("normal",)
# Some planted errors take long to show.
SWEEPS = {"blocks": 12_000, "blocks, persistent errors": 24_000, "interwoven": 32_000}
SWEEPS |= {"single site, persistent errors": 12_000}
SWEEPS |= {"random walk": 8000, "linearised": 12_000, "Newton": 24_000}
# A chain that visits the wall of rho stays long. That skews the means, so a z-score needs more.
MORE_CHAINS = {"interwoven": 400}


def largest_score(model, given, step, sweeps, chains, seed=1):
    """The largest z-score between the chains and the prior, over first and second moments.

    Each chain starts from the prior, so their means are independent and unbiased, however slowly
    they travel. The first only tunes.
    """
    rng, in_logs = np.random.default_rng(seed), given["sigma"] == 3.0
    free = {name: PRIORS[x] for name, x in given.items() if isinstance(x, Prior)}
    prior = {name: law(rng, 50_000) for name, law in free.items()}
    # What the step does not move stays fixed, since the data are drawn given it.
    prior["v"] = draw_path(given | prior, rng, 50_000, in_logs).T
    layout, coordinates = target_of(model).layout, target_of(model).coordinates

    def chain(number, length):
        state = {name: x[number] for name, x in prior.items()}
        point = coordinates.to_pymc(layout.join([state[name] for name in layout.tensors]))
        for _ in range(length):
            has_quotes = "quotes" in model.named_vars
            pm.set_data(draw_data(given | state, state["v"], rng, has_quotes, in_logs), model)
            point = step.step(point)[0]
            values = layout.split(coordinates.from_pymc(point))
            yield (state := dict(zip(layout.tensors, values, strict=True)))

    step.setup_chain(rng, 200, sweeps)
    list(chain(0, 200))
    step.stop_tuning()
    states = [state for number in range(chains) for state in chain(1 + number, sweeps // chains)]
    scores = []
    for name in (model.values_to_rvs[value].name for value in step.vars):
        drawn, true = np.array([each[name] for each in states]), prior[name]
        if name == "v":
            drawn, true = (np.c_[np.log(x), np.diff(np.log(x))] for x in (drawn, true))
        for x, y in zip(drawn.reshape(sweeps, -1).T, true.reshape(50_000, -1).T, strict=True):
            rank = np.searchsorted(np.sort(y), x) / len(y) - 0.5
            scores += [score(rank, 0, chains), score(rank**2, 1 / 12, chains)]
    return np.abs(scores).max()


def score(values, mean, chains=CHAINS):
    """Of the means of the chains, which stand end to end."""
    means = values.reshape(chains, -1).mean(axis=1)
    return (means.mean() - mean) / stats.sem(means)


@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in CASES]
)
def test_a_step_passes_and_fails_with_a_planted_error(case, monkeypatch):
    build, make, plant = CASES[case]
    model, given = build()
    model = model if case in IN_COORDINATES else remove_value_transforms(model)
    step = make(model)
    sweeps, chains = SWEEPS.get(case, 3000), MORE_CHAINS.get(case, CHAINS)
    right = largest_score(model, given, step, sweeps, chains)
    plant(step, monkeypatch)
    wrong = largest_score(model, given, step, sweeps, chains)
    print(case, right, wrong)
    assert right < 3.6
    assert wrong > 4.5


@pytest.mark.slow
def test_the_integer_walk_passes_and_fails_with_a_planted_error(monkeypatch):
    with pm.Model() as model:
        count, switches = pm.Poisson("count", 6), pm.Bernoulli("switches", 0.3, shape=2)
        pm.Normal("y", count + 3 * switches, 2, observed=pm.Data("seen", np.zeros(2)))
    step = steps.IntegerWalk(["count", "switches"], model)

    def largest():
        rng, point, chain = np.random.default_rng(1), model.initial_point(0), []
        step.setup_chain(rng, 200, 4000)
        for sweep in range(4200):
            if sweep == 200:
                step.stop_tuning()
            pm.set_data({"seen": rng.normal(point["count"] + 3 * point["switches"], 2)}, model)
            point = step.step(point)[0]
            chain.append([point["count"], (point["count"] - 6) ** 2, *point["switches"]])
        columns = np.array(chain[200:], float).T
        return max(abs(score(x, mean)) for x, mean in zip(columns, [6, 6, 0.3, 0.3], strict=True))

    assert largest() < 3.6
    biased(step, monkeypatch)
    assert largest() > 4.5
