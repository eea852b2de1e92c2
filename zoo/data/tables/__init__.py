"""From files and frames to tables, whose columns are found by their role."""

from zoo.data.spellings import Tenor, hours_of, instants, parse_dates, pillar_of, tenor_of
from zoo.data.tables._columns import INDEX_NAMES, KNOWN, SYNONYMS, UNNAMED, key
from zoo.data.tables._grids import TREASURY, delta_column, tenor_column
from zoo.data.tables._open import open_tables
from zoo.data.tables._options import Options
from zoo.data.tables._sources import Source
from zoo.data.tables._supplied import dates_in
from zoo.data.tables._table import Table, drop_duplicates, gather
from zoo.data.tables._vendors import (
    COIN_HOURS,
    EUROPEAN_ROOTS,
    FAMILIES,
    MORNING_ROOTS,
    PERCENT_SERIES,
    US_HOURS,
    US_OPENING,
    Hours,
)
