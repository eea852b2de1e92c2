"""A year ahead, forecasts are the law's own."""

import json

import numpy as np
import pytest

import zoo
from tests.equations.test_steps import HESTON, JUMPS, three_halves_moments
from tests.markets import known, small_market
from tests.models.test_volatility import SQUARE_ROOT
from zoo.models import dynamics_from_record
from zoo.models._volatility import dynamics_of
from zoo.results._checks import added_drift
from zoo.results._record import Fit

DATA = small_market(quotes=False)
V = DATA.truth["v"].iloc[4]
LINEAR = 0.029 + (V - 0.029) * np.exp(-5.4)
FLAT = {"mu": 0.1, "rho": -0.53}
CASES = {
    "Heston": ({"name": "heston"}, HESTON, LINEAR),
    "SVJ": ({"name": "svj", "constant_rate": False, "pricer": "fourier"}, HESTON | JUMPS, LINEAR),
    "CEV": (zoo.laws.CEV, HESTON | {"gamma": 0.6}, LINEAR),
    "own square root": (SQUARE_ROOT, HESTON, LINEAR),
    "3/2": (
        zoo.laws.THREE_HALVES,
        FLAT | {"kappa": 55, "theta": 0.06, "sigma": 12},
        three_halves_moments(np.array([V]), 1, 55, 0.06, 12)[0].item(),
    ),
    "log-linear": (
        {"name": "loglinear", "pricer": "accurate", "preset": None, "refinement": 1},
        FLAT | {"kappa": 40, "theta": 0.03, "sigma": 9},
        0.03 * np.exp(81 / 160),
    ),
}


def year_ahead(name, transition, paths):
    law, truth, _ = CASES[name]
    law = dynamics_from_record(law) if isinstance(law, dict) else dynamics_of(law)[0]
    law, transition = law.record(), transition or law.default_transition
    return zoo.forecast(known(DATA, truth, law=law, transition=transition), 252, paths=paths)


@pytest.mark.parametrize("name", CASES)
def test_the_variance_and_the_price_have_their_closed_form_means(name):
    ahead, expected = year_ahead(name, None, 20_000 if name == "3/2" else 4000), CASES[name][2]
    is_linear = expected == LINEAR
    assert ahead.table["variance"].iloc[-1] == pytest.approx(
        expected, rel=1e-4 if is_linear else 0.02
    )
    for drawn, mean in [
        (ahead.draws["variance"][:, -1], expected),
        (np.exp(ahead.draws["return"][:, -1]), np.exp(0.1)),
    ]:
        assert abs(drawn.mean() - mean) < 3 * drawn.std() / np.sqrt(drawn.size)


@pytest.mark.slow
def test_the_risk_is_that_of_exact_steps():
    matched, exact = (year_ahead("Heston", x, 60_000).table for x in ("matched", "exact"))
    for column in ("value_at_risk95", "value_at_risk99", "variance_upper"):
        np.testing.assert_allclose(
            *(x[column].iloc[[0, 20, -1]] for x in (matched, exact)), rtol=0.05
        )


def test_euler_steps_warn_of_the_drift_that_they_add_and_measure_it():
    with pytest.warns(zoo.FitWarning, match="adds 0.09.* a year.*the default transition"):
        table = year_ahead("Heston", "euler", 4000).table
    figures, _ = added_drift(Fit(known(DATA, HESTON)), np.full(252, 1 / 252))
    forecast, mean = table["variance"].iloc[-1], table["average_variance"].iloc[-1]
    assert figures["added_variance_share"] == pytest.approx(1 - LINEAR / forecast, abs=0.03)
    assert figures["added_return"] == pytest.approx(
        table["return"].iloc[-1] - 0.1 + mean / 2, abs=0.01
    )
    assert added_drift(Fit(known(DATA, HESTON | {"sigma": 0.4})), np.full(252, 1 / 252))[1] == []


def test_a_curved_drift_takes_substeps_and_has_its_closed_form_mean():
    """Whole steps of a week would leave it 3.6% low."""
    law, truth, expected = CASES["3/2"]
    idata = known(DATA, truth, law=dynamics_of(law)[0].record(), transition="lognormal")
    described = json.loads(idata.attrs["svzoo_model"]) | {"dt": 1 / 52}
    idata.attrs["svzoo_model"] = json.dumps(described)
    assert zoo.forecast(idata, 52).table["variance"].iloc[-1] == pytest.approx(expected, rel=0.01)


def test_the_total_variance_is_that_of_the_simulated_returns():
    ahead = year_ahead("SVJ", None, 4000)
    squares = np.diff(ahead.draws["return"], prepend=0) ** 2
    last = ahead.table.iloc[-1]
    assert last["average_total_variance"] == pytest.approx(squares.sum(axis=1).mean(), rel=0.03)
    added = JUMPS["intensity"] * (JUMPS["jump_mean"] ** 2 + JUMPS["jump_sd"] ** 2)
    assert last["total_variance"] == pytest.approx((1 + added) * last["variance"], rel=0.01)
    line = zoo.plots.forecast(ahead).axes[1].lines[1].get_ydata()
    assert line[-1] == pytest.approx(100 * np.sqrt(last["total_variance_median"]))
