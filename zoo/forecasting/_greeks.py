"""A fitted law's prices and their derivatives, by central differences."""

import numpy as np
import pandas as pd
from scipy import optimize

from zoo.analysis import column_blocks
from zoo.equations.observations import option_terms
from zoo.inference import Draw, Fit, one_by_one, price_function

# As shares of the price's standard deviation to expiry, the volatility and the maturity.
_OF_SPREAD = _OF_VOL = _OF_MATURITY = 0.01


def greeks(
    fit: Fit, options: pd.DataFrame, draws: Draw, spot: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The prices as (draw, option), and the means of `delta`, `gamma`, `vega` and `theta`.

    The draws' paths hold one variance. Each option's `spot` is net of the cash dividends until its
    expiry. A pricer that is approximate in the fit is replaced by its accurate one.
    """
    blocks = column_blocks(len(options), len(draws["v"]))
    prices, parts = zip(
        *(_block(fit, options.iloc[x], draws, spot[x]) for x in blocks), strict=True
    )
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    # Far from the money the differences are the pricer's rounding, which may have either sign.
    sign = np.where(options["type"] == "call", 1, -1)
    most = (options["discount"] * options["forward"]).to_numpy() / spot
    found["delta"] = sign * np.clip(sign * found["delta"], 0, most) + 0.0
    return np.hstack(prices), found | {"gamma": np.maximum(found["gamma"], 0)}


def _block(
    fit: Fit, options: pd.DataFrame, draws: Draw, spot: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    signs, maturity = np.array([1, -1]), options["maturity"].to_numpy()
    vol = np.sqrt(fit.law.total(draws["v"]))
    move = _OF_SPREAD * np.clip(np.median(vol), 0.01, 1) * np.sqrt(np.minimum(maturity, 1))
    moved = [options.assign(forward=options["forward"] * (1 + x * move)) for x in signs]
    aged = [_aged(options, spot, 1 + x) for x in _OF_MATURITY * signs]
    table = pd.concat([options] * 3 + moved + aged, ignore_index=True)
    law = (fit.law.more_accurate() or [None])[0]
    function = price_function(
        fit, table, np.repeat([0, 1, 2, 0, 0, 0, 0], len(options)), law, as_quoted=False
    )
    factors = np.r_[1, 1 + _OF_VOL * signs] ** 2
    prices = np.array(
        [function({**p, "v": np.multiply.outer(factors, p["v"][0])}) for p in one_by_one(draws)]
    )
    prices = prices.reshape(len(prices), -1, len(options)).swapaxes(0, 1)
    if (is_lost := ~np.isfinite(prices).all(axis=(0, 1))).any():
        strike, kind, expiry = options[["strike", "type", "expiry"]].iloc[is_lost.argmax()]
        raise ValueError(f"The model cannot price the {strike:g} {kind} of {expiry.date()}")
    here, livelier, calmer, up, down, longer, shorter = prices
    found = {
        "delta": (up - down) / (2 * move * spot),
        "gamma": (up - 2 * here + down) / (move * spot) ** 2,
        "vega": (livelier - calmer) / (2 * _OF_VOL * vol),
        "theta": (shorter - longer) / (2 * _OF_MATURITY * maturity),
    }
    return here.copy(), {name: x.mean(axis=0) for name, x in found.items()}


def _aged(options: pd.DataFrame, spot: np.ndarray, factor: float) -> pd.DataFrame:
    """With a multiple of the maturity, at the same annual rates."""
    return options.assign(
        maturity=options["maturity"] * factor,
        forward=spot * (options["forward"] / spot) ** factor,
        discount=options["discount"] ** factor,
    )


def convex_in_strike(options: pd.DataFrame, prices: np.ndarray) -> np.ndarray:
    """The greatest prices under these that are monotone and convex within each expiry.

    A law's prices change only by their pricer's error, which shows where they are next to nothing.
    """
    forward, strike, _, discount = option_terms(options)
    sign = np.where(options["type"] == "call", 1, -1)
    intrinsic = discount * np.maximum(sign * (forward - strike), 0)
    value = np.maximum(prices - intrinsic, 0)
    for at in options.groupby(["maturity", "forward", "discount"]).indices.values():
        strikes, first, place = np.unique(strike[at], return_index=True, return_inverse=True)
        known, gain = value[at][first], discount[at[0]] * (forward[at[0]] - strikes)
        # Each side is taken in its own options, whose small prices keep their digits.
        puts = _lower_hull(np.r_[0, strikes], np.r_[0, known + np.maximum(-gain, 0)])[1:]
        calls = np.r_[discount[at[0]] * forward[at[0]], known + np.maximum(gain, 0)]
        calls = _lower_hull(np.r_[0, strikes], np.minimum.accumulate(calls))[1:]
        value[at] = np.where(gain > 0, puts, calls)[place]
    return value + intrinsic


def _lower_hull(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    corners = optimize.isotonic_regression(np.diff(y) / np.diff(x), weights=np.diff(x)).blocks
    return np.interp(x, x[corners], y[corners])
