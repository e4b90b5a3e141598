"""From the rows of a case file to yearly counts: their mean, and random copies of them."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhiv import progress
from jaxhiv.analyses.cd4.adjustments import migrants, missing, quality
from jaxhiv.analyses.cd4.adjustments.account import Account, Adjusted
from jaxhiv.analyses.cd4.adjustments.reporting import Delays, estimate_delays
from jaxhiv.analyses.cd4.plan import FEWEST_TO_JUDGE_FALL, SUSPECT_FALL
from jaxhiv.errors import shortlist
from jaxhiv.io.cd4 import DiagnosisCounts
from jaxhiv.io.cd4.case_file import CaseFile
from jaxhiv.io.cd4.counting import UNKNOWN, count_cases, default_split, with_columns
from jaxhiv.io.cd4.origins import country_name
from jaxhiv.io.cd4.surveillance import mean_of
from jaxhiv.options.cd4 import COPIES

_MISSING_ODDS = [0.5, 2.0]
_SMALLEST_GROUP = 50
_LEAST_COMPLETENESS = 0.25


class _Counted(NamedTuple):
    """The counts of one completed copy of the cases.

    `all_local` takes every infection as local, and `expected` shares migrants' infections out by
    their probabilities. `imputed` has only the CD4 counts that were imputed. `drawn` holds random
    versions of `expected`.
    """

    all_local: DiagnosisCounts
    expected: DiagnosisCounts
    imputed: DiagnosisCounts
    quality: DiagnosisCounts
    migrants: pd.DataFrame | None
    drawn: list[DiagnosisCounts]


def adjust_cases(
    data: DiagnosisCounts, cases: CaseFile, wants_delays: bool, rng: np.random.Generator
) -> Adjusted:
    """Delays come first, so that their strata are those recorded and not those imputed."""
    settings = data.settings
    account = Account()
    by = default_split(cases) if settings.by is None else settings.by
    delay_by = by if settings.delay_by is None else settings.delay_by
    file_copies = [with_columns(cases, rows, [*by, *delay_by]) for rows in cases.copies]
    if settings.migration:
        migrants.check_migration(file_copies[0], data.name)

    def mean_counts(**changes: Any) -> DiagnosisCounts:
        return mean_of([count_cases(rows.assign(**changes), [], data) for rows in file_copies])

    steps = {"as reported": mean_counts(diagnosed_abroad=False)}
    if file_copies[0]["diagnosed_abroad"].any():
        steps["diagnosed abroad set apart"] = mean_counts()
    delays = _delays(cases, file_copies[0], delay_by, data, account) if wants_delays else None
    if delays:
        file_copies = [rows.assign(delay_cell=delays.cells(rows)) for rows in file_copies]
        file_copies = [
            rows.assign(completeness=delays.shares()[rows["delay_cell"]]) for rows in file_copies
        ]
        steps["reporting delay"] = mean_counts()
    data = _without_incomplete_years(data, mean_counts(diagnosed_abroad=False), account)

    completed, count = _completed(file_copies, by, data, account, rng)
    # Each imputed copy gets one draw of the other adjustments. A single copy gets all the draws.
    if count > 1:
        draws = 1
    elif delays or settings.migration:
        draws = COPIES
    else:
        draws = 0
    copies = []
    with progress.task("Completing the cases", count) as advance:
        for rows in completed:
            copies.append(_count_copy(rows, by, data, delays, draws, rng))
            advance(1)
    adjusted = _pooled(copies, steps, cases, by, account)

    # Record the settings that were in fact used.
    was_imputed = count > 1 or settings.imputations == 1
    used: dict[str, Any] = {"imputations": count if was_imputed else 0}
    if delays:
        used |= {"delay_by": delay_by, "delay_trend": bool(settings.delay_trend)}
    return adjusted._replace(data=_with_settings(adjusted.data, **used))


def _delays(
    cases: CaseFile, rows: pd.DataFrame, by: Sequence[str], data: DiagnosisCounts, account: Account
) -> Delays | None:
    if cases.is_adjusted_for_delay:
        account.methods.append(
            "The file's own weights or completeness stand for the reporting delay. They are taken "
            "as exact, and no delays were estimated."
        )
    elif rows["notification"].isna().all():
        account.quality.append(
            "There are no dates of notification, so every year is taken to be complete. --delays "
            "takes a result of `jaxhiv delays` instead."
        )
    else:
        return estimate_delays(rows, by, data.settings, account)
    return None


def _without_incomplete_years(
    data: DiagnosisCounts, counted: DiagnosisCounts, account: Account
) -> DiagnosisCounts:
    """Unless the user chose the last year, one that is mostly unreported is left out."""
    if "last whole year" not in data.origins.get("last_year", "last whole year"):
        return data
    last = data.settings.last_year or int(data.years[-1])
    place = last - data.years[0]
    totals = counted.total("diagnoses")
    latest = totals[place]
    before = totals[place - 1] if place else 0
    share = np.ravel(counted.series["diagnoses"].completeness)[place]
    if share < _LEAST_COMPLETENESS:
        why = f"Only about {share:.0%} of the diagnoses of {last} are reported so far"
    elif before >= FEWEST_TO_JUDGE_FALL and latest < SUSPECT_FALL * before:
        despite_delay = " even allowing for delay," if share < 1 else ""
        why = (
            f"Diagnoses fall from {before:,.0f} to {latest:,.0f} in {last},{despite_delay} which "
            "looks incomplete"
        )
    else:
        return data
    account.warnings.append(f"{why}, so that year was left out. The setting last_year keeps it.")
    origins = {**data.origins, "last_year": f"{data.name}: the last whole year"}
    return _with_settings(dataclasses.replace(data, origins=origins), last_year=last - 1)


def _completed(
    file_copies: list[pd.DataFrame],
    by: Sequence[str],
    data: DiagnosisCounts,
    account: Account,
    rng: np.random.Generator,
) -> tuple[Iterable[pd.DataFrame], int]:
    """The completed copies, the file's own if it has any, and their number."""
    assert data.cases
    count = COPIES if data.settings.imputations is None else data.settings.imputations
    if len(file_copies) > 1 or data.cases.recorded is not data.cases.copies[0]:
        account.methods.append(
            f"The file holds {len(file_copies)} imputed copies of the cases, which were fitted "
            "apart. Nothing more was imputed."
        )
        return file_copies, len(file_copies)
    if not count:
        return file_copies, 1
    variables = missing.plan_imputation(file_copies[0], by, bool(data.settings.migration), account)
    if not any(variable.wanted.any() for variable in variables.values()):
        return file_copies, 1
    if count == 1:
        account.warnings.append(
            "One imputation cannot show how uncertain the missing values are, so the intervals are "
            f"too narrow. Give --imputations {COPIES}."
        )
    account.methods.append(missing.describe_imputation(variables, count))
    return missing.completed_copies(file_copies[0], variables, count, rng), count


def _count_copy(
    rows: pd.DataFrame,
    by: Sequence[str],
    data: DiagnosisCounts,
    delays: Delays | None,
    draws: int,
    rng: np.random.Generator,
) -> _Counted:
    assert data.cases
    recorded = data.cases.recorded if len(data.cases.recorded) == len(rows) else rows
    was_missing = recorded["cd4"].isna().to_numpy()
    rows = rows.assign(cd4_imputed=was_missing & rows["cd4"].notna())
    all_local = expected = count_cases(rows, by, data)
    adds_undiagnosed = False
    migrant_totals = None
    if data.settings.migration:
        rows["imported"] = migrants.imported_probability(rows)
        diagnosed = count_cases(rows, by, data)
        migrant_totals = migrants.migrant_totals(rows)
        expected = migrants.with_undiagnosed_arrivals(diagnosed, rows)
        adds_undiagnosed = expected is not diagnosed

    def draw() -> DiagnosisCounts:
        """The counts with a random completeness, and each migrant's infection local or imported."""
        drawn = rows
        if delays:
            drawn = drawn.assign(completeness=delays.shares(rng)[rows["delay_cell"]])
        if data.settings.migration:
            is_imported = rng.random(len(rows)) < rows["imported"]
            drawn = drawn.assign(imported=is_imported.astype(float))
        counts = count_cases(drawn, by, data)
        return (
            migrants.with_undiagnosed_arrivals(counts, drawn, rng) if adds_undiagnosed else counts
        )

    return _Counted(
        all_local=all_local,
        expected=expected,
        imputed=count_cases(rows.assign(cd4=rows["cd4"].where(was_missing)), by, data),
        quality=quality.count_missing(rows, recorded, by, data),
        migrants=migrant_totals,
        drawn=[draw() for _ in range(draws)],
    )


def _pooled(
    copies: list[_Counted],
    steps: dict[str, DiagnosisCounts],
    cases: CaseFile,
    by: Sequence[str],
    account: Account,
) -> Adjusted:
    """The mean over the copies, with every version of the counts on the same years and groups."""
    data = mean_of([copy.expected for copy in copies])
    imputed = mean_of([copy.imputed for copy in copies])
    lacking = mean_of([copy.quality for copy in copies])
    settings = data.settings
    quality.describe_quality(cases, lacking, account)
    if len(copies) > 1 and len(cases.copies) == 1:
        steps["imputation"] = mean_of([copy.all_local for copy in copies])
    if settings.migration:
        migrants.describe_migration([copy.migrants for copy in copies], data, account)
        steps["migration"] = data
    factors = _MISSING_ODDS if settings.missing_odds is None else settings.missing_odds
    if_missing = {}
    if factors and imputed.total("cd4_1").any():
        for odds in sorted({1.0, *factors}):
            if_missing[odds] = missing.with_odds(data, imputed, odds)

    # A group may name the population of unknowns, though imputation has emptied it.
    named = {name for names in (settings.groups or {}).values() for name in names}
    populations = tuple(sorted({*data.populations, *named & {UNKNOWN}}))
    data = _with_groups(data.on_axes(data.years, populations), by, account)
    countries = cases.recorded["country"].dropna().unique()
    if settings.place is None and 0 < len(countries) <= 3:
        data = _with_settings(data, place=", ".join(map(country_name, sorted(countries))))

    def like_data(version: DiagnosisCounts) -> DiagnosisCounts:
        return dataclasses.replace(version.on_axes(data.years, populations), settings=data.settings)

    drawn = [like_data(version) for copy in copies for version in copy.drawn]
    if_missing = {odds: like_data(version) for odds, version in if_missing.items()}
    return Adjusted(data, account, drawn, steps, if_missing, lacking)


def _with_groups(data: DiagnosisCounts, by: Sequence[str], account: Account) -> DiagnosisCounts:
    """Where results are split, groups too small to fit are joined with the next smallest."""
    if data.settings.by and data.settings.by_group is None:
        data = _with_settings(data, by_group=True)
    if not data.settings.by_group or data.settings.groups:
        return data
    sizes = pd.Series(data.series["diagnoses"].counts.sum(axis=0), data.populations).sort_values()
    # Join all that are too small alone, and as many more as make their sum large enough.
    too_small = int(np.sum(sizes < _SMALLEST_GROUP))
    needed_for_sum = 1 + int(np.sum(sizes.cumsum() < _SMALLEST_GROUP))
    joined = max(too_small, needed_for_sum)
    small = sorted(sizes.index[:joined]) if joined > 1 and len(sizes) > 1 else []
    if unknown := [name for name in data.populations if UNKNOWN in name and name not in small]:
        account.warnings.append(
            f"The group '{unknown[0]}' is fitted as an epidemic of its own, though it is a mix of "
            "the others, which are therefore too small. Imputation shares it out where it can."
        )
    if "age" in map(str.lower, by):
        account.warnings.append(
            "Groups by age at diagnosis are not separate epidemics, as people age while they are "
            "undiagnosed. Their estimates are by the age at which people will be diagnosed."
        )
    if not small:
        return data
    account.warnings.append(
        f"A group needs {_SMALLEST_GROUP} local cases for a fit, so {shortlist(small)} were fitted "
        "together."
    )
    groups = {name: [name] for name in data.populations if name not in small}
    label = " + ".join(small) if len(small) <= 3 else f"{len(small)} small groups"
    return _with_settings(data, groups=groups | {label: small})


def _with_settings(data: DiagnosisCounts, **changes: Any) -> DiagnosisCounts:
    return dataclasses.replace(data, settings=data.settings.model_copy(update=changes))
