"""Counts by period and group, from a long or a wide table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables.cells import Rows, Values
from jaxhiv.io.tables.count_layouts import CUMULATIVE, Entries, read_entries
from jaxhiv.io.tables.dates import FIRST_YEAR
from jaxhiv.io.tables.days import to_days, to_years
from jaxhiv.io.tables.headers import words
from jaxhiv.io.tables.periods import period_label
from jaxhiv.io.tables.read import TableSource, read_table
from jaxhiv.io.tables.table import Table
from jaxhiv.io.tables.words import is_total, is_value
from jaxhiv.limits import MAX_ROWS

_ALL = re.compile(r"(all(?! other| remaining)|both sexes|overall)($|[ _])", re.I)
_HIV_DIAGNOSES, _AIDS = re.compile("hiv diagnos"), re.compile("aids|sida|stage 3")
_TOLERANCE = 1e-9
_UNDER_A_MONTH = 0.08  # years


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
    layout: str = "one row per count"

    @property
    def labels(self) -> list[str]:
        """The periods as people write them: 1985, 1985-Q2, 1985-04."""
        return [period_label(start, end) for start, end in zip(self.starts, self.ends, strict=True)]


def read_counts(
    source: TableSource, value: str = "cases", *, extras: Sequence[str] = (), of_aids: bool = True
) -> Counts:
    """Read the column `value` by period and group. Warnings are added to the table's.

    Periods come in order, with absent ones filled in as unobserved, and groups in order of
    appearance. A total is not a group, and running totals become counts per period. `cases` are
    taken to be `of_aids`, and a table that speaks of HIV diagnoses gets a warning.
    """
    table = read_table(source)
    entries = read_entries(table, value, extras)
    table.refuse_unused()
    if value == "cases" and of_aids:
        _warn_of_diagnoses(table, entries)
    starts, ends, period = _timeline(table, entries)
    if len(starts) * len(entries.groups) > max(MAX_ROWS, len(period)):
        raise InputError(
            f"{table.name} has {len(starts):,} periods and {len(entries.groups):,} groups, more "
            f"than the limit of {MAX_ROWS:,} counts. Check the columns, or select with --where."
        )
    _refuse_repeats(table, entries, period)

    def spread(column: np.ndarray, fill: float = np.nan) -> np.ndarray:
        array = np.full((len(starts), len(entries.groups)), fill)
        array[period, entries.group] = column
        return array

    values = spread(entries.values)
    rows = spread(table.row_numbers[entries.row], 0)
    keep = _real_groups(table, entries.groups, values)
    counts = Counts(
        starts,
        ends,
        tuple(entries.groups[place] for place in keep),
        values[:, keep],
        {name: spread(column)[:, keep] for name, column in entries.extras.items()},
        rows[:, keep],
        entries.grouped,
        entries.layout,
    )
    if np.isnan(counts.values).all():
        raise InputError(f"{table.name}: every count is empty or suppressed. Check the columns.")
    _warn_of_gaps(table, counts)
    if any(CUMULATIVE.search(table.headers[place]) for place in np.unique(entries.column)):
        return _differenced(table, counts)
    _refuse_cumulative_title(table, counts)
    return counts


def _refuse_cumulative_title(table: Table, counts: Counts) -> None:
    in_title = "umulative" in table.origin.title.lower()
    in_headers = any(map(CUMULATIVE.search, table.headers))
    if in_title and not in_headers and not (np.diff(counts.values, axis=0) < 0).any():
        raise InputError(
            f"{table.name}: the title speaks of cumulative counts, and the counts never fall. If "
            "they are running totals, put 'cumulative' in their header; if not, remove the title."
        )


def _timeline(table: Table, entries: Entries) -> tuple[Values, Values, Rows]:
    """Consecutive periods that cover the entries, and each entry's place among them."""
    # Complex numbers sort by start and then end, much faster than rows of a matrix do.
    spans, first, place = np.unique(
        entries.start + 1j * entries.end, return_index=True, return_inverse=True
    )
    starts, ends = spans.real, spans.imag
    gaps, lengths = starts[1:] - ends[:-1], ends - starts

    def refuse(at: int, problem: str, remedy: str) -> None:
        rows = table.row_numbers[entries.row[first[at : at + 2]]]
        earlier, later = (period_label(starts[n], ends[n]) for n in (at, at + 1))
        raise InputError(
            f"{table.name}, rows {rows[0]} and {rows[1]}: the periods {earlier} and {later} "
            f"{problem}. {remedy}"
        )

    if (gaps < -_TOLERANCE).any():
        refuse(
            int(np.argmax(gaps < -_TOLERANCE)),
            "overlap",
            "Give all groups the same, separate periods.",
        )
    if (strange := gaps > max(5 * lengths.sum(), 20 * lengths.max())).any():
        refuse(
            int(np.argmax(strange)), "lie far apart, with none between", "Correct the mistyped one."
        )
    # A gap is cut into periods as long as the one after it, where they fit.
    ratio = gaps / lengths[1:]
    fits = np.abs(ratio - np.rint(ratio)) < 0.01 * ratio
    pieces = np.where(gaps > _TOLERANCE, np.where(fits, np.rint(ratio), 1), 0)
    if pieces.sum() > MAX_ROWS / 10:
        refuse(int(np.argmax(pieces)), "leave a great many periods absent", "Use longer periods.")
    edges, new_place = _fill_gaps(starts, ends, pieces)
    return edges, np.append(edges[1:], ends[-1]), new_place[place]


def _fill_gaps(starts: Values, ends: Values, pieces: Values) -> tuple[Values, Rows]:
    """All starts once each gap is cut into its `pieces`, and the places of the original periods."""
    # Each original period is followed by the pieces of the gap after it.
    sizes = np.append(pieces.astype(int), 0) + 1
    new_place = np.cumsum(sizes) - sizes
    original = np.repeat(np.arange(len(sizes)), sizes)
    step = np.arange(len(original)) - new_place[original]
    # Absent days and weeks are counted off in days, which differ in length between years.
    in_days = (ends - starts).max() < _UNDER_A_MONTH and starts[0] > FIRST_YEAR
    after, following = (to_days(ends), to_days(starts)) if in_days else (ends, starts)
    piece_length = np.append((following[1:] - after[:-1]) / np.maximum(pieces, 1), 0)[original]
    absent = after[original] + (step - 1) * piece_length
    return np.where(step == 0, starts[original], to_years(absent) if in_days else absent), new_place


def _refuse_repeats(table: Table, entries: Entries, period: Rows) -> None:
    cell = period * len(entries.groups) + entries.group
    repeated = np.bincount(cell)[cell] > 1
    if not repeated.any():
        return
    pair = np.flatnonzero(cell == cell[np.argmax(repeated)])[:2]
    entry, rows = pair[0], entries.row[pair]
    differing = []
    for place, header in enumerate(table.headers):
        texts = table.cells(place).take(rows).text.to_pylist()
        if place not in entries.column and texts[0] != texts[1] and not all(map(is_value, texts)):
            differing.append(header)
    period_name = period_label(entries.start[entry], entries.end[entry])
    group = f" for the group '{entries.groups[entries.group[entry]]}'" if entries.grouped else ""
    remedy = (
        f"They differ in {shortlist(map(repr, differing))}: select rows with --where COLUMN=VALUE, "
        "or name the groups with --column group=HEADER."
        if differing
        else "Keep one, or add them up."
    )
    numbers = table.row_numbers[rows]
    where = f"rows {numbers[0]} and {numbers[1]}" if rows[0] != rows[1] else "in the headers"
    raise InputError(f"{table.name}, {where}: {period_name} is given twice{group}. {remedy}")


def _real_groups(table: Table, groups: tuple[str, ...], values: np.ndarray) -> list[int]:
    """The places of the groups that are not sums of the others."""
    totals = [place for place, group in enumerate(groups) if is_total(group) or _ALL.match(group)]
    if len(totals) == len(groups):
        return totals
    keep = sorted(set(range(len(groups))) - set(totals))
    sums = values[:, keep].sum(axis=1)
    for place in totals:
        # Adjusted counts are rounded one by one.
        differs = (np.abs(values[:, place] - sums) > len(keep) / 2).any()
        table.warn(
            f"'{groups[place]}' was left out, as a total and not a group."
            + (" It is not the sum of the groups: check that none is missing." if differs else "")
        )
    if len(keep) > 2 and len(values) > 2 and sums.any():
        for place in keep:
            if np.array_equal(2 * values[:, place], sums):
                table.warn(
                    f"the group '{groups[place]}' equals the sum of the others. Is it a total?"
                )
    return keep


def _warn_of_diagnoses(table: Table, entries: Entries) -> None:
    """HIV is diagnosed years before AIDS, so its diagnoses fitted as AIDS inflate the epidemic."""
    texts = [table.headers[place] for place in np.unique(entries.column)]
    texts += [
        table.cells(place)[0]
        for place, header in enumerate(table.headers)
        if words(header) in ("indicator", "measure")
    ]
    title = words(table.origin.title)
    if _HIV_DIAGNOSES.search(title) and "aids" not in title:
        texts.append(table.origin.title[:60])
    for text in texts:
        if re.search(r"\bhiv|diagnos", words(text)) and not _AIDS.search(words(text)):
            table.warn(
                f"the counts ('{text}') are fitted as AIDS cases. If they are HIV diagnoses, which "
                "come years earlier, the estimates will be far too high: use jaxhiv cd4 for those."
            )
            return


def _warn_of_gaps(table: Table, counts: Counts) -> None:
    absent = counts.row_numbers == 0
    if not absent.any():
        return
    labels, everywhere = counts.labels, absent.all(axis=1)
    places = [labels[period] for period in np.flatnonzero(everywhere)]
    in_some_groups = np.argwhere(absent & ~everywhere[:, None])[:1000]
    places += [f"{labels[period]} ({counts.groups[group]})" for period, group in in_some_groups]
    table.warn(f"there is no row for {shortlist(places)}; taken as unobserved, not as 0.")


def _differenced(table: Table, counts: Counts) -> Counts:
    falls = counts.values < np.fmax.accumulate(counts.values, axis=0)
    table.reject(
        np.isin(table.row_numbers, counts.row_numbers[falls]),
        [place for place, header in enumerate(table.headers) if CUMULATIVE.search(header)],
        "the header says cumulative, but the count falls",
        "Correct it, or rename the column if it holds counts per period.",
    )
    values = np.diff(counts.values, axis=0, prepend=0)
    # The first total includes everything before it, which shows when it exceeds the next rise.
    has_backlog = values[0] > values[1] if len(values) > 1 else np.zeros(len(counts.groups), bool)
    values[0, has_backlog] = np.nan
    first = "is unobserved where it seems to include" if has_backlog.any() else "includes any"
    table.warn(
        "the counts are cumulative, so their differences were used; "
        f"the first period {first} earlier cases."
    )
    return replace(counts, values=values)
