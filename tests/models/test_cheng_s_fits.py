"""Table 6 of Cheng et al.: returns and one-month currency quotes, under the Gaussian scheme."""

import numpy as np
import pandas as pd
import pytest

import zoo

# The yen's estimates, in days and percent.
PRINTED = {"alpha": -0.004, "beta": -0.0157, "sigma": 0.1664, "rho": 0.0478}
PRINTED |= {"nu1": 0.5135, "nu2": 0.3867}
NOISE, RATE, FOREIGN_RATE = 0.016, 0.001, 0.035


def law(p, priced=False):
    alpha = p["alpha"] - priced * p["sigma"] * p["nu1"]
    beta = p["beta"] - priced * p["sigma"] * p["nu2"]
    theta = 0.0252 * np.exp(-alpha / beta)
    return {"kappa": -252 * beta, "theta": theta, "sigma": p["sigma"] * 252**0.5, "rho": p["rho"]}


@pytest.fixture(scope="module")
def market():
    path = zoo.simulate("loglinear", law(PRINTED) | {"mu": 0}, 300, random_seed=1)
    terms = 1, 1, 30 / 365
    price = zoo.pricing.loglinear(*terms, path.truth["v"].to_numpy(), **law(PRINTED, priced=True))
    price *= np.random.default_rng(2).lognormal(0, NOISE, len(price))
    vols = {"date": path.prices.index, "tenor": "30D"}
    vols["ATMF"] = 100 * zoo.pricing.implied_vol(price, *terms)
    carry = {"rates": RATE, "supply": {"foreign_rate": FOREIGN_RATE}}
    return zoo.read_market(path.prices, pd.DataFrame(vols), **carry), path.truth["v"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
@pytest.mark.parametrize("pricer", ["quadrature", "interpolated"])
def test_a_fit_with_each_scheme_recovers_the_printed_values(pricer, market):
    data, v = market
    model = zoo.loglinear(data, errors="log", pricer=pricer, preset="paper")
    idata = zoo.fit(model, 4000, 2, 1, "metropolis", progressbar=False)
    diagnosis, draws = zoo.diagnose(idata), zoo.analysis.daily_percent(idata)
    print(zoo.summary(idata).to_string(), diagnosis, idata["posterior"].attrs["sampling_time"])
    assert diagnosis.converged
    assert diagnosis.measures["pricer_error"] < 1e-3
    for name, true in PRINTED.items():
        assert abs(draws[name].mean() - true) < 3.5 * draws[name].std(), name
    fitted = np.log(idata["posterior"]["v"]).mean(("chain", "draw"))
    assert np.corrcoef(fitted, np.log(v))[0, 1] > 0.97
