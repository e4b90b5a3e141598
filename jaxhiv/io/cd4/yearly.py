"""A tidy table: one row for each year and group, and a column for each series."""

import numpy as np

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.settings import EARLIEST_YEAR, LATEST_YEAR, Settings
from jaxhiv.io.cd4.surveillance import (
    DIAGNOSIS_SERIES,
    ECDC_NAMES,
    DiagnosisCounts,
    YearlySeries,
    needed_series,
)
from jaxhiv.io.tables import Table, read_counts


def read_yearly(table: Table, *, partial: bool = False) -> DiagnosisCounts:
    """Columns go by the names of the series, or by those of the ECDC tool's files.

    A `partial` table only adds to other data, so it may hold any of the series.
    """
    columns = {
        key: column
        for key, other in (ECDC_NAMES | {"emigrants": "Emig"}).items()
        if (column := next(filter(table.has, (key, other)), None))
    }
    table.require(*(columns.get(key, key) for key in needed_series(columns, partial=partial)))
    if not columns:
        raise InputError(
            f"{table.name} has none of the series {', '.join(ECDC_NAMES)} and emigrants. Its "
            f"headers are: {shortlist(table.headers, 30)}. Name a column after its series."
        )
    main, *others = columns.values()
    counts = read_counts(table, main, extras=[*others, "completeness"])
    starts = counts.starts
    wrong = (starts % 1 != 0) | (counts.ends - starts != 1)
    wrong |= (starts < EARLIEST_YEAR) | (starts > LATEST_YEAR)
    if wrong.any():
        raise InputError(
            f"{table.name}: the period {counts.labels[np.argmax(wrong)]} is not a calendar year "
            f"from {EARLIEST_YEAR} to {LATEST_YEAR}. Give one row for each year and group."
        )
    values = {main: counts.values, **counts.extras}
    completeness = np.nan_to_num(values.get("completeness", np.ones(1)), nan=1)
    impossible = (completeness <= 0) | (completeness > 1)
    if impossible.any():
        raise InputError(
            f"{table.name}, row {counts.row_numbers[impossible][0]}: the completeness "
            f"{completeness[impossible][0]:g} is no share. Give a number above 0 and at most 1."
        )
    # Beside diagnoses, completeness is theirs alone: deaths and AIDS have delays of their own.
    delayed = DIAGNOSIS_SERIES if "diagnoses" in columns else columns
    series = {
        key: YearlySeries(
            f"{table.name}, column '{table.header(column)}'",
            values[column],
            ~np.isnan(values[column]).all(axis=1),
            completeness if key in delayed else 1.0,
        )
        for key, column in columns.items()
    }
    return DiagnosisCounts(
        table.name,
        starts.astype(int),
        counts.groups,
        series,
        table.digest,
        list(table.warnings),
        Settings(by_group=True),
    )
