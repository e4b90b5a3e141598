"""Counts as one list of entries, from a long table or one with a column per group or period."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables.cells import CellError, Rows, Values, text_cells
from jaxhiv.io.tables.count_periods import row_periods
from jaxhiv.io.tables.dates import is_date, parse_dates
from jaxhiv.io.tables.headers import SYNONYMS, key, stem
from jaxhiv.io.tables.numbers import looks_numeric
from jaxhiv.io.tables.periods import to_periods
from jaxhiv.io.tables.table import Table

DEFAULT_GROUP = "all"
CUMULATIVE = re.compile(r"(?i)[ck]umul|(?<![a-z])cum(?![a-z])|running total|to date")
_NOT_A_GROUP = re.compile(
    r"(?i)%|(?<![a-z])(rates?|per ?cent(age)?|pct|share|per \d|deaths?|prevalence|population"
    r"|notes?|comments?|remarks?|source|code|fips|id|index|completeness|lower|upper|weights?"
    r"|imputation)(?![a-z])"
)
# Columns that divide people, unlike one that tells diagnoses from deaths or draft from final.
_STRATIFIER = re.compile(
    "sex|gender|agegroup|race|(race)?ethnicity|geography|region|state|province|county|country"
    "|transmission|route"
)


@dataclass(frozen=True)
class Entries:
    """One count each. `row` and `column` say where in the table it stands."""

    layout: str
    start: Values
    end: Values
    group: Rows
    groups: tuple[str, ...]
    values: Values
    row: Rows
    column: Rows
    grouped: bool
    extras: dict[str, Values] = field(default_factory=dict)


def read_entries(table: Table, value: str, extras: Sequence[str]) -> Entries:
    """Tell the layout from the headers, and read it."""
    dated = [place for place, header in enumerate(table.headers) if is_date(header)]
    if table.candidates("year") or table.candidates("start"):
        has_column_per_period = len(dated) > 1 and not table.has(value)
    else:
        has_column_per_period = len(dated) > 0
    if has_column_per_period:
        return _by_period(table, value, dated)
    is_long = table.has(value)
    start, end, used = row_periods(table)
    running = [place for place, header in enumerate(table.headers) if is_running(header, value)]
    if is_long or (len(running) == 1 and (table.has("group") or len(_countable(table, used)) < 3)):
        place = table.candidates(value)[0] if is_long else running[0]
        rivals = [table.headers[other] for other in _countable(table, [*used, place])]
        if (
            len(rivals) > 1
            and not table.is_chosen(value)
            and stem(table.headers[place]) != key(value)
        ):
            table.warn(
                f"the counts were read from '{table.headers[place]}', not from "
                f"{shortlist(rivals)}. --column {value}=HEADER changes that."
            )
        table.use(place, value)
        return _long(table, place, start, end, extras)
    if table.has("group") and value == "cases" and table.has("HIV diagnoses"):
        table.use("HIV diagnoses", value)
        return _long(table, table.candidates("HIV diagnoses")[0], start, end, extras)
    if table.has("group"):
        table.header(value)  # raises: with a column of groups, the others are not groups
    return _by_group(table, value, start, end, used, extras)


def _countable(table: Table, used: list[int]) -> list[int]:
    """The places of the columns that could each hold the counts of a group."""
    return [
        place
        for place, header in enumerate(table.headers)
        if place not in used
        and not _NOT_A_GROUP.search(header)
        and not re.fullmatch(r"column \d+", header)
        and looks_numeric(table.cells(place)).any()
    ]


def is_running(header: str, value: str) -> bool:
    """Whether the header names the running total of `value`."""
    rest = key(re.sub(r"(?i)[ck]umul[a-z]*|cum|running|total|to date", "", header))
    return bool(CUMULATIVE.search(header)) and rest in {"", key(value), *SYNONYMS.get(value, ())}


def _long(table: Table, place: int, start: Values, end: Values, extras: Sequence[str]) -> Entries:
    group, groups, grouped = _groups(table, repeats=len(np.unique(start)) < len(start))
    rows = np.arange(len(table))
    return Entries(
        "one row per count",
        start,
        end,
        group,
        groups,
        table.counts(place, missing="allow"),
        rows,
        np.full(len(table), place),
        grouped,
        {name: table.counts(name, missing="allow") for name in extras if table.has(name)},
    )


def _groups(table: Table, repeats: bool) -> tuple[Rows, tuple[str, ...], bool]:
    """The column of groups or, if periods then repeat, the one stratifier that varies."""
    grouped = table.has("group")
    if grouped:
        codes, groups = table.categories("group")
    else:
        codes, groups = np.zeros(len(table), int), (DEFAULT_GROUP,)
    if repeats and len(groups) == 1 and not table.is_chosen("group"):
        varying = [
            place
            for place, header in enumerate(table.headers)
            if _STRATIFIER.fullmatch(stem(header)) and len(table.cells(place).distinct()[1]) > 1
        ]
        if len(varying) == 1:
            table.warn(f"the column '{table.headers[varying[0]]}' was read as the group.")
            table.use(varying[0], "group")
            return *table.categories(varying[0]), True
    return codes, groups, grouped


def _by_group(
    table: Table, value: str, start: Values, end: Values, used: list[int], extras: Sequence[str]
) -> Entries:
    wanted = {name: table.candidates(name)[0] for name in extras if table.has(name)}
    others = [n for n in range(len(table.headers)) if n not in (*used, *wanted.values())]
    places = _countable(table, [*used, *wanted.values()])
    # Running totals beside yearly counts restate them.
    places = [place for place in places if not CUMULATIVE.search(table.headers[place])] or places
    if not places:
        table.header(value)  # raises
    groups = tuple(table.headers[place] for place in places)
    if twice := [group for group, times in Counter(groups).items() if times > 1]:
        raise InputError(f"{table.name}: two columns are headed '{twice[0]}'. Rename one.")
    left_out = [table.headers[place] for place in others if place not in places]
    if len(places) > 1 and wanted:
        left_out += [table.headers[place] for place in wanted.values()]
        wanted = {}
    table.warn(
        f"there is no column '{value}', so each of these was read as the counts of a group: "
        f"{shortlist(groups)}." + (f" Not used: {shortlist(left_out)}." if left_out else "")
    )
    for place in places:
        table.use(place, f"{value} of a group")
    group, row = np.divmod(np.arange(len(places) * len(table)), len(table))
    return Entries(
        "one column per group",
        start[row],
        end[row],
        group,
        groups,
        np.concatenate([table.counts(place, missing="allow") for place in places]),
        row,
        np.array(places)[group],
        True,
        {name: table.counts(name, missing="allow") for name in wanted},
    )


def _by_period(table: Table, value: str, places: list[int]) -> Entries:
    headers = [table.headers[place] for place in places]
    try:
        spans = parse_dates(text_cells(headers), table.date_order, table.warn)
        start, end = to_periods(spans, lambda text: table.warn(f"in the headers, {text}."))
    except CellError as error:
        header = headers[int(np.argmax(error.mask))]
        raise InputError(
            f"{table.name}, header '{header}': {error.problem}. {error.remedy}"
        ) from None
    others = [place for place in range(len(table.headers)) if place not in places]
    for place in others:
        is_amid = places[0] < place < places[-1] or re.search(r"\d{4}", table.headers[place])
        if is_amid and looks_numeric(table.cells(place)).any():
            table.warn(f"the column '{table.headers[place]}' names no period and was not used.")
    if np.isnan(start).any():
        raise InputError(f"{table.name}: the headers mix orders of day and month. Use one.")
    codes, groups, grouped = _groups(table, repeats=len(table) > 1)
    if not grouped and others and others[0] < places[0]:
        table.use(others[0], "group")
        codes, groups = table.categories(others[0])
        grouped = True
    if running := [name for name in groups if CUMULATIVE.search(name)]:
        raise InputError(
            f"{table.name}: the row '{running[0]}' holds running totals. Remove it, or give one "
            "row per period with a column 'cumulative cases'."
        )
    is_group = np.array([not _NOT_A_GROUP.search(name) or table.has("group") for name in groups])
    if not is_group.all() and is_group.any():
        table.warn(f"these rows are not groups: {shortlist(np.array(groups)[~is_group])}.")
        rows = np.flatnonzero(is_group[codes])
        codes = (np.cumsum(is_group) - 1)[codes]
        groups = tuple(np.array(groups, object)[is_group])
    else:
        rows = np.arange(len(table))
    for place in places:
        table.use(place, f"{value} of a period")
    period, row = np.repeat(np.arange(len(places)), len(rows)), np.tile(rows, len(places))
    values = np.concatenate([table.counts(place, missing="allow")[rows] for place in places])
    return Entries(
        "one column per period",
        start[period],
        end[period],
        codes[row],
        groups,
        values,
        row,
        np.array(places)[period],
        grouped,
    )
