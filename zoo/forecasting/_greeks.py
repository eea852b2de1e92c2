"""A fitted law's prices and their derivatives, by central differences."""

import numpy as np
import pandas as pd

from zoo.inference import Draw, Fit, one_by_one, price_function

# As shares. They are small beside a day's move, and large beside the pricers' errors.
_OF_SPOT, _OF_VOL, _OF_MATURITY = 1e-3, 0.01, 0.01


def greeks(fit: Fit, options: pd.DataFrame, draws: Draw, spot: np.ndarray) -> dict[str, np.ndarray]:
    """`price`, `delta`, `gamma`, `vega` and `theta` as (draw, option), at paths of one variance.

    Each option's `spot` is net of the cash dividends until its expiry.
    """
    signs = np.array([1, -1])
    moved = [options.assign(forward=options["forward"] * (1 + x)) for x in _OF_SPOT * signs]
    aged = [_aged(options, spot, 1 + x) for x in _OF_MATURITY * signs]
    table = pd.concat([options] * 3 + moved + aged, ignore_index=True)
    function = price_function(fit, table, np.repeat([0, 1, 2, 0, 0, 0, 0], len(options)))
    factors = np.r_[1, 1 + _OF_VOL * signs] ** 2
    prices = np.array(
        [function({**p, "v": np.multiply.outer(factors, p["v"][0])}) for p in one_by_one(draws)]
    )
    if "slope" in draws and fit.errors.regression:  # which belongs to the quotes, not to the law
        prices = (prices - draws["intercept"][:, None]) / draws["slope"][:, None]
    prices = prices.reshape(len(prices), -1, len(options)).swapaxes(0, 1)
    if (is_lost := ~np.isfinite(prices).all(axis=(0, 1))).any():
        raise ValueError(f"The model cannot price the contract in row {is_lost.argmax()}")
    here, livelier, calmer, up, down, longer, shorter = prices
    return {
        "price": here,
        "delta": (up - down) / (2 * _OF_SPOT * spot),
        "gamma": (up - 2 * here + down) / (_OF_SPOT * spot) ** 2,
        "vega": (livelier - calmer) / (2 * _OF_VOL * np.sqrt(fit.law.total(draws["v"]))),
        "theta": (shorter - longer) / (2 * _OF_MATURITY * options["maturity"].to_numpy()),
    }


def _aged(options: pd.DataFrame, spot: np.ndarray, factor: float) -> pd.DataFrame:
    """With a multiple of the maturity, at the same annual rates."""
    return options.assign(
        maturity=options["maturity"] * factor,
        forward=spot * (options["forward"] / spot) ** factor,
        discount=options["discount"] ** factor,
    )
