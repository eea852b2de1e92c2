"""What all observations share, and options as arrays and as prices."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from custom_ops import KernelOp
from custom_ops.kernels.black import quoted_values, quoted_vols
from zoo import pricing
from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations._priors import Values
from zoo.equations.dynamics import Dynamics, fixed_contracts

# What the smoother needs of anything that is observed of the variance.


class Observation(Protocol):
    """Observed values that each belong to one date. Making one adds its data."""

    date: np.ndarray
    """Each shock's position among the dates."""
    group: np.ndarray
    """A number from 0, shared by the shocks that have one error scale."""
    scales: tuple[str, ...]
    """The parameters that set the size of the errors, and not their centre."""
    lagged: bool
    """Whether a shock also depends on the variance of an earlier date."""

    def observe(self, v: Tensor, p: Values) -> Tensor:
        """Add the observed variable to the current model."""

    def shocks(self, v: Tensor, p: Values) -> tuple[Tensor, Tensor | float]:
        """Errors and their weights. Near v, minus half the squared products is the log likelihood.

        The weights count as fixed there.
        """


# Which returns count as observed.


_STALE_RUN = 3


def informative(data: MarketData, *, causal: bool = False) -> pd.Series:
    """Which returns say something about the variance.

    Three or more exact zeros in a row are a stale price. They would be explained by a variance of
    zero, at which the likelihood is unbounded. They count as missing, with the return that ends
    them, since that may hold the move of the whole run. If `causal`, a run counts only from
    its third zero, so that no date depends on a later one.
    """
    zero = data.returns == 0
    run = zero.groupby((~zero).cumsum()).transform("cumsum" if causal else "sum")
    stale = zero & (run >= _STALE_RUN)
    return ~(stale | stale.shift(fill_value=False))


# Options in a table, as arrays and as prices.


def option_terms(options: pd.DataFrame) -> np.ndarray:
    """The forward, strike, maturity and discount of each row, on the first axis."""
    return options[["forward", "strike", "maturity", "discount"]].to_numpy(float).T


def price_graph(
    dynamics: Dynamics, data: MarketData, options: pd.DataFrame, date: np.ndarray
) -> Callable[..., Tensor]:
    """From v, p and any change in the log of the forwards, to fixed options' prices at ``v[date]``.

    `options` has the columns of `MarketData.quotes` that describe a contract and its market.
    """
    forward, strike, maturity, discount = option_terms(options)
    fixed = fixed_contracts(dynamics, data, np.log(strike / forward), maturity, date)
    sign = np.where(options["type"] == "call", 1.0, -1.0)

    def price(v: Tensor, p: Values, move: Tensor | float = 0.0) -> Tensor:
        contracts = replace(fixed, log_moneyness=fixed.log_moneyness - move)
        moved = forward * pt.exp(move)
        intrinsic = pt.maximum(sign * (moved - strike), 0)
        return discount * (moved * dynamics.time_value(v[date], contracts, p) + intrinsic)

    return price


def implied_vols(options: pd.DataFrame, prices: np.ndarray) -> np.ndarray:
    """Black's volatilities of the prices, with 0 for one under the intrinsic value."""
    forward, strike, maturity, discount = option_terms(options)
    call, prices = options["type"] == "call", np.maximum(prices, intrinsic_values(options))
    return pricing.implied_vol(prices, forward, strike, maturity, discount, call)


def intrinsic_values(options: pd.DataFrame) -> np.ndarray:
    """Discounted, and so the least that each price can be."""
    forward, strike, _, discount = option_terms(options)
    return pricing.black(forward, strike, 0, 0, discount, (options["type"] == "call").to_numpy())


def black_prices(options: pd.DataFrame, vols: np.ndarray) -> np.ndarray:
    forward, strike, maturity, discount = option_terms(options)
    call = (options["type"] == "call").to_numpy()
    return pricing.black(forward, strike, maturity, vols, discount, call)


def add_mesh(
    name: str, dynamics: Dynamics, data: MarketData, maturity: np.ndarray
) -> Tensor | None:
    """Add the law's mesh to the current model, if it has one."""
    mesh = dynamics.mesh(data, maturity)
    return None if mesh is None else pm.Data(name, mesh)


# Pricing errors in units of the quote's own vega.


PRICE_FLOOR = 1e-13
"""Of the forward: under the pricers' accuracy, but enough to keep a log and its gradient finite."""


def vega_tangent(quotes: pd.DataFrame) -> np.ndarray:
    """The level and slope of each quote's vega, as a straight line in its price."""
    forward, strike, maturity, discount = option_terms(quotes)
    vol, price = quotes["implied_vol"].to_numpy(float), quotes["price"].to_numpy(float)
    total = vol**2 * maturity
    slope = (np.log(strike / forward) ** 2 / total - total / 4) / vol
    return np.array([pricing.vega(forward, strike, maturity, vol, discount) - slope * price, slope])


def vol_with_vega_errors(
    k: np.ndarray, tau: np.ndarray, vol: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The volatility of each price that lies its error, times its own vega, from that at `vol`."""
    root = np.sqrt(tau)
    arrays = np.broadcast_arrays(np.abs(k), vol * root, errors * root)
    total = quoted_vols(*(x.astype(float, order="C").ravel() for x in arrays))
    return total.reshape(arrays[0].shape) / np.asarray(root)


def with_vega_errors(options: pd.DataFrame, prices: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The quotes that lie these errors, in their own vegas, from the model's prices.

    None is under the discounted intrinsic value, since the vega vanishes there.
    """
    forward, strike, maturity, _ = option_terms(options)
    floor = intrinsic_values(options) + PRICE_FLOOR * forward
    vol = implied_vols(options, np.maximum(prices, floor))
    vol = vol_with_vega_errors(np.log(strike / forward), maturity, vol, errors)
    return black_prices(options, np.nan_to_num(vol))


class _QuotedValues(KernelOp):
    """(distance, price, error) -> the quotes' values. It serves simulation only."""

    kernel = quoted_values
    input_types = (pt.dvector,) * 3
    output_types = (pt.dvector,)


def price_with_vega_errors(contracts: Tensor, price: Tensor, errors: Tensor) -> Tensor:
    """The quotes that lie these errors, in their own vegas, from a model's prices.

    The rows of `contracts` are those of `Quotes.contract_terms`.
    """
    k, maturity, discounted_forward, intrinsic = (contracts[i] for i in range(4))
    unit = discounted_forward * pt.exp(pt.minimum(k, 0))
    value = pt.maximum((price - intrinsic) / unit, PRICE_FLOOR)
    return intrinsic + unit * _QuotedValues()(pt.abs(k), value, errors * pt.sqrt(maturity))
