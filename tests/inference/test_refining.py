"""A fit replaces steps that are too long, and a mesh that is too coarse."""

from dataclasses import replace

import numpy as np
import pytest

import zoo
from tests.markets import known
from zoo.blocks import specification_of
from zoo.models._volatility import dynamics_of
from zoo.results import Fit, implied_vols, model_prices
from zoo.results._checks import _pricer
from zoo.sampling._sample import refined

TRUTH = {"mu": 0.05, "kappa": 12.0, "theta": 0.04, "sigma": 0.5, "rho": -0.5}
QUOTED = TRUTH | {"lam": 0.0, "error_scale": 0.0002}
pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")


@pytest.mark.usefixtures("no_laplace")
def test_only_what_the_user_left_open_is_changed(fitted):
    data, idata = Fit(fitted).data, fitted.copy()
    assert refined(zoo.heston(data), idata) is None
    idata.attrs["svzoo_measures"] = '{"reversion_per_step": 0.8}'
    assert specification_of(refined(zoo.heston(data), idata)[0]).transition == "exact"
    for options in ({"transition": "matched"}, {"returns": "student_t"}):
        assert refined(zoo.heston(data, **options), idata) is None


def test_the_pricer_is_judged_on_its_worst_date():
    data = zoo.simulate("heston", QUOTED, 40, random_seed=1)
    law = dynamics_of(zoo.laws.CEV)[0].record()
    data = replace(data, truth={"v": data.truth["v"].mask(np.arange(40) == 7, 3.0)})
    fit = Fit(known(data, QUOTED | {"gamma": 0.5}, law=law, size=40))
    quotes = data.quotes[data.quotes["date"] == data.prices.index[7]]
    terms = quotes["forward"], quotes["strike"], quotes["maturity"]
    exact = zoo.pricing.heston(*terms, 3.0, 12, 0.04, 0.5, -0.5, call=quotes["type"] == "call")
    errors = np.diff(
        implied_vols(quotes, np.r_[[exact], model_prices(fit, quotes, fit.draws(1))]), axis=0
    )
    assert _pricer(fit)[0]["pricer_error"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.25)


@pytest.mark.slow
def test_monthly_dates_get_exact_steps():
    daily = zoo.simulate("heston", TRUTH, 2500, random_seed=1)
    model = zoo.heston(daily.select(every="ME"), {"kappa": 12.0})
    idata = zoo.fit(model, draws=300, chains=2, random_seed=1, progressbar=False)
    found = zoo.diagnose(idata)
    assert Fit(idata).description["transition"] == "exact"
    assert 'transition="exact"' in found.notes[0]
    assert not any("One step covers" in caution for caution in found.cautions)


@pytest.mark.slow
def test_a_coarse_mesh_is_refined():
    truth = {"mu": 0.05, "kappa": 6.0, "theta": 0.03, "sigma": 3.0, "rho": -0.6, "lam0": 0.0}
    data = zoo.simulate(
        "loglinear", truth | {"lam1": 0.0, "error_scale": 0.0005}, 30, random_seed=1
    )
    model = zoo.loglinear(data, refinement=0.5, errors="vega")
    idata = zoo.fit(model, draws=300, chains=2, random_seed=1, progressbar=False)
    assert Fit(idata).dynamics.refinement > 0.5
    assert zoo.diagnose(idata).measures["pricer_share"] < 0.2
    assert np.median(idata["posterior"]["error_scale"]) == pytest.approx(0.0005, rel=0.2)
