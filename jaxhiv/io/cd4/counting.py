"""From cases to yearly counts by population."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxhiv.io.cd4.case_columns import find, read_labels
from jaxhiv.io.cd4.case_file import CaseFile
from jaxhiv.io.cd4.settings import Settings
from jaxhiv.io.cd4.surveillance import CD4_SERIES, DiagnosisCounts, YearlySeries, mean_of
from jaxhiv.io.tables.cells import Rows, Values
from jaxhiv.limits import check_size

UNKNOWN = "unknown"
_STAGE_LIMITS = (500, 350, 200)
_ELEVEN_MONTHS = 0.92
_AGE_LIMITS = (15, 25, 35, 45, 55)
_AGE_LABELS = ("under 15", "15-24", "25-34", "35-44", "45-54", "55 or over")
_STANDARD_COLUMNS = {"transmission", "sex", "origin", "country", "age"}
_SPELLINGS = {"route": "transmission", "gender": "sex", "reportingcountry": "country"}


def as_reported(cases: CaseFile) -> DiagnosisCounts:
    """The counts before any adjustment. A last year that stops partway is left out by default."""
    table, rows = cases.table, cases.copies[0]
    first = min(copy[["diagnosis", "aids", "death"]].min(axis=None) for copy in cases.copies)
    last = max(copy["diagnosis"].max() for copy in cases.copies)
    years = np.arange(int(first), int(last) + 1)
    settings = Settings()
    origins = {}
    elapsed = rows["diagnosed_by"].max() - years[-1]
    # The last year is incomplete if over a month of it has no diagnoses, where the year before's
    # rate would give ten or more in that time.
    year_before = np.sum(rows["diagnosis"] // 1 == years[-1] - 1)
    if elapsed < _ELEVEN_MONTHS and (1 - elapsed) * year_before >= 10:
        settings = Settings(last_year=int(years[-1]) - 1)
        origins = {"last_year": f"{table.name}: the last whole year"}
        table.warn(f"diagnoses stop partway through {years[-1]}, so by default it is left out.")
    if find(table, "death_date") and rows["death"].isna().all():
        table.warn("no case has a date of death, so all count as living. --counts can add deaths.")
    empty = DiagnosisCounts(
        table.name, years, (), {}, table.digest, [], settings, origins, cases=cases
    )
    by = default_split(cases)
    counted = mean_of(
        [count_cases(with_columns(cases, copy, by), by, empty) for copy in cases.copies]
    )
    table.refuse_unused()
    counted.warnings.extend(table.warnings)
    return counted


def default_split(cases: CaseFile) -> list[str]:
    """The route of transmission, unless the user names a column as `group`."""
    table = cases.table
    names = ("group", "transmission") if table.is_chosen("group") else ("transmission", "group")
    name = next(filter(table.has, names), None)
    return [name] if name else []


def split_names(names: Sequence[str]) -> list[str]:
    """Each as the cases' frames call it. The user's own columns are marked, so as not to clash."""
    columns = []
    for name in names:
        standard = _SPELLINGS.get(name.lower(), name.lower())
        columns.append(standard if standard in _STANDARD_COLUMNS else f"column {name}")
    return list(dict.fromkeys(columns))


def with_columns(cases: CaseFile, rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The rows with those of the user's own columns by which they are to be split."""
    table = cases.table
    added = {}
    for name in split_names(names):
        header = name.removeprefix("column ")
        if name != "origin" or rows["origin"].isna().all():
            table.require(find(table, header) or header)
        if name not in rows:
            added[name] = read_labels(table, header)[rows.index.to_numpy()]
    return rows.assign(**added)


def populations_of(rows: pd.DataFrame, names: Sequence[str]) -> tuple[Rows, list[str]]:
    """Each row's place among the combinations that occur, and their names in order."""
    place, labels = np.zeros(len(rows), int), [""]
    for name in split_names(names):
        if name == "age":
            codes, levels = age_bands(rows["age"]), list(_AGE_LABELS)
        else:
            codes, levels = rows[name].cat.codes.to_numpy(int), list(rows[name].cat.categories)
        levels = [UNKNOWN, *levels]
        place, combined = pd.factorize(place * len(levels) + codes + 1)
        pairs = (divmod(code, len(levels)) for code in combined)
        labels = [
            f"{labels[old]}, {levels[new]}" if labels[old] else levels[new] for old, new in pairs
        ]
    rank = np.argsort(np.argsort(labels))
    return rank[place], sorted(label or "all" for label in labels)


def stages(cd4: pd.Series) -> Rows:
    """Each count's CD4 stage from 0, or -1 where it is missing."""
    return np.where(cd4.isna(), -1, np.digitize(cd4, _STAGE_LIMITS))


def age_bands(age: pd.Series) -> Rows:
    """Each age's band from 0, or -1 where it is missing."""
    return np.where(age.isna(), -1, np.digitize(age, _AGE_LIMITS))


def count_cases(
    rows: pd.DataFrame, by: Sequence[str], template: DiagnosisCounts
) -> DiagnosisCounts:
    """AIDS within 90 days makes a case `hiv_aids`; otherwise a timely CD4 count gives its stage.

    Those diagnosed abroad, and each case's share that is `imported`, are counted apart from the
    local series. Deaths are of everybody.
    """
    abroad, diagnosis = rows["diagnosed_abroad"].to_numpy(), rows["diagnosis"].to_numpy()
    imported = ~abroad * np.asarray(rows.get("imported", 0.0))
    local = ~abroad - imported
    stage = np.where(rows["with_aids"], -1, stages(rows["cd4"]))
    known_here_from = np.fmax(rows["arrival"].to_numpy(), diagnosis)
    fitted = {
        "diagnoses": (diagnosis, local),
        "hiv_aids": (diagnosis, local * rows["with_aids"].to_numpy()),
        **{key: (diagnosis, local * (stage == k)) for k, key in enumerate(CD4_SERIES)},
        "aids": (rows["aids"].to_numpy(), local),
    }
    # An imported infection counts from arrival, but from diagnosis at the latest.
    infected_here_from = np.fmax(np.fmin(rows["arrival"].to_numpy(), diagnosis), template.years[0])
    is_diagnosed_in_period = diagnosis < (template.settings.last_year or template.years[-1]) + 1
    others = {
        "diagnosed_abroad": (known_here_from, 1.0 * abroad),
        "imported_diagnoses": (diagnosis, imported),
        "imported_infections": (infected_here_from, imported * is_diagnosed_in_period),
    }
    if template.cases and find(template.cases.table, "death_date"):
        others["deaths"] = (rows["death"].to_numpy(), np.ones(len(rows)))
    counted = tally(rows, by, template, fitted | others)
    return counted.with_series({key: counted.series[key].completed() for key in others})


def tally(
    rows: pd.DataFrame,
    by: Sequence[str],
    template: DiagnosisCounts,
    events: Mapping[str, tuple[Values, Values]],
) -> DiagnosisCounts:
    """A series for each event, from its times and each case's share in it."""
    population, names = populations_of(rows, by)
    if template.cases:
        source = f"{template.name}, split by {', '.join(map(template.cases.header, by))}"
        check_size(source, groups=len(names), max_groups=template.cases.max_groups)
    years = template.years
    weight = rows["weight"].to_numpy()
    eventual = weight / rows["completeness"].to_numpy()

    def total(time: Values, weights: Values) -> np.ndarray:
        inside = (time >= years[0]) & (time < years[-1] + 1)
        cell = (time[inside].astype(int) - years[0]) * len(names) + population[inside]
        return np.bincount(cell, weights[inside], len(years) * len(names)).reshape(len(years), -1)

    def share(time: Values, part: Values, otherwise: np.ndarray | float) -> np.ndarray:
        """The share of each cell's eventual cases that is reported; `otherwise` if it has none."""
        expected = total(time, part * eventual)
        return np.where(expected > 0, total(time, part * weight) / expected.clip(1e-300), otherwise)

    # A cell without cases is as complete as the other diagnoses of its year.
    diagnosis = rows["diagnosis"].to_numpy()
    reported = total(diagnosis, weight).sum(axis=1, keepdims=True)
    expected = total(diagnosis, eventual).sum(axis=1, keepdims=True)
    share_of_year = np.where(expected > 0, reported / expected.clip(1e-300), 1)
    usual = share(diagnosis, np.ones(len(rows)), share_of_year)
    listed = np.ones(len(years), bool)
    series = {
        key: YearlySeries(
            template.name, total(time, part * weight) * 1.0, listed, share(time, part, usual)
        )
        for key, (time, part) in events.items()
    }
    return template.with_series(series, tuple(names))
