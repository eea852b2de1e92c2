"""Yang's second step, on exact prices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zoo
from tests.calculus import untransformed_terms
from tests.markets import small_market

LAW = {"kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.6}
DATES = pd.bdate_range("2024-01-01", periods=7)
V = np.array([0.03, 0.035, 0.05, 0.04, 0.045, 0.03, 0.04])
LAM = np.array([-2.0, -1, 1, -3, -2.5, 0.5, -1.5])


def price(t, strike, days):
    speed = 5 + LAM[t]
    return zoo.pricing.heston(100, strike, days / 365, V[t], speed, 0.2 / speed, 0.5, -0.6)


@pytest.fixture(scope="module")
def study():
    t, days, strike = (x.ravel() for x in np.meshgrid(range(7), [30, 90], [95.0, 100, 104, 120]))
    quotes = {"date": DATES[t], "days": days, "strike": strike, "type": "call", "forward": 100.0}
    quotes |= {"discount": 1.0, "price": price(t, strike, days)}
    data = zoo.read_market(pd.Series(100.0, DATES), pd.DataFrame(quotes))
    return pd.DataFrame(
        LAW | {"model": "Heston model", "variance": V[:-1], "fitted_to": DATES[0]}, DATES[1:]
    ), data


def test_premia_are_recovered_and_price_the_next_date(study):
    found = zoo.analysis.two_step(*study, edges=(0.9, 0.99, 1.01, 1.1))
    assert list(found.premia.index) == list(DATES[:-1])
    np.testing.assert_allclose(found.premia["lam_alone"], LAM[:-1], atol=1e-4)
    np.testing.assert_allclose(found.premia["lam_joint"], LAM[:-1], atol=1e-3)
    np.testing.assert_allclose(found.premia["variance_joint"], V[:-1], rtol=1e-4)
    t = LAM[:-1].mean() / stats.sem(LAM[:-1])
    assert found.tests.loc["lam_alone", "t"] == pytest.approx(t, rel=1e-3)

    priced = found.prices.query("basis == 'all'")
    expected = price(
        DATES.get_indexer(priced["date"]) - 1, priced["strike"], 365 * priced["maturity"]
    )
    np.testing.assert_allclose(priced["both implied"], expected, rtol=1e-4)
    miss, table = expected - priced["price"], found.errors["all"]
    assert table.loc[("RMSE", "all"), "lam implied"] == pytest.approx(np.mean(miss**2) ** 0.5, 1e-3)
    share = (100 * miss / priced["price"])[priced["strike"] == 104].mean()
    assert table.loc[("MPE", "0.9-0.99"), "lam implied"] == pytest.approx(share, rel=1e-2)
    assert table.loc["MAE", "quotes"].tolist() == [12, 12, 12, 36]


def test_the_previous_date_s_basis(study):
    estimates, data = study
    # The spot moves, and the forward does not: its basis is noise.
    spot = pd.Series([100, 101, 100, 99, 100, 101, 100.0], DATES)
    found = zoo.analysis.two_step(estimates[:1], replace(data, prices=spot), forwards="previous")
    priced = found.prices.query("basis == 'all'")
    np.testing.assert_allclose(priced["forward_used"], 101)
    expected = 1.01 * price(0, priced["strike"] / 1.01, 365 * priced["maturity"])
    np.testing.assert_allclose(priced["both implied"], expected, rtol=1e-4)
    assert "previous date's basis" in repr(found)


def test_one_call_in_a_bucket_hands_on_its_implied_volatility(study):
    found = zoo.analysis.two_step(*study, nearest_calls=True)
    own = found.prices.query("basis == 'bucket' and strike == 95")
    before = study[1].quotes.query("strike == 95 and maturity < 0.1")["implied_vol"][:-1]
    np.testing.assert_allclose(own["Black-Scholes"], zoo.pricing.black(100, 95, 30 / 365, before))
    with pytest.raises(ValueError, match="on returns alone"):
        zoo.analysis.two_step(study[0].assign(lam=0), study[1])


@pytest.mark.usefixtures("no_laplace")
def test_yang_s_priors_in_the_paper_s_units():
    data = small_market(quotes=False, size=8)
    p = {"mu": 0.1, "kappa": 6.0, "theta": 0.05, "sigma": 0.4, "rho": -0.3}
    terms = untransformed_terms(zoo.heston(data, preset="yang"), p | {"v": np.full(8, 0.04)})
    kappa, unit = 6 / 252, 100 / 252
    expected = {
        "mu": stats.norm.pdf(0.1 * unit, 0, 5) * unit,
        "kappa": 2 * stats.norm.pdf(kappa) / 252,
        "theta": 2 * stats.norm.pdf(kappa * 5 * unit) * kappa * 100 * unit,
        "sigma": stats.invgamma.pdf((0.4 * unit) ** 2, 2.5, scale=0.1) * 0.8 * unit**2,
    }
    assert {name: np.exp(terms[name]) for name in expected} == pytest.approx(expected)
