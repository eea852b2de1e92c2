import numpy as np
import pandas as pd
import pymc as pm
import pytest

import zoo
from tests.markets import small_market
from zoo import Prior


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"kapa": 1}}, "Did you mean 'kappa'.*mu, kappa, theta, sigma, rho, lam"),
        ({"priors": {"error_df": 4}, "errors": "vega"}, "no parameter 'error_df'"),
        ({"priors": {"rho": -1}}, "rho cannot be fixed at -1"),
        ({"priors": {"sigma": 0}}, "sigma cannot be fixed"),
        ({"priors": {"mu": float("nan")}}, "mu cannot be fixed"),
        ({"priors": {"mu": Prior("Flat")}}, "improper"),
        ({"priors": {"kappa": Prior("Uniform", lower=-2, upper=-1)}}, "no mass"),
        ({"priors": {"mu": Prior("Normal", mu=0, sigma=-1)}}, "invalid arguments"),
        ({"errors": "relative"}, "vega, log, price"),
        ({"transition": "milstein"}, "transition must be"),
        ({"dt": 0}, "dt must be"),
    ],
)
def test_bad_values_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        zoo.heston(small_market(), **arguments)


@pytest.mark.parametrize("prior", ["Normal", pm.Normal.dist(), Prior("Gamma", alpha=1)])
def test_what_is_not_a_prior(prior):
    with pytest.raises(TypeError, match="prior of mu"):
        zoo.heston(small_market(), priors={"mu": prior})


def test_misspelt_distributions_and_impossible_error_models():
    with pytest.raises(ValueError, match="Did you mean 'LogNormal'"):
        Prior("LogNorml")
    with pytest.raises(TypeError, match="takes mu, sigma, tau, and not 'sd'"):
        Prior("Normal", mu=0, sd=5)
    with pytest.raises(ValueError, match='kind "price"'):
        zoo.Errors("vega", regression=True)


def test_bad_data():
    prices = pd.Series(100.0, pd.bdate_range("2020", periods=9))
    with pytest.raises(zoo.DataError, match="read_market"):
        zoo.heston(prices)
    with pytest.raises(zoo.DataError, match="never changes"):
        zoo.heston(zoo.MarketData(prices=prices))


@pytest.mark.usefixtures("no_laplace")
def test_variables_follow_the_data():
    model = zoo.heston(small_market(quotes=False), priors={"lam": 0, "rho": np.float32(-0.5)})
    assert [rv.name for rv in model.basic_RVs] == ["mu", "kappa", "theta", "sigma", "v", "returns"]
    assert model["rho"].get_value() == -0.5
    assert model.named_vars_to_dims["v"] == ("date",)
