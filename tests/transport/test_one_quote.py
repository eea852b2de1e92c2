"""Cheng et al.'s Table 3: one quote a day, and a spot variance far below the implied one."""

import numpy as np
import pytest
from scipy.linalg import cholesky_banded, solveh_banded
from scipy.optimize import minimize

import zoo
from zoo import pricing
from zoo.backend._evaluate import interpreted
from zoo.equations._priors import constants
from zoo.equations.dynamics._dynamics import fixed_contracts
from zoo.models._loglinear import LogLinear

NOISE, DT = 0.01, 1 / 252
TRUTH = {"mu": 0.0, "kappa": 15.12, "theta": 0.0252, "sigma": 3.17, "rho": -0.3}
TRUTH |= {"lam0": -25.2, "lam1": 0.0}


@pytest.fixture(scope="module")
def data():
    quoted = {"days": [43], "deltas": [0.5], "errors": "log", "random_seed": 4}
    return zoo.simulate("loglinear", TRUTH | {"error_scale": NOISE}, 600, **quoted)


def test_the_mesh_reaches_the_lowest_spot_variances(data):
    law, maturity = LogLinear("accurate", None, 1), data.quotes["maturity"].to_numpy()
    v = np.asarray(data.truth["v"])
    contracts = fixed_contracts(law, data, 0 * v, maturity, np.arange(len(v)))
    (found,) = interpreted([], [law.time_value(v, contracts, constants(TRUTH))])()
    theta = TRUTH["theta"] * np.exp(-TRUTH["lam0"] / TRUTH["kappa"])
    refined = pricing.loglinear(1, 1, maturity, v, TRUTH["kappa"], theta, TRUTH["sigma"], -0.3)
    assert v.min() < data.quotes["implied_vol"].min() ** 2 / 8
    assert found == pytest.approx(refined, rel=2e-4)


def laplace(data, kappa, level, sigma, rho, level_q):
    """The log likelihood of Euler's steps, with the log variances h integrated out."""
    quotes, returns = data.quotes, data.returns.to_numpy()
    terms = [quotes[name].to_numpy() for name in ("forward", "strike", "maturity")]

    def log_price(h):
        return np.log(pricing.loglinear(*terms, np.exp(h), kappa, np.exp(level_q), sigma, rho))

    h = np.log(np.asarray(data.truth["v"]))
    lever, spread, first = rho * sigma * DT**0.5, sigma**2 * DT * (1 - rho**2), sigma**2 / 2 / kappa
    for _ in range(4):
        error = (np.log(quotes["price"].to_numpy()) - log_price(h)) / NOISE
        vega = (log_price(h + 1e-4) - log_price(h)) / 1e-4 / NOISE
        z = returns / np.sqrt(np.exp(h[:-1]) * DT) + np.sqrt(np.exp(h[:-1]) * DT) / 2
        shock = np.diff(h) + kappa * DT * (h[:-1] - level) - lever * z
        carry = 1 - kappa * DT - lever * z / 2
        slope = vega * error + np.r_[carry * shock / spread + (z**2 - 1) / 2, 0]
        slope -= np.r_[(h[0] - level) / first, shock / spread]
        diagonal = vega**2 + np.r_[carry**2 / spread + z**2 / 2, 0]
        diagonal += np.r_[1 / first, np.full(len(z), 1 / spread)]
        bands = np.array([diagonal, np.r_[-carry / spread, 0]])
        step = solveh_banded(bands, slope, lower=True)
        squares = error @ error + shock @ shock / spread + z @ z + (h[0] - level) ** 2 / first
        logs = len(z) * np.log(spread) + h[:-1].sum() + np.log(first)
        h = h + step
    root = cholesky_banded(bands, lower=True)[0]
    return (slope @ step - squares - logs) / 2 - np.log(root).sum()


@pytest.mark.slow
def test_the_speed_s_posterior_agrees_with_laplace_s(data):
    centre, unit = np.array([-3.65, 3.4, -0.3, -2.1]), np.array([0.1, 0.1, 0.04, 0.02])

    def profile(kappa):
        def loss(x):
            return -laplace(data, kappa, *(centre + unit * x))

        return -minimize(loss, np.zeros(4), options={"eps": 1e-3, "gtol": 0.05, "maxiter": 15}).fun

    speeds = [15, 17, 19]
    bend, slope, _ = np.polyfit(speeds, [profile(kappa) for kappa in speeds], 2)
    known = {"lam1": 0, "error_scale": NOISE}
    model = zoo.loglinear(data, known, errors="log", preset="paper")
    idata = zoo.fit(model, random_seed=1, target_accept=0.99, progressbar=False, retry=False)
    found = zoo.summary(idata).loc["kappa"]
    assert found["mean"] == pytest.approx(-slope / (2 * bend), abs=0.5)
    assert found["sd"] == pytest.approx((-2 * bend) ** -0.5, rel=0.15)
