"""A reporting triangle, and what its layouts share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Rows, Values
from jaxhiv.io.tables.count_layouts import CUMULATIVE, is_running
from jaxhiv.io.tables.periods import period_label
from jaxhiv.limits import MAX_ROWS

Cells = Bool[np.ndarray, "period delay"]


class Triangle(NamedTuple):
    """Cases reported so far. More may yet come in the cells that are not `complete`."""

    starts: Float[np.ndarray, " period"]
    ends: Float[np.ndarray, " period"]
    delays: Float[np.ndarray, " delay"]
    counts: Float[np.ndarray, "period delay"]
    complete: Cells
    delay_unit: str = ""

    @property
    def known(self) -> Float[np.ndarray, " period"]:
        """Each period's cases in complete cells."""
        return (self.counts * self.complete).sum(axis=1)


def check_size(table: Table, periods: int, delays: int, max_steps: int) -> None:
    if max(periods, delays) > max_steps or periods * delays > MAX_ROWS:
        raise InputError(
            f"{table.name} makes {periods:,} periods and {delays:,} delays, beyond the limit of "
            f"{max_steps:,} of either or {MAX_ROWS:,} cells. Check for a mistyped time, use "
            "longer periods, or raise --max-steps."
        )


def count_column(table: Table, name: str) -> int | None:
    """The place of the column `name`, or else of its running total."""
    if table.has(name):
        return table.candidates(name)[0]
    running = [place for place, header in enumerate(table.headers) if is_running(header, name)]
    return running[0] if len(running) == 1 else None


def increments(
    table: Table,
    series: Rows,
    order: Values,
    counts: Values,
    header: str | None,
    cumulative: bool | None,
) -> Values:
    """The new cases of each report, where those of a `series` in `order` may be running totals.

    Without a `header` of their own, counts that look like running totals are refused.
    """
    stated = np.flatnonzero(~np.isnan(counts))
    stated = stated[np.lexsort((order[stated], series[stated]))]
    # Zeros after the last total fill the future.
    last_total = np.full(series.max() + 1, -np.inf)
    np.maximum.at(last_total, series[counts > 0], order[counts > 0])
    stated = stated[order[stated] <= last_total[series[stated]]]
    follows = np.diff(series[stated]) == 0
    later = stated[1:][follows]
    steps = np.diff(counts[stated])[follows]
    if cumulative is None and header is not None and CUMULATIVE.search(header):
        table.warn(f"'{header}' holds running totals, so their differences were used.")
        cumulative = True
    if cumulative:
        counts = counts.copy()
        counts[later] = steps
    elif cumulative is None and _keep_rising(steps, series[later]):
        advice = (
            "the counts hardly ever fall as the delay grows, as with running totals. If they are "
            "such, give --cumulative; if each is of new reports, --no-cumulative."
        )
        if header is None:
            raise InputError(f"{table.name}: {advice}")
        table.warn(advice)
    return counts


def _keep_rising(steps: Values, series: Rows) -> bool:
    """Whether counts rise with the delay, as running totals do and new reports do not."""
    is_long = len(steps) >= 3 and np.bincount(series).max() >= 2
    return bool(is_long and np.mean(steps < 0) <= 0.05 and np.mean(steps > 0) >= 0.2)


def refuse_negative_totals(table: Table, triangle: Triangle) -> None:
    """A negative count takes back earlier reports of its period, so there must be that many."""
    corrections = triangle.counts < 0
    if not corrections.any():
        return
    short = triangle.counts.cumsum(axis=1) < -1e-9
    if short.any():
        period, delay = np.argwhere(short)[0]
        label = period_label(triangle.starts[period], triangle.ends[period])
        raise InputError(
            f"{table.name}: by delay {triangle.delays[delay]:g}, negative counts have taken back "
            f"more cases of {label} than had been reported. Correct that period's counts."
        )
    table.warn(
        f"negative counts were read as corrections of earlier reports ({corrections.sum():,} of "
        f"them, {-triangle.counts[corrections].sum():,.10g} cases)."
    )


def estimable(table: Table, triangle: Triangle) -> Triangle:
    """The triangle with at least two delays, refused or warned of where it shows too little."""
    counts, complete = triangle.counts, triangle.complete
    if (counts * complete).sum() <= 0 or len(counts) < 2:
        raise InputError(
            f"{table.name} has fewer than two periods, or no complete count above 0, so delays "
            "cannot be estimated. Check the columns, or use shorter periods."
        )
    if len(triangle.delays) == 1:
        # Where all reports came at once, the zeros at the next delay are the evidence of that.
        watched = complete[:, 0] & (np.arange(len(counts)) < len(counts) - 1)
        counts = np.pad(counts, ((0, 0), (0, 1)))
        complete = np.column_stack([complete, watched])
        delays = triangle.delays[0] + np.arange(2)
        triangle = triangle._replace(delays=delays, counts=counts, complete=complete)
    if not counts[:, 1:].any():
        table.warn(
            "every case was reported at the shortest delay, so none is expected to come later. "
            "Shorter periods may show delays."
        )
    elif complete.all():
        table.warn("every cell is complete, so there is nothing to correct.")
    if (unseen := ~complete.any(axis=0)).any():
        names = shortlist(f"{delay:g}" for delay in triangle.delays[unseen])
        table.warn(f"no cell is complete at delay {names}, so no further cases are expected there.")
    return triangle
