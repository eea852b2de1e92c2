"""An error model that is written in one place serves the model and the tools."""

import numpy as np
import pytest

import zoo
from tests.markets import known
from zoo.equations.observations import VegaErrors, _errors
from zoo.results import Fit, check_adequacy

TRUTH = {"mu": 0.05, "kappa": 4, "theta": 0.04, "sigma": 0.4, "rho": -0.6, "lam": 0}


@pytest.mark.usefixtures("no_laplace")
def test_a_new_kind_is_simulated_fitted_filtered_and_checked(monkeypatch):
    monkeypatch.setattr(_errors, "_MODELS", dict(_errors._MODELS))
    seen = set()

    class Watched(VegaErrors):
        kind = "watched"

        def __getattribute__(self, name):
            seen.add(name)
            return super().__getattribute__(name)

    truth = TRUTH | {"error_scale": 0.004}
    data = zoo.simulate("heston", truth, 8, errors="watched", random_seed=1)
    assert "error_scale" in zoo.heston(data, errors="watched").named_vars
    new, usual = (known(data, truth, zoo.Errors(kind)) for kind in ("watched", "vega"))
    tables = [zoo.predict(each, data, draws=5, progressbar=False) for each in (new, usual)]
    np.testing.assert_array_equal(*(table["upper95"] for table in tables))
    zoo.price(new, {"strike": 100, "days": 30}, draws=5)
    assert "error_kurtosis" in check_adequacy(Fit(new)).expected
    assert {"observe", "logp", "draw", "draws_on_last_date", "checks"} <= seen
