"""Options in a table, as arrays and as prices."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations._values import Values
from zoo.equations.factors import Law, fixed_contracts


def option_terms(options: pd.DataFrame) -> np.ndarray:
    """The forward, strike, maturity and discount of each row, on the first axis."""
    return options[["forward", "strike", "maturity", "discount"]].to_numpy(float).T


def price_graph(
    law: Law, data: MarketData, options: pd.DataFrame, date: np.ndarray
) -> Callable[..., Tensor]:
    """From v, p and any change in the log of the forwards, to fixed options' prices at ``v[date]``.

    `options` has the columns of `MarketData.quotes` that describe a contract and its market.
    """
    forward, strike, maturity, discount = option_terms(options)
    fixed = fixed_contracts(law, data, np.log(strike / forward), maturity, date)
    sign = np.where(options["type"] == "call", 1.0, -1.0)

    def price(v: Tensor, p: Values, move: Tensor | float = 0.0) -> Tensor:
        contracts = replace(fixed, log_moneyness=fixed.log_moneyness - move)
        moved = forward * pt.exp(move)
        intrinsic = pt.maximum(sign * (moved - strike), 0)
        return discount * (moved * law.time_value(v[date], contracts, p) + intrinsic)

    return price


def add_mesh(name: str, law: Law, data: MarketData, maturity: np.ndarray) -> Tensor | None:
    """Add the law's mesh to the current model, if it has one."""
    mesh = law.mesh(data, maturity)
    return None if mesh is None else pm.Data(name, mesh)
