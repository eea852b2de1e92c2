"""From tables to checked series, and the checks that quotes share with them."""

from zoo.data.contents._rates import Rates, read_rates
from zoo.data.contents._series import (
    PRICES_FOR_SPLITS,
    closed_days,
    large_moves,
    named_returns,
    note_gaps,
    read_dividends,
    read_prices,
    read_returns,
    read_vix,
    split_factors,
)
from zoo.data.contents._units import interest_rates, one_underlying, volatilities
