"""How a table is understood."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.case_columns import HEADERS, find, holds_cases
from jaxhiv.io.cd4.case_file import read_case_file
from jaxhiv.io.cd4.counting import as_reported
from jaxhiv.io.inputs import unrecorded
from jaxhiv.io.tables import Table, TableSource, read_counts, read_table
from jaxhiv.io.tables.dates import is_date
from jaxhiv.io.tables.headers import NAMES
from jaxhiv.io.tables.separators import SEPARATORS
from jaxhiv.io.tables.words import holds_values
from jaxhiv.limits import MAX_GROUPS
from jaxhiv.result import Result

_COUNTS = {"cases", "count", "population"}
# A table with a column of any of these meanings is for a command that takes no counts by period.
_NOT_BY_PERIOD = ("subject", "delay", "onset", "exposure", "event", "report", "hiv_aids", "0")
# The filled cells that decide whether a column holds values or text.
_SAMPLED_CELLS = 200


@unrecorded()
def describe_table(source: TableSource) -> Result:
    """The table's encoding, header and columns, and every skipped row."""
    # Every column is read here, and the caller's table should not keep the warnings of all.
    table = copy.copy(read_table(source))
    table.warnings = list(table.warnings)
    origin = table.origin
    problems: list[str] = []
    places = {name: table.candidates(name) for name in NAMES}
    # A column has a meaning only if no other column could have it.
    meanings = [
        [name for name in NAMES if places[name] == [place]] for place in range(len(table.headers))
    ]
    case_findings: list[str] = []
    # Without CD4 counts, one row per case is more likely meant for `delays`.
    if holds_cases(table) and find(table, "cd4"):
        meanings, case_findings = _as_cases(table, meanings, problems)
    columns = [_column(table, place, names, problems) for place, names in enumerate(meanings)]
    skipped = pd.DataFrame(
        [(reason, len(rows), _ranges(rows)) for reason, rows in origin.skipped.items()],
        columns=["reason", "count", "rows"],
    )
    separator_names = {mark: word for word, mark in SEPARATORS.items()}
    separator = separator_names.get(origin.separator or "", origin.separator)
    details = {
        "file_format": origin.format,
        "encoding": origin.encoding,
        "separator": separator,
        "sheet": origin.sheet,
        "header_row": origin.header_row,
        "rows_used": len(table),
        "rows_skipped": int(skipped["count"].sum()),
    }
    findings = [
        f"{name.replace('_', ' ').capitalize()}: {value}."
        for name, value in details.items()
        if value is not None
    ]
    if origin.has_row_numbers:
        findings.append("The first column only numbers the rows, and is not used.")
    findings += case_findings or _as_counts(table, problems)
    featured = {"columns": "Columns"}
    if len(skipped):
        featured["skipped"] = "Rows skipped"
    return Result(
        model="check",
        title=f"How {table.name} is read",
        findings=findings,
        tables={"columns": pd.DataFrame(columns), "skipped": skipped},
        featured=featured,
        warnings=list(dict.fromkeys([*problems, *table.warnings])),
        details=details,
        input_hash=table.digest,
    )


def _column(table: Table, place: int, names: list[str], problems: list[str]) -> dict[str, Any]:
    """A row about the column at `place`, read as `names`. Errors are added to `problems`."""
    cells = table.cells(place)
    row = {"header": table.headers[place], "read_as": ", ".join(names)}
    sample = cells.take(np.flatnonzero(cells.filled())[:_SAMPLED_CELLS]).text.to_pylist()
    if not names:
        # No model asks for this column, so its oddities are no cause for a warning.
        table = copy.copy(table)
        table.warnings = []
    if holds_values(sample):
        try:
            return row | _values(table, place, bool(_COUNTS.intersection(names)))
        except InputError as error:
            if names:
                problems.append(str(error))
                return row | {"holds": "unreadable", "missing": None, "values": "see the warning"}
    codes, labels = table.categories(place, missing="allow")
    missing = int((codes == labels.index("")).sum()) if "" in labels else 0
    shown = shortlist([label[:40] for label in labels if label], 4)
    return row | {"holds": "text" if shown else "nothing", "missing": missing, "values": shown}


def _values(table: Table, place: int, is_count: bool) -> dict[str, Any]:
    """Whether the column holds counts, dates or numbers; how many are missing; and their range."""
    # A column under a period's header, or with a cell such as "<5", holds counts too.
    if is_count or is_date(table.headers[place]) or table.cells(place).matches(r"^<\s*\d").any():
        holds, values = "counts", table.counts(place, missing="allow")
    else:
        holds = "dates" if table.has_dates(place) else "numbers"
        values = table.spans(place, missing="allow").start
    present = values[~np.isnan(values)]
    shown = f"{present.min():.10g} to {present.max():.10g}" if len(present) else ""
    if holds == "dates":
        cells = table.cells(place)
        first, last = int(np.nanargmin(values)), int(np.nanargmax(values))
        shown = f"{cells[first]} ({values[first]:.3f}) to {cells[last]} ({values[last]:.3f})"
    return {"holds": holds, "missing": len(values) - len(present), "values": shown}


def _as_cases(
    table: Table, meanings: list[list[str]], problems: list[str]
) -> tuple[list[list[str]], list[str]]:
    """The columns' meanings with those that `cd4` gives them, and how it would see the table."""
    fresh_table = table.as_unread()
    try:
        cases = read_case_file(fresh_table, MAX_GROUPS)
        years = as_reported(cases).years
    except InputError as error:
        problems.append(str(error))
        return meanings, ["It has one row per case, but cd4 would refuse it; see the warning."]
    problems += fresh_table.warnings
    plain_names = {header: name for name, headers in HEADERS.items() for header in headers}
    read = {
        place: [plain_names.get(name, name) for name in names]
        for place, names in fresh_table.usage.read.items()
    }
    finding = f"As cases for cd4: {len(cases.recorded):,} people, from {years[0]} to {years[-1]}."
    return [read.get(place, names) for place, names in enumerate(meanings)], [finding]


def _as_counts(table: Table, problems: list[str]) -> list[str]:
    """How a command that takes counts by period would see the table, if it looks like such."""
    has_periods = (
        table.candidates("year")
        or (table.candidates("start") and table.candidates("end"))
        or sum(map(is_date, table.headers)) > 1
    )
    if not has_periods or any(map(table.candidates, _NOT_BY_PERIOD)):
        return []
    try:
        counts = read_counts(table, of_aids=False)
    except InputError as error:
        problems.append(str(error))
        return ["It cannot be used as counts by period; see the warning."]
    labels = counts.labels
    groups = f", for {shortlist(counts.groups)}" if counts.grouped else ""
    return [
        f"As counts ({counts.layout}): {np.nansum(counts.values):,.10g} cases in "
        f"{len(labels):,} periods from {labels[0]} to {labels[-1]}{groups}."
    ]


def _ranges(rows: np.ndarray) -> str:
    """Sorted row numbers as runs, such as "2-5, 9"."""
    breaks = np.flatnonzero(np.diff(rows) > 1)
    firsts, lasts = rows[np.append(0, breaks + 1)], rows[np.append(breaks, -1)]
    return shortlist(
        (
            f"{first}-{last}" if last > first else first
            for first, last in zip(firsts, lasts, strict=True)
        ),
        most=50,
    )
