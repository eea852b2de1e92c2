"""Choosing among the modes of a Laplace approximation."""

import numpy as np
import pytest

import zoo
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
    assert "second" not in " ".join(found.notes)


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
