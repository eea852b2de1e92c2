"""A fit's prices and pricing errors, as NumPy functions of its draws."""

from zoo.inference.fitted._errors import Draw, FittedErrors
from zoo.inference.fitted._prices import (
    draw_function,
    draws_function,
    implied_vols,
    mean_prices,
    model_prices,
    price_function,
    with_vega_errors,
)
from zoo.inference.fitted._reach import require_reach
from zoo.inference.fitted._surface import FittedSurface
