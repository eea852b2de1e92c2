"""From a cell's text to a date, a time, a number, a tenor or a delta."""

from zoo.data.spellings._dates import (
    in_the_past,
    look_like_dates,
    parse_dates,
    refuse_half_converted,
)
from zoo.data.spellings._numbers import Numerals, decimal_mark
from zoo.data.spellings._pillars import Heading, Pillar, Tenor, heading_of, pillar_of, tenor_of
from zoo.data.spellings._zones import hours_of, in_zone, instants
