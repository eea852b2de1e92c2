"""Simulated trades, made without the package."""

import numpy as np
import pandas as pd
from scipy.stats import norm


def moments(closes, expiries, strikes, repeats, seed):
    """Each contract at random times of each date, with the spot then. The last is the close."""
    rng = np.random.default_rng(seed)
    terms = [closes.index, pd.to_datetime(expiries), strikes, ["call", "put"], range(repeats)]
    names = ["date", "expiry", "strike", "type", "repeat"]
    rows = pd.MultiIndex.from_product(terms, names=names).to_frame(index=False)
    left = rng.integers(1, 6 * 3600, len(rows)) * rows["date"].duplicated()
    rows["time"] = rows["date"] + pd.to_timedelta(16 * 3600 - left, unit="s")
    move = 0.012 * np.sqrt(left / (6 * 3600)) * rng.normal(size=len(rows))
    rows["spot"] = closes[rows["date"]].to_numpy() * np.exp(move)
    return rows.drop(columns="repeat").astype({"strike": float})


def years_left(rows):
    return (rows["expiry"] + pd.Timedelta(hours=16) - rows["time"]) / pd.Timedelta(days=365)


def black_scholes(rows, vol, rate, income):
    years, sign = years_left(rows), np.where(rows["type"] == "call", 1, -1)
    forward, total = rows["spot"] * np.exp((rate - income) * years), vol * np.sqrt(years)
    d1 = np.log(forward / rows["strike"]) / total + total / 2
    value = forward * norm.cdf(sign * d1) - rows["strike"] * norm.cdf(sign * (d1 - total))
    return sign * np.exp(-rate * years) * value
