"""Columns from tables that already have types: DataFrames, arrays and Parquet files."""

import datetime
import hashlib
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxhiv.errors import InputError
from jaxhiv.io.tables.cells import Cells


def to_frame(source: Any, name: str, names: Sequence[str]) -> pd.DataFrame:
    """A DataFrame of the source. The columns of a plain array are called `names`, or 0, 1, ..."""
    try:
        if isinstance(source, pd.Series):
            frame = source.to_frame()
        elif isinstance(source, pd.DataFrame):
            frame = source
        elif isinstance(source, Mapping):
            frame = pd.DataFrame({header: _as_numpy(column) for header, column in source.items()})
        elif hasattr(source, "__arrow_c_stream__"):
            frame = pa.table(source).to_pandas()
        else:
            frame = pd.DataFrame(_as_numpy(source))
            if isinstance(frame.columns, pd.RangeIndex) and names:
                frame = frame.set_axis(list(names), axis="columns")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} is not a table ({error}). Give a path, a DataFrame, a mapping of names to "
            "columns of one length, or an array with one name for each of its columns."
        ) from None
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, parts)) for parts in frame.columns], axis=1)
    if frame.index.names == [None] and len(frame) and _is_data(frame.index):
        frame = frame.rename_axis("")
    # A named index, as groupby and pivot leave, is data.
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    return frame.reset_index(levels) if levels else frame


def frame_cells(frame: pd.DataFrame) -> list[Cells]:
    return [_series_cells(frame.iloc[:, place]) for place in range(frame.shape[1])]


def frame_digest(headers: Sequence[str], columns: Sequence[Cells]) -> bytes:
    digest = hashlib.sha256(repr(list(headers)).encode())
    for cells in columns:
        if cells.is_numeric and cells.stored is not None:
            digest.update(cells.stored.tobytes())
        else:
            codes, texts = cells.distinct()
            digest.update(codes.tobytes() + repr(texts.to_pylist()).encode())
    return digest.digest()


def mixed_cells(values: Iterable[Any]) -> Cells:
    """Cells from Python objects of any type, such as those of a spreadsheet."""
    values = list(values)
    stored = np.array([float(value) if _is_number(value) else np.nan for value in values], float)
    return Cells(pa.array([cell_text(value) for value in values], pa.large_string()), stored)


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()


def _is_data(index: pd.Index) -> bool:
    """Whether an index without a name holds labels, dates or years, and not row numbers."""
    return index.dtype.kind not in "iu" or (index.min() >= 1900 and index.max() <= 2100)


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (
        isinstance(value, numbers.Number) and not isinstance(value, bool | complex)
    )


def _as_numpy(column: Any) -> Any:
    """Arrays of other libraries, such as JAX, as NumPy's. Masked values become None."""
    is_foreign = hasattr(column, "__array__") and not isinstance(column, pd.Series | pd.Index)
    if isinstance(column, np.ma.MaskedArray):
        return column.tolist()
    return np.asarray(column) if is_foreign else column


def _series_cells(series: pd.Series) -> Cells:
    if series.dtype.kind in "iuf":
        is_half = series.dtype == np.float16
        array = pa.array(series.astype(float) if is_half else series, from_pandas=True)
        return Cells(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)
    try:
        codes, distinct = pd.factorize(series, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # cells that hold lists
        return mixed_cells(series)
    return mixed_cells(distinct).take(codes)
