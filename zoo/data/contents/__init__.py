"""From tables to checked series and quotes."""

from zoo.data.contents._breaks import note_gaps, split_factors
from zoo.data.contents._premiums import parse_quotes
from zoo.data.contents._quotes import usable_quotes
from zoo.data.contents._series import (
    named_returns,
    prices_from_spot,
    read_dividends,
    read_prices,
    read_rates,
    read_returns,
    read_vix,
)
