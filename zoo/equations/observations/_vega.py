"""Pricing errors in units of the quote's own vega."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from custom_ops import KernelOp
from custom_ops.kernels.vega_errors import quoted_values, quoted_vols
from zoo import pricing
from zoo.backend import Tensor
from zoo.equations.observations._contracts import option_terms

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
