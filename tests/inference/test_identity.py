"""Saved work is taken up only by the job that made it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import zoo
from tests.markets import small_market
from zoo.studies._identity import model_hash

pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")
DATA = small_market(quotes=False, size=14)
SHORT = {"random_seed": 1, "draws": 10, "tune": 10, "chains": 1, "progressbar": False}


def extended(add, x, data=DATA):
    with zoo.black_scholes(data) as model:
        add(model["theta"], x)
    return model


def observed(theta, x):
    pm.Normal("survey", theta, 0.01, observed=x)


def held(theta, x):
    pm.Normal("survey", theta, 0.01, observed=pm.Data("answer", x))


def in_a_potential(theta, x):
    pm.Potential("view", -((theta - pm.Data("level", x)) ** 2))


def in_a_density(theta, x):
    pm.CustomDist("survey", theta, logp=lambda y, theta: -((y - x * theta) ** 2), observed=0.1)


def recorded(theta, x):
    pm.Deterministic("scaled", x * theta)


def in_an_op(theta, x):
    pm.Potential("view", wrap_py([pt.dscalar], [pt.dscalar])(lambda theta: x * theta)(theta))


def reset(_, x):
    pm.set_data({"log_return": np.full(13, x)})


@pytest.mark.parametrize(
    "add", [observed, held, in_a_potential, in_a_density, recorded, in_an_op, reset]
)
@pytest.mark.usefixtures("no_laplace")
def test_any_change_in_a_value_changes_the_hash(add):
    first, again, other = (model_hash(extended(add, x)) for x in (0.04, 0.04, 0.25))
    assert first == again != other


@pytest.mark.usefixtures("no_laplace")
@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_so_does_a_parameter_s_given_value(change):
    models = (change(zoo.heston(DATA), {"rho": x}) for x in (-0.5, -0.5, -0.6))
    first, again, other = map(model_hash, models)
    assert first == again != other


def test_folders_refuse_another_observed_value(tmp_path):
    def batch(x):
        return zoo.fit_many({"a": extended(held, x)}, folder=tmp_path, **SHORT)["a"]["posterior"]

    assert batch(0.04).dataset.equals(batch(0.04).dataset)
    with pytest.raises(FileExistsError, match="another model"):
        batch(0.25)

    def study(last):
        survey = pd.Series(np.r_[np.full(12, 0.04), last, last], DATA.prices.index)

        def model(data):
            return extended(held, survey[data.prices.index[-1]], data)

        return zoo.rolling(model, DATA, 11, folder=tmp_path / "study", **SHORT)

    pd.testing.assert_frame_equal(study(0.04), study(0.04))
    with pytest.raises(FileExistsError, match="made by another model"):
        study(0.25)  # which only the second window sees
