"""Pricing errors that are smooth over strikes and maturities, persist, and have fat tails.

`kernels.surface.one_date` has their law. They are measured in each quote's own vega.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_ops import SurfaceDistances, SurfaceErrors, SurfaceShocks
from custom_ops.kernels.surface import SHAPES
from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations._values import Values
from zoo.equations.observations._error_law import ErrorLaw
from zoo.equations.observations._surface_history import history_of
from zoo.equations.observations._surface_layout import (
    SurfaceLayout,
    surface_layout,
    trading_days,
)
from zoo.equations.observations._surface_parameters import surface_values


def layout_of(data: MarketData, dt: np.ndarray) -> SurfaceLayout:
    """That of all the data's quotes. `dt` has the years in each step."""
    date = data.prices.index.get_indexer(data.quotes["date"])
    return surface_layout(data.quotes, date, trading_days(dt), history_of(data, dt, data))


def in_vegas(centre: Tensor, vega: Tensor) -> ErrorLaw:
    """The map between quotes and their errors."""
    return ErrorLaw.independent("vega", centre, vega, pt.constant(1.0, dtype="float64"))


def date_logp(square: Tensor, log_size: Tensor, count: Tensor, df: Tensor) -> Tensor:
    """The log density of a date's errors, which are jointly Student-t."""
    constant = pt.gammaln((df + count) / 2) - pt.gammaln(df / 2) - count / 2 * pt.log(np.pi * df)
    return constant - log_size - (df + count) / 2 * pt.log1p(square / df)


def owners_of_shocks(layout: SurfaceLayout) -> np.ndarray:
    """The row of `layout.dates` that each of a panel's shocks belongs to."""
    common = np.arange(len(layout.dates)).repeat(SHAPES)
    return np.r_[layout.date_of_quotes, layout.date_of_chains.repeat(2), common]


class SurfaceScatter:
    """`Scatter` for surface errors. Making one adds their layout to the current model.

    Its `date` and `group` are those of an `Observation`.
    """

    def __init__(self, data: MarketData, dt: np.ndarray) -> None:
        layout = layout_of(data, dt)
        owners = owners_of_shocks(layout)
        self.date = data.prices.index.get_indexer(data.quotes["date"].unique())[owners]
        self.group = np.zeros(len(owners), int)
        self._tables = [pm.Data(f"surface_{name}", x) for name, x in layout._asdict().items()]
        self._owners = pm.Data("surface_owners", owners).astype("int64")

    def observe(
        self, quoted: Tensor, contracts: Tensor, price: Tensor, vega: Tensor, p: Values, dim: str
    ) -> Tensor:
        """Add the quotes to the current model."""
        values = pt.stack(surface_values(vars(p)))
        inputs = contracts, price, vega, p.error_df, self._owners, values, *self._tables
        return pm.CustomDist(
            "quotes",
            *inputs,
            dist=_draw,
            logp=_logp,
            class_name="SurfaceErrors",
            observed=quoted,
            dims=dim,
        )

    def shocks(
        self, quoted: Tensor, price: Tensor, vega: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """Shocks and their weights, as `Observation` has them."""
        error = in_vegas(price, vega).standardised(quoted)[0]
        arguments = error, pt.stack(surface_values(vars(p))), *self._tables
        squares = SurfaceDistances()(*arguments)[0]
        counts = _counts(*self._tables[1:])
        weights = pt.sqrt((p.error_df + counts) / (p.error_df + squares))
        return SurfaceShocks()(*arguments), weights[self._owners]


def _counts(chains: Tensor, dates: Tensor) -> Tensor:
    """The number of quotes on each date."""
    ranges = dates[:, :2].astype("int64")
    return chains[ranges[:, 1] - 1, 1] - chains[ranges[:, 0], 0]


def _draw(
    contracts: Tensor, price: Tensor, vega: Tensor, df: Tensor, owners: Tensor, *others: Tensor
) -> Tensor:
    values, quotes, chains, dates, _ = others
    precision = pm.Gamma.dist(df / 2, df / 2, size=dates.shape[:1])
    shocks = pm.Normal.dist(size=owners.shape) / pt.sqrt(precision)[owners]
    errors = SurfaceErrors()(shocks, values, quotes, chains, dates)
    return in_vegas(price, vega).quotes_at(errors, contracts)


def _logp(
    value: Tensor,
    _: Tensor,
    price: Tensor,
    vega: Tensor,
    df: Tensor,
    owners: Tensor,
    *others: Tensor,
) -> Tensor:
    """Each quote takes an equal share of its date's density, given the dates before."""
    error, log_slope = in_vegas(price, vega).standardised(value)
    counts = _counts(*others[2:])
    squares, log_sizes = SurfaceDistances()(error, *others)[:2]
    shares = date_logp(squares, log_sizes, counts, df) / counts
    density = shares[owners[: value.shape[0]]] - log_slope
    return pt.switch(pt.isnan(density), -np.inf, density)
