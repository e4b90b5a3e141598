"""A tidy table: one row for each year and group, and a column for each series."""

import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.io.cd4.settings import EARLIEST_YEAR, LATEST_YEAR, Settings
from jaxhiv.io.cd4.surveillance import CD4_SERIES, ECDC_NAMES, Series, Surveillance
from jaxhiv.io.tables import Table, read_counts


def read_yearly(table: Table) -> Surveillance:
    """Columns go by the names of the series, or by those of the ECDC tool's files."""
    columns = {
        key: found
        for key, other in ECDC_NAMES.items()
        if (found := next(filter(table.has, (key, other)), None))
    }
    for key in ["diagnoses", "hiv_aids", *(CD4_SERIES if set(CD4_SERIES) & set(columns) else ())]:
        table.header(columns.get(key, key))  # raises for a column that is missing
    main, *others = columns.values()
    counts = read_counts(table, main, extras=others)
    starts = counts.starts
    wrong = (starts % 1 != 0) | (counts.ends - starts != 1)
    wrong |= (starts < EARLIEST_YEAR) | (starts > LATEST_YEAR)
    if wrong.any():
        raise InputError(
            f"{table.name}: the period {counts.labels[np.argmax(wrong)]} is not a calendar year "
            f"from {EARLIEST_YEAR} to {LATEST_YEAR}. Give one row for each year and group."
        )
    values = {main: counts.values, **counts.extras}
    series = {
        key: Series(
            f"{table.name}, column '{table.header(column)}'",
            values[column],
            ~np.isnan(values[column]).all(axis=1),
        )
        for key, column in columns.items()
    }
    return Surveillance(
        table.name,
        starts.astype(int),
        counts.groups,
        series,
        table.digest,
        list(table.warnings),
        Settings(by_group=True),
    )
