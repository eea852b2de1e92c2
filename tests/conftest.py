import os
import signal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import zoo
from tests.markets import small_market
from zoo._process import collect_rarely
from zoo.transport._preparation import Preparation

plt.switch_backend("agg")
collect_rarely()
# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def market_dir() -> Path:
    """The folder of real market data, which is not ours to distribute."""
    folder = os.environ.get("SVZOO_MARKET_DATA")
    if not folder:
        pytest.skip("needs real market data: set SVZOO_MARKET_DATA to its folder")
    return Path(folder)


@pytest.fixture(scope="session")
def fitted():
    """Heston fitted to a short simulated panel with quotes and a VIX."""
    return zoo.fit(zoo.heston(small_market(vix=True)), random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def true_fit():
    """The same without surrogate prices."""
    model = zoo.heston(small_market(vix=True))
    return zoo.fit(model, random_seed=2, progressbar=False, stand_in=False)


@pytest.fixture
def no_laplace(monkeypatch):
    """Skip the Laplace approximation, for a test of a model's untransformed density alone."""
    monkeypatch.setattr(Preparation, "ensure", lambda _: None)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
