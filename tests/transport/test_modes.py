"""Choosing among the modes of a Laplace approximation."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import zoo
from tests.markets import small_market
from zoo.sampling import prepare
from zoo.transport import preparations_of
from zoo.transport._laplace import Mode, _with_active_bound, likeliest


def mode(centre, sd, mass):
    """A normal law in a and b, with this much mass."""
    values = {"a": np.array([centre]), "b": np.array([0.0])}
    return Mode(np.array([centre, 0.0]), np.eye(2) / sd**2, np.log(mass / sd**2), values, [])


def test_the_mode_with_most_mass_wins_even_if_it_is_lower():
    sharp, wide = mode(0.0, 0.01, 0.25), mode(20.0, 2.0, 1.0)
    best, rival = likeliest([sharp, wide])
    assert best is wide
    assert rival.log_odds == pytest.approx(np.log(0.25))
    assert "another mode, near a 0, b 0, and about 25% as likely" in str(rival)


def test_a_slight_mode_or_the_same_one_again_is_no_rival():
    best, slight = mode(0.0, 0.5, 1.0), mode(30.0, 0.5, 1e-3)
    assert likeliest([best, mode(0.5, 0.5, 0.9), slight])[1] is None


def test_a_failed_search_never_wins():
    best, slight = mode(0.0, 0.5, 1.0), mode(30.0, 0.5, 1e-3)
    for failed in (best._replace(logp=np.nan), best._replace(precision=np.eye(2))):
        assert likeliest([failed, slight])[0] is slight


def with_two_modes():
    data = small_market(quotes=False, size=8)
    with pm.Model() as model:
        root = pm.Normal("root", 0.2, 1)
        v = zoo.blocks.variance_path(data, lambda v: 4 * (0.04 - v), lambda v: 0.3 * v**0.5)
        zoo.blocks.returns(v, 0.05, -0.5)
        pm.Normal("square", root**2, 0.05, observed=1.0)
    return model


def test_both_modes_are_sampled_in_their_proportions():
    model, options = with_two_modes(), {"random_seed": 1, "tune": 100, "progressbar": False}
    idata = zoo.fit(model, 400, **options)
    found, root = zoo.diagnose(idata), idata["posterior"]["root"]
    assert found.converged
    assert "a second mode, near root -1" in str(found)
    # The prior's density is exp(0.4) times as high at 1 as at -1, and the likelihood is symmetric.
    assert float((root < 0).mean()) == pytest.approx(1 / (1 + np.exp(0.4)), abs=0.02)
    np.testing.assert_allclose(idata["log_prior"]["root"], stats.norm.logpdf(root, 0.2))
    with warnings.catch_warnings(action="ignore"):
        short = zoo.fit(model, 200, **options)  # which makes one search
    assert float(short["posterior"]["root"].min()) > 0
    one = zoo.marginal_likelihood(short)
    gain = zoo.marginal_likelihood(idata).log_ml - one.log_ml
    assert gain == pytest.approx(np.log1p(np.exp(-0.4)), abs=0.06)


def test_a_second_mode_that_cannot_be_weighed_leaves_a_fit_unconverged(monkeypatch):
    monkeypatch.setattr("zoo.sampling._modes.MAX_SE", 0.0)
    with pytest.warns(zoo.FitWarning, match=r"(?s)NOT converged.*another mode, near root -1"):
        zoo.fit(with_two_modes(), 400, random_seed=1, tune=100, progressbar=False)


@pytest.mark.slow
def test_the_taiex_of_2018_leaves_svcj_two_modes(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz").select("2018", "2018")
    prepare(model := zoo.svcj(data, errors="vega"))
    assert "jump_sd" in preparations_of(model)[0].rival.values


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_a_rate_at_its_bound_leaves_the_other_coordinates_round(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz").select("2018", "2018")
    found = zoo.diagnose(zoo.fit(zoo.svcj(data, errors="vega"), random_seed=1, progressbar=False))
    assert found.converged
    assert found.ess > 1200
    assert "a second took" not in " ".join(found.notes)
    assert 0.05 < found.measures["second_mode_share"] < 0.95


def test_a_pressed_wall_sets_the_law_of_the_coordinates_before_it():
    rng = np.random.default_rng(1)
    free, walled = (np.tril(rng.normal(size=(4, 4)), -1) + np.eye(4) for _ in range(2))
    assert _with_active_bound(free, walled, 2) is free
    walled[2, 2] = 12
    covariance, of_free, of_walled = (
        x @ x.T for x in (_with_active_bound(free, walled, 2), free, walled)
    )
    np.testing.assert_allclose(covariance[:2, :2], of_walled[:2, :2])
    # A normal law's conditionals are in the rows of its precision.
    np.testing.assert_allclose(np.linalg.inv(covariance)[2:], np.linalg.inv(of_free)[2:])
