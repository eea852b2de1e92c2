import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm


@pytest.fixture(scope="session")
def panel():
    """A maker of Black-Scholes quotes at 20% volatility, priced independently of the package."""

    def make(dates=5, days=(30, 90), strikes=range(90, 112, 2), rate=0.05, income=0.02):
        dates = pd.bdate_range("2024-01-10", periods=dates)
        spot = pd.Series(100 + np.sin(np.arange(len(dates))), dates)
        rows = pd.MultiIndex.from_product(
            [dates, days, [float(strike) for strike in strikes], ["call", "put"]],
            names=["date", "days", "strike", "type"],
        ).to_frame(index=False)
        days = rows.pop("days")
        rows["expiry"] = rows["date"] + pd.to_timedelta(days, unit="D")
        rows["spot"] = rows["date"].map(spot)
        years, sign = days / 365, np.where(rows["type"] == "call", 1, -1)
        total = 0.2 * np.sqrt(years)
        d1 = (np.log(rows["spot"] / rows["strike"]) + (rate - income) * years) / total + total / 2
        rows["price"] = sign * (
            rows["spot"] * np.exp(-income * years) * norm.cdf(sign * d1)
            - rows["strike"] * np.exp(-rate * years) * norm.cdf(sign * (d1 - total))
        )
        return rows

    return make


@pytest.fixture(scope="session")
def chain():
    """A maker of one chain at 20% volatility, on a forward of 100 and this many days to go."""

    def make(days, forward=100.0, strikes=(98.0, 100.0, 102.0), **columns):
        rows = pd.DataFrame(
            {"strike": np.repeat(strikes, 2), "type": ["call", "put"] * len(strikes)}
        )
        sign, total = np.where(rows["type"] == "call", 1, -1), 0.2 * np.sqrt(days / 365)
        d1 = np.log(forward / rows["strike"]) / total + total / 2
        price = forward * norm.cdf(sign * d1) - rows["strike"] * norm.cdf(sign * (d1 - total))
        return rows.assign(**{"price": sign * price, "spot": forward} | columns)

    return make


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file and return its path."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
