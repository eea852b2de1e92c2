"""From tables of option quotes to one frame of their terms, times and values."""

from zoo.data.quotes._contracts import AT_FORWARD, AT_THE_MONEY
from zoo.data.quotes._expiries import past_holidays
from zoo.data.quotes._parse import parse_quotes
from zoo.data.quotes._spots import prices_from_spot, second_roots, without_copied_spot
from zoo.data.quotes._unquoted import LEVELS, parse_contracts
