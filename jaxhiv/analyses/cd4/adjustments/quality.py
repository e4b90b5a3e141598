"""What is missing from a case file, and how complete each year is."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.adjustments.account import Account
from jaxhiv.analyses.cd4.groups import Group
from jaxhiv.io.cd4 import DiagnosisCounts
from jaxhiv.io.cd4.case_file import CaseFile, CaseProblem
from jaxhiv.io.cd4.counting import populations_of, tally
from jaxhiv.report.wording import plural

_FIELDS = {
    "cd4": "a CD4 count at diagnosis",
    "transmission": "a route of transmission",
    "age": "an age",
    "sex": "a sex",
    "origin": "an origin",
    "notification": "a date of notification",
}
# Users are warned if this share of cases lacks a CD4 count.
_MUCH_MISSING = 0.3
# Any of the latest few years is named if it is less complete than this.
_LATEST_YEARS = 5
_INCOMPLETE = 0.98


def count_missing(
    rows: pd.DataFrame, recorded: pd.DataFrame, by: Sequence[str], template: DiagnosisCounts
) -> DiagnosisCounts:
    """Yearly counts of cases, and of those that lack each field in `recorded`.

    Each case's population is that in `rows`, after imputation.
    """
    if template.cases and template.cases.is_adjusted_for_delay:
        # A weight of w for delay means a completeness of 1 / w. Each case is counted once here.
        shares = rows["completeness"] / rows["weight"].clip(lower=1)
        rows = rows.assign(weight=1.0, completeness=shares)
    year = rows["diagnosis"].to_numpy()
    events = {f"missing_{name}": (year, recorded[name].isna().to_numpy()) for name in _FIELDS}
    return tally(rows, by, template, {"cases": (year, np.ones(len(rows)))} | events)


def quality_table(
    quality: DiagnosisCounts, data: DiagnosisCounts, groups: list[Group]
) -> pd.DataFrame:
    """A row for each year and group. A case whose group is imputed is shared out among them."""
    frames = []
    for group in groups:
        if not group.shown:
            continue
        names = {data.populations[place] for place in group.populations}
        places = [place for place, name in enumerate(quality.populations) if names & {name, "all"}]
        # A group without cases borrows the first population's columns, and keeps none of its rows.
        series = {
            key: counts.summed(places or slice(0, 1)) for key, counts in quality.series.items()
        }
        cases = series.pop("cases")
        counts = cases.counts[:, 0] if places else np.zeros_like(cases.counts[:, 0])
        columns = {"year": quality.years, "group": group.name, "cases": counts}
        columns["completeness"] = np.ravel(cases.completeness)
        shares = {key: pd.Series(lacking.counts[:, 0]) / counts for key, lacking in series.items()}
        frames.append(pd.DataFrame(columns | shares)[counts > 0])
    return pd.concat(frames, ignore_index=True)


def describe_quality(cases: CaseFile, quality: DiagnosisCounts, account: Account) -> None:
    """Add the section on data quality, with its tables and warnings."""
    rows = cases.recorded
    missing = rows[list(_FIELDS)].isna()
    shares = missing.mean()
    lacking = [f"{shares[name]:.0%} lack {text}" for name, text in _FIELDS.items() if shares[name]]
    of_these = f" Of these, {'; '.join(lacking)}." if lacking else ""
    account.quality.append(
        f"The file has {len(rows):,} cases, diagnosed from {int(rows['diagnosis'].min())} to "
        f"{int(rows['diagnosis'].max())}.{of_these}"
    )
    if shares["cd4"] >= _MUCH_MISSING:
        account.warnings.append(
            f"{shares['cd4']:.0%} of cases have no CD4 count at diagnosis, so the estimates depend "
            "on what is assumed about them."
        )
    routes = pd.Categorical.from_codes(*populations_of(rows, ["transmission"]))
    by_route = (
        missing.drop(columns="transmission").add_prefix("missing_").groupby(routes, observed=True)
    )
    table = pd.concat([by_route.size().rename("cases"), by_route.mean()], axis=1)
    account.tables["missing"] = table.rename(index=str).rename_axis("route").reset_index()

    completeness = np.ravel(quality.series["cases"].summed().completeness)
    latest = list(zip(quality.years, completeness, strict=True))[-_LATEST_YEARS:]
    incomplete = [
        f"{year} is {share:.0%} complete" for year, share in reversed(latest) if share < _INCOMPLETE
    ]
    if incomplete:
        account.quality.append(f"Reports are still coming in: {', '.join(incomplete)}.")
    if abroad := int(cases.copies[0]["diagnosed_abroad"].sum()):
        account.quality.append(
            f"{abroad:,} people were diagnosed before they arrived, or were known to be positive "
            "already. They count as living with diagnosed HIV, and never as local infections."
        )
    if cases.problems:
        account.tables["problems"] = pd.DataFrame(cases.problems, columns=CaseProblem._fields)
        account.quality += [
            f"{entry.cases:,} {plural('case', entry.cases)} {entry.problem}: {entry.action}."
            for entry in cases.problems
        ]
