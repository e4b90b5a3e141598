"""The public reader: from any source to a Table."""

import hashlib
import io
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxhiv.errors import InputError
from jaxhiv.io.limits import MAX_FILE_MB, MAX_ROWS, MAX_UNPACKED_MB
from jaxhiv.io.tables.dates import DateOrder
from jaxhiv.io.tables.frames import frame_cells, frame_digest, to_frame
from jaxhiv.io.tables.origin import Options, Origin
from jaxhiv.io.tables.table import Table

TableSource: TypeAlias = (
    Table | str | os.PathLike[str] | bytes | pd.DataFrame | Mapping[str, Any] | ArrayLike
)


def read_table(
    source: TableSource,
    *,
    name: str | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header_row: int | None = None,
    decimal: Literal[".", ",", "point", "comma"] | None = None,
    date_order: DateOrder | None = None,
    max_file_mb: float = MAX_FILE_MB,
    max_unpacked_mb: float = MAX_UNPACKED_MB,
    max_rows: int = MAX_ROWS,
) -> Table:
    """Read a table from a path, "-", bytes, a DataFrame, a mapping of columns or an array."""
    if isinstance(source, Table):
        return source
    first_row, mapping = 1, columns if isinstance(columns, Mapping) else {}
    if isinstance(source, str | os.PathLike):
        name = name or str(source)
        try:
            source = sys.stdin.buffer.read() if name == "-" else Path(source).read_bytes()
        except OSError as error:
            raise InputError(f"{name} cannot be read: {error.strerror}.") from None
    if isinstance(source, bytes):
        source, first_row = pd.read_csv(io.BytesIO(source), dtype=str, na_filter=False), 2
    name = name or "the table"
    frame = to_frame(source, name, () if mapping or not columns else list(columns))
    headers, cells = [str(header) for header in frame.columns], frame_cells(frame)
    digest = hashlib.sha256(frame_digest(headers, cells)).hexdigest()
    options = Options(columns=mapping, date_order=date_order)
    rows = np.arange(len(frame)) + first_row
    return Table(name, headers, cells, rows, Origin("text", separator=","), options, digest)
