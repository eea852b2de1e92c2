"""Surface errors after a fit, and scores from the dates before."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import zoo
from benchmarks.common import with_spreads
from tests.markets import ALL, known
from zoo import Errors
from zoo.comparison._compare import ahead_scores
from zoo.results import Fit

TRUTH = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.7, "lam": -1.0}
OPTIONS = {"days": (21, 80), "deltas": (0.15, 0.5, 0.85), "errors": "surface", "random_seed": 1}


def simulated(size):
    data = zoo.simulate("heston", TRUTH | {"error_scale": 0.002}, size, **OPTIONS)
    return data, {name: x for name, x in data.truth.items() if name not in ("v", "kappa_q")}


def test_intervals_cover_at_their_rates():
    data, truth = simulated(405)
    table = zoo.predict(known(data, truth, Errors("surface"), transition="matched"), data, draws=8)
    shares = zoo.analysis.coverage(table)
    assert shares["predictive 50%"] == pytest.approx(0.5 * 79 / 81, abs=0.05)
    assert shares["predictive 95%"] == pytest.approx(0.95 * 79 / 81, abs=0.025)  # from 80 draws


@pytest.mark.parametrize("forwards", ["same_day", "previous"])
def test_a_prediction_has_no_look_at_its_own_date(forwards):
    data, truth = simulated(9)
    data, date = with_spreads(data), data.prices.index[6]
    idata = known(data, truth, Errors("surface"))
    quotes = data.quotes.copy()
    quotes.loc[quotes["date"] >= date, ["price", "implied_vol"]] *= 1.1
    one, other = (
        zoo.predict(idata, x, forwards=forwards, draws=5)
        for x in (data, replace(data, quotes=quotes))
    )
    same = one["date"] <= date
    pd.testing.assert_frame_equal(*(x.loc[same, "model_price":] for x in (one, other)))
    assert (one.loc[~same, "median"] != other.loc[~same, "median"]).all()


def test_weekly_dates_and_dates_without_quotes_widen_the_intervals():
    data, truth = simulated(60)
    idata = known(data, truth, Errors("surface"))
    sparse = data.quotes[data.quotes["date"].dt.day_of_week == 4].reset_index(drop=True)
    widths = []
    for new in (data, replace(data, quotes=sparse), data.select(every="W-FRI", **ALL)):
        table = zoo.predict(idata, new, draws=8).query("date.dt.day_of_week == 4")
        widths.append(np.mean((table["upper50"] - table["lower50"]) / table["price"]))
    assert min(widths[1:]) > 1.5 * widths[0]


@pytest.mark.filterwarnings("ignore:.*unsettled")
def test_hedges_and_smiles_take_them():
    data, truth = simulated(22)
    idata = known(data, truth, Errors("surface"))
    smile = zoo.analysis.smile(idata, data.prices.index[4], with_error=True)
    assert (smile["upper"] - smile["lower"]).between(0.01, 0.1).all()
    hedges = [
        zoo.hedge(known(data, truth, Errors(kind), size=4), data, [15], draws=3).ratios
        for kind in ("surface", "vega")
    ]
    pd.testing.assert_frame_equal(*hedges)


def test_the_true_error_model_scores_best_from_the_dates_before():
    data, truth = simulated(60)
    kinds = {
        "surface": (Errors("surface"), truth),
        "persistent": (Errors(persistent=True), TRUTH | {"error_scale": 0.01, "error_ar": 0.8}),
        "independent": (Errors(), TRUTH | {"error_scale": 0.01}),
    }
    fits = {x: Fit(known(data, p, errors, None, 60, "matched")) for x, (errors, p) in kinds.items()}
    table = ahead_scores(fits)
    assert table["elpd_ahead"].idxmax() == "surface"
    assert (table["ahead_diff"] < -3 * table["ahead_diff_se"]).sum() == 2
    assert table.loc["surface", "ahead_stacking"] > 0.8
