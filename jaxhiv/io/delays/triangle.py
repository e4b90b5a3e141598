"""A reporting triangle: a row for each period and delay."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxhiv.errors import InputError
from jaxhiv.io.limits import MAX_ROWS
from jaxhiv.io.tables import Table

Cells = Bool[np.ndarray, "period delay"]


class Triangle(NamedTuple):
    """Cases reported so far. More may yet come in the cells that are not `complete`."""

    starts: Float[np.ndarray, " period"]
    ends: Float[np.ndarray, " period"]
    delays: Float[np.ndarray, " delay"]
    counts: Float[np.ndarray, "period delay"]
    complete: Cells
    delay_unit: str = ""


def check_size(table: Table, periods: int, delays: int, max_steps: int) -> None:
    if max(periods, delays) > max_steps or periods * delays > MAX_ROWS:
        raise InputError(
            f"{table.name} makes {periods:,} periods and {delays:,} delays, beyond the limit of "
            f"{max_steps:,} of either or {MAX_ROWS:,} cells. Check for a mistyped time, use "
            "longer periods, or raise --max-steps."
        )


def from_triangle(table: Table, max_steps: int) -> Triangle:
    # Beside a column of quarters or months, the years are the period and those narrow it.
    name = "period" if len(table.candidates("period")) == 1 else "year"
    start, end = table.periods(name if table.candidates(name) else "period")
    delay, cases = table.numbers("delay"), table.counts("cases", missing="allow")
    table.reject(delay < 0, "delay", "the delay is negative", "Correct it, or remove the row.")
    spans, row = np.unique(start + 1j * end, return_inverse=True)
    starts, ends = spans.real, spans.imag
    overlapping = np.append(False, starts[1:] < ends[:-1] - 1e-9)
    remedy = "Give separate periods of one length."
    table.reject(overlapping[row], name, "the period overlaps an earlier one", remedy)
    delays, column = np.unique(delay, return_inverse=True)
    check_size(table, len(starts), len(delays), max_steps)
    cell = row * len(delays) + column
    table.reject(
        np.bincount(cell)[cell] > 1,
        [name, "delay"],
        "this period and delay are given more than once",
        "Add such rows up, or select one group with --where.",
    )

    def spread(values: np.ndarray) -> np.ndarray:
        cells = np.zeros((len(starts), len(delays)), values.dtype)
        cells[row, column] = values
        return cells

    counts, listed = spread(np.nan_to_num(cases)), spread(np.ones(len(table), bool))
    unfinished = spread(np.isnan(cases))
    if table.has("incomplete"):
        unfinished |= spread(table.flags("incomplete", missing=False))
    table.refuse_unused()
    age = np.rint((starts[-1] - starts) / np.median(ends - starts))
    observable = _observable(table, listed, counts, unfinished, age, delays)
    return Triangle(starts, ends, delays, counts, observable & ~unfinished)


def _observable(
    table: Table,
    listed: Cells,
    counts: np.ndarray,
    unfinished: Cells,
    age: np.ndarray,
    delays: np.ndarray,
) -> Cells:
    """The cells whose time has come. Files leave out zeros, and fill the future with them."""
    later = np.maximum.accumulate(np.maximum.accumulate(listed[::-1, ::-1], 0), 1)[::-1, ::-1]
    gappy = (later & ~listed).any()
    if not gappy and (not listed.all() or unfinished.any()):
        return listed
    # Delays are counted in periods, or in a finer unit with one delay for each period.
    steps = delays if np.diff(delays).min(initial=np.inf) == 1 else np.arange(len(delays))
    reported_at = steps - age[:, None]
    present = reported_at[((listed & ~unfinished) if gappy else (counts > 0))].max(initial=0)
    observable = reported_at <= present
    if gappy:
        table.warn(
            "cells without a row were taken as 0 up to the diagonal of the latest report, and as "
            "yet to come beyond it. List the zeros too if that is wrong."
        )
    elif not observable.all():
        table.warn(
            "the zeros beyond the diagonal of the latest report were taken as yet to come. Mark "
            "cells in a column 'incomplete' if that is wrong."
        )
    return observable
