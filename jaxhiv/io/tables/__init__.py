"""One reader for every table that a user brings."""

from jaxhiv.io.tables.counts import Counts, read_counts
from jaxhiv.io.tables.dates import read_time
from jaxhiv.io.tables.read import TableSource, read_table
from jaxhiv.io.tables.table import Table

__all__ = ["Counts", "Table", "TableSource", "read_counts", "read_table", "read_time"]
