"""The AIDS counts that a transmission model is calibrated to."""

import dataclasses
import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.output.folder import csv_bytes
from jaxhiv.io.tables import Counts, Table, TableSource, read_counts, read_table
from jaxhiv.io.transmission.file import ModelFile


@dataclasses.dataclass(frozen=True)
class Cases:
    """Counts as the file has them, from the first simulated year, with NaN where unobserved."""

    file: ModelFile
    reported: Float[np.ndarray, "year group"]
    warnings: list[str]

    @property
    def adjusted(self) -> Float[np.ndarray, "year group"]:
        """The counts with the model's allowance for under-reporting."""
        return self.reported * self.file.settings.adjustments.on_cases

    @property
    def digest(self) -> str:
        """A hash of the model and the counts."""
        return hashlib.sha256((self.file.digest + self.as_csv()).encode()).hexdigest()

    def as_csv(self) -> str:
        """A case file with just these counts."""
        years, places = np.nonzero(~np.isnan(self.reported))
        columns = {
            "year": self.file.settings.first_year + years,
            "group": [self.file.settings.groups[place] for place in places],
            "cases": self.reported[years, places],
        }
        return csv_bytes(pd.DataFrame(columns)).decode()


def case_file(file: ModelFile) -> Path:
    """The path of the counts that a model file names."""
    if file.settings.cases is None:
        raise InputError(
            f"{file.name}: the key 'cases' is missing. Add it, with the path of a table of year, "
            "group and cases, or name such a table with --cases."
        )
    return file.settings.cases


def read_aids_counts(file: ModelFile, source: TableSource | Cases | None = None) -> Cases:
    """The counts in `source`, or else in the model's own case file."""
    if isinstance(source, Cases):
        return source
    table = read_table(case_file(file) if source is None else source)
    return Cases(file, observed_cases(file, table), list(table.warnings))


def observed_cases(file: ModelFile, table: Table) -> Float[np.ndarray, "year group"]:
    """The counts from the first simulated year to the last observed, with NaN where unobserved."""
    settings = file.settings
    counts = read_counts(table)
    kept = ~np.isnan(counts.values).all(axis=1)
    _check_periods(file, table, counts, kept)
    names = settings.groups if len(settings.groups) == 1 and not counts.grouped else counts.groups
    places = {name.strip().casefold(): place for place, name in enumerate(settings.groups)}
    years = counts.starts[kept].astype(int) - settings.first_year
    cases = np.full((years.max() + 1, len(settings.groups)), np.nan)
    if not counts.grouped and len(settings.groups) > 1:
        raise InputError(
            f"{table.name} has no column 'group', but {file.name} has {len(settings.groups)} "
            "groups. Add the column, or name yours with --column group=HEADER."
        )
    for column, name in enumerate(names):
        row = counts.row_numbers[:, column].max()
        # A written CSV guards a name that looks like a formula with an apostrophe.
        spelt = name.strip().casefold()
        place = places.get(spelt, places.get(spelt.removeprefix("'")))
        if place is None:
            hint = suggestion(name, settings.groups)
            raise InputError(
                f"{table.name}, row {row}: the group '{name}' is not among the groups of "
                f"{file.name}. Add it there, or correct the row. {hint}"
            )
        if not np.isnan(cases[:, place]).all():
            raise InputError(
                f"{table.name}, row {row}: the group '{name}' is also spelt another way. Use "
                f"'{settings.groups[place]}' throughout."
            )
        cases[years, place] = counts.values[kept, column]
    unobserved = np.flatnonzero(np.isnan(cases).all(axis=0))
    if missing := [settings.groups[place] for place in unobserved]:
        raise InputError(
            f"{table.name} has no cases for {shortlist(missing)}, which {file.name} lists under "
            "groups. Add their rows, or remove them from the model."
        )
    if not np.nansum(cases):
        raise InputError(f"{table.name}: every count is 0, so there is nothing to calibrate to.")
    return cases


def _check_periods(file: ModelFile, table: Table, counts: Counts, observed: np.ndarray) -> None:
    """Every period with a count must be one of the simulated calendar years."""
    first_year, last_year = file.settings.first_year, file.settings.last_year

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if (wrong & observed).any():
            period = int(np.argmax(wrong & observed))
            row = counts.row_numbers[period].max()
            raise InputError(f"{table.name}, row {row}: {counts.labels[period]} {problem}")

    refuse(
        (counts.starts % 1 != 0) | (counts.ends - counts.starts != 1),
        "is not a calendar year. Sum the cases by year.",
    )
    refuse(
        (counts.starts < first_year) | (counts.starts > last_year),
        f"is outside the years {first_year} to {last_year} of {file.name}. Correct the row, or "
        "change first_year or last_year.",
    )
