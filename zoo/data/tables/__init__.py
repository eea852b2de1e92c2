"""From files and frames to tables, whose columns are found by their role."""

from zoo.data._spellings import Tenor, hours_of, instants, parse_dates, pillar_of, tenor_of
from zoo.data.tables._columns import (
    COIN_HOURS,
    EUROPEAN_ROOTS,
    FAMILIES,
    INDEX_NAMES,
    KNOWN,
    MORNING_ROOTS,
    PERCENT_SERIES,
    SYNONYMS,
    UNNAMED,
    US_HOURS,
    US_OPENING,
    Hours,
    Options,
    key,
)
from zoo.data.tables._layouts import TREASURY, delta_column, tenor_column
from zoo.data.tables._open import dates_in, open_tables
from zoo.data.tables._sources import Source
from zoo.data.tables._table import Table, drop_duplicates, gather
