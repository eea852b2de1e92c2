"""From tables to checked series, and the checks that quotes share with them."""

from zoo.data.contents._breaks import PRICES_FOR_SPLITS, large_moves, note_gaps, split_factors
from zoo.data.contents._closures import closed_days
from zoo.data.contents._rates import Rates, read_rates
from zoo.data.contents._series import (
    named_returns,
    read_dividends,
    read_prices,
    read_returns,
    read_vix,
)
from zoo.data.contents._underlying import one_underlying
from zoo.data.contents._units import interest_rates, volatilities
