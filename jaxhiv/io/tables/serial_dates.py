"""Dates that have lost their format in a spreadsheet, and so count days from 1900."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxhiv.io.tables.cells import Cells, Values

_DAY_ZERO = np.datetime64("1899-12-30", "s")
# 1974 to 2050. Days from 1960 or 1970, as Stata and R count them, stay below this range.
_FIRST, _LAST = 27_030, 55_153


def are_serial_dates(values: Values) -> bool:
    present = values[~np.isnan(values)]
    return len(present) > 0 and bool(present.min() >= _FIRST and present.max() <= _LAST)


def serial_dates(cells: Cells, values: Values) -> Cells:
    """The cells with each number written out as a date."""
    seconds = np.rint(np.nan_to_num(values) * 86_400).astype("timedelta64[s]")
    dates = pa.array(_DAY_ZERO + seconds).cast(pa.large_string())
    dates = pc.replace_substring(dates, " 00:00:00", "")
    return Cells(pc.if_else(np.isnan(values), cells.text, dates))
