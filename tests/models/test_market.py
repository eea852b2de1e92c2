"""The preset on real quotes, and whole fits of its parts."""

from functools import partial

import numpy as np
import pytest

import zoo
from benchmarks.markets import CASES, scores

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::zoo.FitWarning")]
QUIET = {"random_seed": 1, "progressbar": False}
TRUTH = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.3, "rho": -0.7, "lam": -1.0}


def test_the_preset_converges_and_beats_yesterday_s_smile(market_dir):
    file, start, middle, end = CASES["TAIEX, first half of 2019"]
    market = zoo.read_market(quotes=market_dir / f"{file}.csv.gz")
    idata = zoo.fit(zoo.svj(market.select(start, middle), preset="market"), **QUIET)
    assert zoo.diagnose(idata).converged
    assert "variance_shock_scale" not in zoo.diagnose(idata).misfits
    found = scores(idata, market.select(start, end))
    assert found["ratio"] <= 0.9
    assert 0.4 <= found["cover 50"] <= 0.64
    assert 0.91 <= found["cover 95"] <= 0.98


def test_independent_errors_are_told_that_they_do_not_fit(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz").select("2019-01", "2019-06")
    found = zoo.diagnose(zoo.fit(zoo.heston(data, errors="vega"), **QUIET))
    assert found.converged
    assert {"variance_shock_scale", "error_autocorrelation"} <= set(found.misfits)
    assert 'preset="market"' in str(found)


def test_surface_errors_and_a_path_of_its_own_are_recovered_compared_and_rolled():
    truth = TRUTH | {"lam_sigma": 0.7, "error_scale": 0.002}
    data = zoo.simulate("heston", truth, 150, errors="surface", random_seed=1)
    build = partial(zoo.heston, priors={"lam_sigma": "free"})
    plain = zoo.heston(data, errors="vega")
    fits = {"surface": zoo.fit(build(data), **QUIET), "plain": zoo.fit(plain, **QUIET)}
    found, table = zoo.diagnose(fits["surface"]), zoo.summary(fits["surface"])
    assert found.converged
    assert found.model_fits
    assert ((table["mean"] - table["truth"]).abs() < 3.5 * table["sd"]).all()
    assert zoo.savage_dickey(fits["surface"], "lam_sigma").log_bf < -2

    ranking = zoo.compare(fits)
    assert ranking.index[0] == ranking["elpd_ahead"].idxmax() == "surface"
    assert ranking.loc["surface", "reliable"]
    rolled = zoo.rolling(build, data, window=140, step=9, draws=100, **QUIET)
    assert np.isfinite(rolled["quote_score"]).all()
