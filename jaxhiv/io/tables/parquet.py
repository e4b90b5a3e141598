"""Parquet files, sized from their footer before they are unpacked."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxhiv.errors import InputError
from jaxhiv.io.files.reading import check_size
from jaxhiv.io.tables.grid import check_rows
from jaxhiv.io.tables.origin import Options


def read_parquet(data: bytes, name: str, options: Options) -> pd.DataFrame:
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
