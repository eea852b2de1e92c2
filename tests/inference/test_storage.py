import json
import tracemalloc
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import zoo
from custom_ops.kernels.caching import checksum
from tests.faults import ctrl_c, dropped_ctrl_c, full_disk, zeroed
from zoo.results import _storage
from zoo.results._record import Fit, from_dataset, to_dataset

SAVED = Path(__file__).parent / "saved"


def test_a_fit_comes_back_whole(fitted, tmp_path):
    zoo.save(fitted, tmp_path / "fit.nc")
    loaded = zoo.load(tmp_path / "fit.nc")
    assert loaded.attrs.pop("svzoo_format") == _storage.FORMAT
    assert loaded.equals(fitted)
    assert loaded.attrs == fitted.attrs
    assert json.loads(loaded.attrs["svzoo_model"])["priors"]["rho"]["distribution"] == "Uniform"
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    zoo.save(loaded, tmp_path / "fit.nc", overwrite=True)
    pd.testing.assert_frame_equal(zoo.summary(zoo.load(tmp_path / "fit.nc")), zoo.summary(fitted))


@pytest.mark.parametrize("quotes", [True, False])
def test_market_data_come_back_whole(quotes, tmp_path):
    data = zoo.example("simulated").select(end="2021-02", per_expiry=2)
    if not quotes:
        prices = data.prices.mask(data.prices.index.day == 5)
        data = zoo.read_market(prices, vix=0 * data.prices + 20)
    to_dataset(data).to_netcdf(tmp_path / "market.nc", engine="h5netcdf")
    back = from_dataset(xr.load_dataset(tmp_path / "market.nc", engine="h5netcdf"))
    assert len(data.dropped)
    for name in ("quotes", "dropped"):
        pd.testing.assert_frame_equal(getattr(back, name), getattr(data, name))
    for name in ("prices", "vix"):
        pd.testing.assert_series_equal(getattr(back, name), getattr(data, name), check_freq=False)
    assert (str(back), back.truth.keys()) == (str(data), data.truth.keys())


@pytest.mark.parametrize("version", range(1, _storage.FORMAT + 1))
def test_every_format_still_opens(version):
    idata = zoo.load(SAVED / f"format-{version}.nc")
    fit = Fit(idata)
    assert (fit.dynamics.name, fit.errors, fit.fixed) == ("heston", zoo.Errors(), {"mu": 0.05})
    assert (len(fit.data.prices), len(fit.data.quotes), len(fit.data.vix)) == (8, 20, 3)
    assert idata["log_likelihood"]["quotes"].shape == (2, 20, 20)
    assert {"bridge", "log_prior"} <= set(idata.children)
    assert fit.data.dropped["file"].tolist() == ["quotes.csv"]
    assert np.isfinite(zoo.summary(idata)["mean"]).all()
    assert zoo.analysis.pricing_errors(idata)["error"].abs().max() < 0.02


def test_format_2_has_the_rates_the_other_forwards_and_the_selection():
    data = Fit(zoo.load(SAVED / "format-2.nc")).data
    assert data.rates["value"].tolist() == [0.02]
    assert str(data.forwards["expiry"].max().date()) == "2021-12-17"
    assert data.selections[0]["per_expiry"] == 5


def test_a_saved_fit_of_a_hand_written_model_still_prices_and_forecasts():
    idata = zoo.load(SAVED / "format-1-written.nc")
    assert {"level", "kappa_q", "theta"} <= set(zoo.summary(idata).index)
    fit, errors = Fit(idata), zoo.analysis.pricing_errors(idata)
    p, quotes = idata["posterior"].to_dataset().stack(sample=("chain", "draw")), fit.data.quotes
    contracts = (quotes[x].to_numpy()[:, None] for x in ("forward", "strike", "maturity"))
    law = (x.to_numpy() for x in (p["kappa_q"], p["level"] / p["kappa_q"], p["sigma"], p["rho"]))
    v, discount = p["v"].sel(date=quotes["date"].to_numpy()), quotes[["discount"]].to_numpy()
    call = (quotes[["type"]] == "call").to_numpy()
    expected = zoo.pricing.heston(*contracts, v.to_numpy(), *law, discount, call).mean(axis=1)
    np.testing.assert_allclose(errors["model_price"], expected, atol=1e-5)
    assert np.isfinite(zoo.forecast(idata, 2).table["variance"]).all()


def test_nothing_is_overwritten_or_left_half_written(fitted, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        zoo.save(fitted, path)

    monkeypatch.setattr("os.fsync", ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        zoo.save(fitted, path, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "precious")


@pytest.fixture(scope="module")
def small():
    return zoo.load(SAVED / "format-1.nc")


@pytest.fixture
def path(small, tmp_path):
    zoo.save(small, tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_is_saved_beside_a_dask_client(tmp_path):
    from dask.distributed import Client

    idata = zoo.load(SAVED / "format-2.nc")
    with Client(n_workers=0, host="127.0.0.1", dashboard_address=None):
        zoo.save(idata, tmp_path / "fit.nc")
        assert zoo.load(tmp_path / "fit.nc")["posterior"].equals(idata["posterior"])


def test_arviz_and_xarray_open_a_saved_fit(small, path):
    for opened in (az.from_netcdf, xr.open_datatree):
        with opened(path) as tree:
            assert tree["posterior"].equals(small["posterior"])


@pytest.mark.parametrize("room", [0, 10_000, -1])
def test_a_full_disk_is_an_error_that_harms_nothing(small, path, room):
    before = path.read_bytes()
    with pytest.raises(OSError, match=r"too large: .*fit\.nc"), full_disk(room % len(before)):
        zoo.save(small, path, overwrite=True)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


def test_saving_holds_no_copy_of_the_file_in_memory(tmp_path):
    draws = np.random.default_rng(1).normal(size=(4, 500, 1000))
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"v": (("chain", "draw", "t"), draws)})})
    tracemalloc.start()
    try:
        zoo.save(idata, tmp_path / "fit.nc")
        assert tracemalloc.get_traced_memory()[1] < draws.nbytes / 2
    finally:
        tracemalloc.stop()


def test_ctrl_c_inside_h5py_is_not_dropped(small, path, monkeypatch):
    close = h5py.File.close
    monkeypatch.setattr(h5py.File, "close", lambda file: dropped_ctrl_c() or close(file))
    with pytest.raises(KeyboardInterrupt):
        zoo.save(small, path.with_name("other.nc"))
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(KeyboardInterrupt):
        zoo.load(path)


def test_a_zeroed_block_is_refused_wherever_it_is(path):
    good = path.read_bytes()
    starts = range(0, len(good), 4096)
    blocks, tails = ([zeroed(good, i, n) for i in starts] for n in (4096, len(good)))
    for content in {*blocks, *tails, good[:-32]} - {good}:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            zoo.load(path)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_references_to_other_files_are_refused(kind, version, path):
    other = str(path.with_name("other.h5"))
    with h5py.File(other, "w") as file:
        file["x"] = np.ones((2, 20))
    with h5py.File(path, "r+") as file:
        file.attrs["svzoo_format"], group = version, file["posterior"]
        if kind == "link":
            group["x"] = h5py.ExternalLink(other, "x")
        elif kind == "storage":
            group.create_dataset("x", (2, 20), float, external=other)
        else:
            layout = h5py.VirtualLayout((2, 20), float)
            layout[:] = h5py.VirtualSource(other, "x", (2, 20))
            group.create_virtual_dataset("x", layout)
    content = path.read_bytes()
    path.write_bytes(content + checksum(content) * (version > 1))
    with pytest.raises(ValueError, match=r"refers to other files .* posterior/x"):
        zoo.load(path)


def test_files_that_cannot_be_loaded(tmp_path):
    path, good = tmp_path / "fit.nc", (SAVED / "format-1.nc").read_bytes()
    with pytest.raises(FileNotFoundError):
        zoo.load(path)
    for content in (b"", b"date,close", good[: len(good) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, cut short"):
            zoo.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match=r"not one that zoo\.save wrote"):
        zoo.load(path)
    later = zoo.load(SAVED / "format-1.nc")
    later.attrs["svzoo_format"] = 999
    later.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="Upgrade svzoo"):
        zoo.load(path)


def test_one_chain_of_a_fit_keeps_its_whole_market(fitted):
    assert fitted.isel(chain=[1])["market"].to_dataset().identical(fitted["market"].to_dataset())
