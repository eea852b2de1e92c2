"""From files and frames to tables, whose columns are found by their role."""

from zoo.data.tables._columns import key
from zoo.data.tables._open import open_tables
from zoo.data.tables._options import Options
from zoo.data.tables._sources import Source
from zoo.data.tables._table import Table, drop_duplicates, gather
from zoo.data.tables._vendors import EUROPEAN_ROOTS, FAMILIES, PERCENT_SERIES
