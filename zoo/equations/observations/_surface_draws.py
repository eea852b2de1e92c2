"""Drawing a whole market's quotes with surface errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from custom_ops.kernels.surface import errors_from
from zoo import pricing
from zoo.data import DataError, MarketData
from zoo.equations.observations._contracts import option_terms
from zoo.equations.observations._surface import layout_of, owners_of_shocks
from zoo.equations.observations._surface_layout import SurfaceLayout
from zoo.equations.observations._surface_parameters import surface_values
from zoo.equations.observations._vega import vol_with_vega_errors

_SETTLED = 1e-8


def surface_shocks(layout: SurfaceLayout, df: float, rng: np.random.Generator) -> np.ndarray:
    """A panel's shocks. Those of a date are jointly Student-t."""
    owners, precision = owners_of_shocks(layout), rng.gamma(df / 2, 2 / df, len(layout.dates))
    return rng.normal(size=len(owners)) / np.sqrt(precision[owners])


def with_surface_errors(
    data: MarketData, dt: np.ndarray, p: Mapping[str, Any], rng: np.random.Generator
) -> pd.DataFrame:
    """Quotes around those of `data`, which are a model's prices. Spreads keep their width.

    A date's layout rests on the quotes of earlier dates. So the same shocks are applied again
    until nothing changes, which settles at least one more date each time.
    """
    fair, values = data.quotes, np.array(surface_values(p), float)
    forward, strike, maturity, discount = option_terms(fair)
    terms, call = (forward, strike, maturity), (fair["type"] == "call").to_numpy()
    layout, quotes = layout_of(data, dt), fair
    shocks = surface_shocks(layout, float(p["error_df"]), rng)
    for _ in layout.dates:
        errors = errors_from(shocks, values, *layout)
        vol = vol_with_vega_errors(np.log(strike / forward), maturity, fair["implied_vol"], errors)
        if not (vol > 0).all():
            raise DataError("These pricing errors leave some option no usable price.")
        change, price = (
            np.abs(vol - quotes["implied_vol"]).max(),
            pricing.black(*terms, vol, discount, call),
        )
        sides = {side: fair[side] + (price - fair["price"]) for side in ("bid", "ask")}
        quotes = fair.assign(
            price=price, implied_vol=vol, delta=pricing.delta(*terms, vol), **sides
        )
        if change < _SETTLED:
            break
        layout = layout_of(replace(data, quotes=quotes), dt)
    return quotes
