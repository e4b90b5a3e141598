"""Samples of ages or CD4 counts, given one by one or in groups."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables import Table

Values = Float[np.ndarray, " row"]

_OLDEST = 125
_FEWEST_DISTINCT = 3


class SampleRows(NamedTuple):
    """Distinct values, or groups (lower, upper], in order; and the range that could be seen."""

    lower: Values
    upper: Values
    count: Values  # type: ignore[assignment]
    below: float
    above: float
    grouped: bool

    @property
    def whole_numbers(self) -> bool:
        """Whether these are single values that were plainly rounded."""
        return bool(((self.lower == self.upper) & (self.lower % 1 == 0)).all())


def is_duration(source: Any) -> bool:
    """Whether an input is a distribution, not a table."""
    if not isinstance(source, str | os.PathLike):
        from jaxhiv.durations import Duration  # loads JAX, which a command's paths never need

        return isinstance(source, Duration) or (isinstance(source, Mapping) and "family" in source)
    path, text = Path(source), str(source)
    if path.suffix.lower() == ".json" or os.path.isdir(path):  # noqa: PTH112 (long names)
        return True
    written = text.partition(":")[0].isalpha() and "=" in text
    named = not path.suffix and os.sep not in text and text != "-"
    return not os.path.exists(path) and (written or named)  # noqa: PTH110


def is_grouped(table: Table, column: str) -> bool:
    """Whether the table holds groups in place of `column`. It must hold one or the other."""
    grouped = not table.has(column)
    if grouped and not (table.has("lower") and table.has("upper") and table.has("count")):
        raise InputError(
            f"{table.name} needs the column '{column}', or 'lower', 'upper' and 'count'. Its "
            f"headers are {shortlist(table.headers, 20)}. Name yours with --column {column}=HEADER."
        )
    return grouped


def read_sample(table: Table, column: str, *, completed_years: bool = False) -> SampleRows:
    """Read `column` ("age" or "cd4"), or `lower` and `upper`; with an optional `count`."""
    table = table.complete(column, "count")
    count = table.counts("count") if table.has("count") else np.ones(len(table))
    grouped = is_grouped(table, column)
    names = ("lower", "upper") if grouped else (column,)
    unit = "years" if column == "age" else None
    lower = table.numbers(names[0], missing=0.0 if grouped else "refuse", unit=unit)
    upper = table.numbers("upper", missing=np.inf, unit=unit) if grouped else lower
    used = count > 0
    table.reject(
        used & (lower < 0), names, "the value is below 0", "Correct it, or remove the row."
    )
    table.reject(used & (upper < lower), names, "the group ends before it starts", "Swap its ends.")
    if column == "age":
        table.reject(used & (lower > _OLDEST), names, "nobody is so old", "Give ages in years.")

    if grouped:
        upper = _closed_gaps(table, lower, upper)
    elif completed_years and column == "age":
        upper = lower + 1
    elif column == "cd4":
        # A count of 0 is one too small to measure.
        upper = np.where(lower == 0, min(0.5, lower[lower > 0].min(initial=1) / 2), upper)
    table.reject(
        used & (upper == 0),
        names,
        "a value of exactly 0 has no likelihood",
        "If ages are in completed years, give --completed-years.",
    )
    below = _window(table, "truncated_below", 0.0)
    above = _window(table, "truncated_above", np.inf)
    value_outside = (lower < below) | (upper > above)
    group_outside = (upper <= below) | (lower >= above)
    table.reject(
        used & np.where(lower == upper, value_outside, group_outside),
        (*names, "truncated_below", "truncated_above"),
        "the row lies outside its truncation window",
        "Correct the row or the window.",
    )
    kept = (used | grouped) & (lower <= upper) & (upper >= below) & (lower <= above)
    # Complex numbers sort as pairs, far faster than rows do.
    pairs = np.column_stack([lower, upper])[kept].clip(below, above).view(complex).ravel()
    ends, place = np.unique(pairs, return_inverse=True)
    sample = SampleRows(
        ends.real, ends.imag, np.bincount(place, count[kept]), below, above, grouped
    )
    if (distinct := np.count_nonzero(sample.count)) < _FEWEST_DISTINCT:
        raise InputError(
            f"{table.name} has people at only {distinct} distinct values or groups, too few for a "
            f"distribution. Give at least {_FEWEST_DISTINCT}."
        )
    table.refuse_unused()
    return sample


def _closed_gaps(table: Table, lower: Values, upper: Values) -> Values:
    """Groups written 20-29, 30-39 hold completed years, so each runs up to the next."""
    starts = np.unique(lower)
    following = np.append(starts, np.inf)[np.searchsorted(starts, lower, side="right")]
    table.reject(
        upper > following,
        ("lower", "upper"),
        "the group overlaps the next one",
        "Give groups that do not overlap. Only the highest may have an empty upper end.",
    )
    gaps = following[np.isfinite(following)] - upper[np.isfinite(following)]
    if len(gaps) and (gaps == 1).all():
        table.warn("each group ends 1 short of the next, so 20 to 29 was read as 20 up to 30.")
        return upper + 1
    if (gaps > 0).any() and (lower < upper).any():
        table.warn("the groups leave gaps between them, which are taken to hold nobody.")
    return upper


def _window(table: Table, name: str, open_end: float) -> float:
    if not table.has(name):
        return open_end
    ends = table.numbers(name, missing=open_end)
    problem = "the truncation differs from the first row's"
    table.reject(ends != ends[0], name, problem, "Give one window for the whole sample.")
    return float(ends[0])
