"""Counts by period and group, from a long or a wide table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.io.tables.periods import period_label
from jaxhiv.io.tables.read import TableSource, read_table

DEFAULT_GROUP = "all"


@dataclass(frozen=True)
class Counts:
    """Counts in consecutive periods [start, end), in years. NaN marks an unobserved count.

    `extras` holds those of the further columns asked for that the table has. `row_numbers` gives
    the row that each count came from, and 0 where there was none. Without a column of groups,
    `grouped` is false and the one group is called "all".
    """

    starts: Float[np.ndarray, " period"]
    ends: Float[np.ndarray, " period"]
    groups: tuple[str, ...]
    values: Float[np.ndarray, "period group"]
    extras: Mapping[str, Float[np.ndarray, "period group"]]
    row_numbers: Int[np.ndarray, "period group"]
    grouped: bool

    @property
    def labels(self) -> list[str]:
        """The periods as people write them: 1985, 1985-Q2, 1985-04."""
        return [period_label(start, end) for start, end in zip(self.starts, self.ends, strict=True)]


def read_counts(source: TableSource, value: str = "cases", *, extras: Sequence[str] = ()) -> Counts:
    """Read the column `value` by period and group. Warnings are added to the table's."""
    table = read_table(source)
    if table.has("start") and table.has("end"):
        start, end = table.times("start", at="start"), table.times("end", at="end")
    else:
        start, end = table.periods("year")
    grouped = table.has("group")
    group, groups = table.categories("group") if grouped else (0 * table.row_numbers, ("all",))
    spans, period = np.unique(np.stack([start, end], 1), axis=0, return_inverse=True)

    def spread(column: np.ndarray, fill: float = np.nan) -> np.ndarray:
        array = np.full((len(spans), len(groups)), fill)
        array[period, group] = column
        return array

    return Counts(
        spans[:, 0],
        spans[:, 1],
        groups,
        spread(table.counts(value, missing="allow")),
        {name: spread(table.counts(name, missing="allow")) for name in extras if table.has(name)},
        spread(table.row_numbers, 0),
        grouped,
    )
