"""A model's dates, steps and returns."""

import numpy as np
import pandas as pd
import pymc as pm

from zoo.backend import Tensor, add_dimension
from zoo.data import MarketData
from zoo.equations import Values
from zoo.equations.observations import informative
from zoo.equations.steps import Kept, Transition
from zoo.geometry.pilot import rough_path


class Timeline:
    """Making one adds its dimensions and data to the current model.

    Attributes
    ----------
    dates
        The name of the dates' dimension.
    dt
        The years in each step.
    returns
        Of each step, with NaN for a stale one.
    rough
        A first guess at each date's variance.
    """

    def __init__(self, data: MarketData, steps: pd.Series) -> None:
        known = informative(data)
        self.returns, self.rough = data.returns.where(known), rough_path(data, steps)
        self.dates = add_dimension("date", data.prices.index)
        self.dt = pm.Data("dt", steps.to_numpy(), dims=add_dimension("step", known.index))
        self._dim = add_dimension("return_date", known.index[known])
        self._observed = pm.Data("log_return", data.returns[known].to_numpy(), dims=self._dim)
        self._kept: Kept = slice(None)
        if not known.all():
            self._kept = pm.Data("return_step", np.flatnonzero(known), dims=self._dim)

    def observe(self, transition: Transition, v: Tensor, p: Values) -> Tensor:
        """Add the returns, given the path, to the current model."""
        law, model = transition.returns(v, self.dt, p, self._kept), pm.modelcontext(None)
        return model.register_rv(law, "returns", observed=self._observed, dims=(self._dim,))
