import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def market_dir() -> Path:
    """The folder of real market data, which is not ours to distribute."""
    folder = os.environ.get("SVZOO_MARKET_DATA")
    if not folder:
        pytest.skip("needs real market data: set SVZOO_MARKET_DATA to its folder")
    return Path(folder)
