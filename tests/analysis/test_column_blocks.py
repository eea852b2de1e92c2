"""Tables of many quotes are worked through in blocks, whose size changes no result."""

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.markets import known, small_market
from zoo.analysis import _smiles, _statistics, band, vol_draws
from zoo.results import Fit, implied_vols

DRAWS, AT_ONCE = 10, 70


@pytest.fixture(scope="module")
def idata():
    """With a scale for each bucket, and paths that differ from draw to draw."""
    data, errors = (
        small_market(),
        zoo.Errors(covariance="diagonal", delta_edges=[0.5], day_edges=[]),
    )
    truth = {x: data.truth[x] for x in ("mu", "kappa", "theta", "sigma", "rho", "lam")}
    idata = known(data, truth | {"error_scale": [0.004, 0.01]}, errors, size=20)
    v = idata["posterior"]["v"]
    idata["posterior"]["v"] = v * np.random.default_rng(1).lognormal(0, 0.05, v.shape)
    return idata


def smile_table(idata, draws):
    return zoo.analysis.smile(idata, "2021-01-12", with_error=True, draws=draws)


def banded_buckets(idata, draws):
    return zoo.analysis.bucket_fit(idata, with_error=True, draws=draws)


@pytest.mark.parametrize(
    "table", [zoo.analysis.bucket_fit, banded_buckets, zoo.analysis.smile_slopes, smile_table]
)
def test_small_blocks_give_the_same_table(table, idata, monkeypatch):
    whole, sizes = table(idata, draws=DRAWS), []

    def watched(options, prices):
        sizes.append(prices.size)
        return implied_vols(options, prices)

    monkeypatch.setattr(_statistics, "_BLOCK_VALUES", AT_ONCE)
    monkeypatch.setattr(_smiles, "implied_vols", watched)
    pd.testing.assert_frame_equal(table(idata, draws=DRAWS), whole, rtol=1e-5)
    assert max(sizes) <= AT_ONCE < sum(sizes)


def test_one_draw_s_slopes_average_to_those_of_its_smiles(idata, monkeypatch):
    fit = Fit(idata)
    quotes = fit.data.quotes
    vols = pd.DataFrame(vol_draws(fit, quotes, fit.draws(1), with_error=False).T)
    chains = vols[0].groupby([quotes["date"], quotes["expiry"]])
    expected = (chains.first() - chains.last())[chains.size() > 1].mean()
    monkeypatch.setattr(_statistics, "_BLOCK_VALUES", 6)
    table = zoo.analysis.smile_slopes(idata, draws=1)
    assert np.average(table["median"], weights=table["dates"]) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(20,), (20, 9), (20, 3, 4)])
def test_a_band_in_blocks_is_numpy_s(shape, monkeypatch):
    monkeypatch.setattr(_statistics, "_BLOCK_VALUES", 45)
    draws = np.random.default_rng(1).normal(size=shape)
    expected = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    np.testing.assert_array_equal(list(band(draws, 0.5).values()), expected)
