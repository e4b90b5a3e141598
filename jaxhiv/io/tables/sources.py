"""From bytes or a Python object to headers and cells. A file's content tells its format."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.files.archives import read_gzip, read_zip
from jaxhiv.io.files.reading import check_size
from jaxhiv.io.tables.body import data_rows
from jaxhiv.io.tables.delimited import read_delimited
from jaxhiv.io.tables.frames import cell_text, frame_cells, to_frame
from jaxhiv.io.tables.grid import Grid, check_rows
from jaxhiv.io.tables.header_row import split_header
from jaxhiv.io.tables.origin import Options, Origin
from jaxhiv.io.tables.workbooks import read_workbook, workbook_format

# The bytes with which each format begins.
_ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_XLS = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1\x15"


def from_bytes(
    data: bytes, name: str, options: Options, *, is_unpacked: bool = False
) -> tuple[list[str], Grid]:
    if data.startswith(_PARQUET):
        return from_object(_read_parquet(data, name, options), name, options, kind="parquet")
    if data.startswith(_GZIP) and not is_unpacked:
        data = read_gzip(data, name, options.max_unpacked_mb)
        return from_bytes(data, name, options, is_unpacked=True)
    if data.startswith(_ZIP):
        members = read_zip(data, name=name, max_unpacked_mb=options.max_unpacked_mb)
        if kind := workbook_format(members):
            grid = read_workbook(data, kind, members, name, options)
        elif len(members) == 1 and not is_unpacked:
            return from_bytes(members.popitem()[1], name, options, is_unpacked=True)
        else:
            raise InputError(
                f"{name} is a zip of {shortlist(members)}, not one table. "
                "Give one table, as CSV, xlsx, xls, ods or Parquet."
            )
    elif data.startswith(_XLS):
        grid = read_workbook(data, "xls", {}, name, options)
    else:
        grid = read_delimited(data, name, options)
    headers, width, grid = split_header(grid, name, options)
    return data_rows(headers, width, grid, name, options)


def from_object(
    source: Any, name: str, options: Options, names: Sequence[str] = (), kind: str = "array"
) -> tuple[list[str], Grid]:
    frame = to_frame(source, name, names)
    check_rows(len(frame), name, options)
    if not frame.shape[1]:
        raise InputError(f"{name} is empty. It needs named columns of data.")
    grid = Grid(frame_cells(frame), np.arange(1, len(frame) + 1), Origin(kind))
    headers = [cell_text(header).strip() for header in frame.columns]
    return data_rows(headers, None, grid, name, options)


def _read_parquet(data: bytes, name: str, options: Options) -> pd.DataFrame:
    """The size is checked in the footer first, and again before shared texts are repeated."""
    import pyarrow.parquet as pq  # slow to import

    try:
        footer = pq.read_metadata(pa.BufferReader(data))
        check_rows(footer.num_rows, name, options)
        stated = sum(footer.row_group(n).total_byte_size for n in range(footer.num_row_groups))
        size = max(stated, 8 * footer.num_rows * footer.num_columns)
        check_size(size, f"{name}, once unpacked,", options.max_file_mb)
        paths = [footer.schema.column(n).path for n in range(footer.num_columns)]
        table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=paths).read(use_threads=False)
        table.validate(full=True)
        size = sum(_expanded_size(chunk) for column in table.columns for chunk in column.chunks)
        check_size(size, f"{name}, once unpacked,", options.max_file_mb)
        return table.to_pandas(use_threads=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage surfaces as errors of Arrow, JSON, pandas and more
        raise InputError(f"{name} cannot be read as Parquet ({error}). Save it again.") from None


def _expanded_size(chunk: pa.Array) -> int:
    """A long text that many rows share is stored once, but is read once for each."""
    if not pa.types.is_dictionary(chunk.type):
        return int(chunk.nbytes)
    return pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
