"""Prices, option quotes and the VIX: from files and frames to `MarketData`."""

from zoo.data._calendar import dates_after, steps_after
from zoo.data._contracts import last_contracts
from zoo.data._examples import example
from zoo.data._forwards import (
    MEANINGS,
    PREVIOUS,
    SAME_DAY,
    check_forwards,
    forwards_on_their_dates,
    net_spots,
    quotes_ahead,
    spots,
)
from zoo.data._market import MarketData, implied_variance, quoted_vols, require_market, whole
from zoo.data._read import read_market
from zoo.data._schema import CONTRACT, MIN_PRICES, QUOTES, DataError, Unsettled, joined
from zoo.data._select import date_bound
from zoo.data.contents import PRICES_FOR_SPLITS, large_moves
