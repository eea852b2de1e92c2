"""Prices, option quotes and the VIX: from files and frames to `MarketData`."""

from zoo.data._errors import DataError
from zoo.data._examples import example
from zoo.data._market import MarketData
from zoo.data._read import read_market

__all__ = ["DataError", "MarketData", "example", "read_market"]
