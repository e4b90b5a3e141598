"""The AIDS counts that a transmission model is calibrated to."""

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.tables import Table, read_counts
from jaxhiv.io.transmission.file import ModelFile


def observed_cases(file: ModelFile, table: Table) -> Float[np.ndarray, "year group"]:
    """The counts from the first simulated year to the last observed, with NaN where unobserved."""
    given, counts = file.settings, read_counts(table)

    def refuse_period(wrong: np.ndarray, problem: str) -> None:
        wrong = wrong & ~np.isnan(counts.values).all(axis=1)
        if wrong.any():
            first = int(np.argmax(wrong))
            row = counts.row_numbers[first].max()
            raise InputError(f"{table.name}, row {row}: {counts.labels[first]} {problem}")

    refuse_period(
        (counts.starts % 1 != 0) | (counts.ends - counts.starts != 1),
        "is not a calendar year. Sum the cases by year.",
    )
    refuse_period(
        (counts.starts < given.first_year) | (counts.starts > given.last_year),
        f"is outside the years {given.first_year} to {given.last_year} of {file.name}. Correct the "
        "row, or change first_year or last_year.",
    )
    names = given.groups if len(given.groups) == 1 and not counts.grouped else counts.groups
    places = {name.strip().casefold(): place for place, name in enumerate(given.groups)}
    kept = ~np.isnan(counts.values).all(axis=1)
    years = counts.starts[kept].astype(int) - given.first_year
    cases = np.full((years.max() + 1, len(given.groups)), np.nan)
    if not counts.grouped and len(given.groups) > 1:
        raise InputError(
            f"{table.name} has no column 'group', but {file.name} has {len(given.groups)} groups. "
            "Add the column, or name yours with --column group=HEADER."
        )
    for column, name in enumerate(names):
        row = counts.row_numbers[:, column].max()
        place = places.get(name.strip().casefold())
        if place is None:
            raise InputError(
                f"{table.name}, row {row}: the group '{name}' is not among the groups of "
                f"{file.name}. Add it there, or correct the row. {suggestion(name, given.groups)}"
            )
        if not np.isnan(cases[:, place]).all():
            raise InputError(
                f"{table.name}, row {row}: the group '{name}' is also spelt another way. Use "
                f"'{given.groups[place]}' throughout."
            )
        cases[years, place] = counts.values[kept, column]
    if missing := [given.groups[place] for place in np.flatnonzero(np.isnan(cases).all(axis=0))]:
        raise InputError(
            f"{table.name} has no cases for {shortlist(missing)}, which {file.name} lists under "
            "groups. Add their rows, or remove them from the model."
        )
    if not np.nansum(cases):
        raise InputError(f"{table.name}: every count is 0, so there is nothing to calibrate to.")
    return cases
