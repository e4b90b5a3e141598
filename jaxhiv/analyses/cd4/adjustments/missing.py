"""Multiple imputation of a case file, and a sensitivity analysis for CD4 missing not at random.

The method is chained equations (van Buuren and Groothuis-Oudshoorn, 2011). This file chooses the
variables and fills in the rows; `models.cd4.adjustments.imputation` draws the values.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.adjustments.account import Account
from jaxhiv.errors import shortlist
from jaxhiv.io.cd4 import DiagnosisCounts
from jaxhiv.io.cd4.counting import age_bands, split_names, stages
from jaxhiv.io.cd4.origins import ORIGINS
from jaxhiv.io.cd4.surveillance import CD4_SERIES
from jaxhiv.models.cd4.adjustments.imputation import CYCLES, Variable, from_donors, impute

# A variable is imputed only if enough cases have it, and it has not too many levels.
_FEWEST_KNOWN = 50
_LEAST_SHARE_KNOWN = 0.1
_MOST_LEVELS = 30
# The code of a missing value, and that of a local origin.
_MISSING = -1
_LOCAL = 0
# The bands of years from arrival to diagnosis.
_SINCE_ARRIVAL_LIMITS = (1, 2, 4, 8, 16)
_SPOKEN = {"cd4": "CD4 count", "transmission": "route", "since_arrival": "date of arrival"}


def plan_imputation(
    rows: pd.DataFrame, by: Sequence[str], migration: bool, account: Account
) -> dict[str, Variable]:
    """The variables of the chained equations, each with the rows in which it can be imputed."""
    everybody = np.ones(len(rows), bool)
    labelled = dict.fromkeys(["sex", "transmission", "origin", *split_names(by)])
    # For each variable: every row's level, and the rows that ought to have one.
    codes = {name: rows[name].cat.codes.to_numpy(int) for name in labelled if name != "age"}
    codes["age"] = age_bands(rows["age"])
    applies = dict.fromkeys(codes, everybody)
    if migration:
        since = rows["diagnosis"] - rows["arrival"]
        may_be_migrant = ~rows["diagnosed_abroad"].to_numpy() & (codes["origin"] != _LOCAL)
        bands = np.digitize(since, _SINCE_ARRIVAL_LIMITS)
        codes["since_arrival"] = np.where(since.notna() & may_be_migrant, bands, _MISSING)
        applies["since_arrival"] = may_be_migrant
    codes["cd4"], applies["cd4"] = _cd4_stages(rows, account)

    variables = {}
    for name in codes:
        variable = _variable(name, codes[name], applies[name], account)
        if variable is not None:
            variables[name] = variable
    return variables | _auxiliary_variables(rows, with_arrival="origin" in variables)


def _cd4_stages(rows: pd.DataFrame, account: Account) -> tuple[np.ndarray, np.ndarray]:
    """Each row's CD4 stage, and the rows for which a stage may be imputed."""
    staged = ~(rows["with_aids"] | rows["diagnosed_abroad"]).to_numpy()
    codes = np.where(staged, stages(rows["cd4"]), _MISSING)
    applies = staged & _in_years_with_counts(rows, staged)
    left_missing = staged & ~applies & (codes < 0)
    if left_missing.any():
        years = shortlist(np.unique(rows["diagnosis"][left_missing].astype(int)), 5)
        notes = account.warnings if left_missing.mean() > _LEAST_SHARE_KNOWN else account.quality
        notes.append(
            f"The CD4 count was not imputed in {years}, as fewer than {_LEAST_SHARE_KNOWN:.0%} of "
            f"cases there have one. It stays missing in {left_missing.sum():,} cases."
        )
    return codes, applies


def _variable(
    name: str, codes: np.ndarray, applies: np.ndarray, account: Account
) -> Variable | None:
    """None if the variable is unusable. With few known values it only helps to impute others."""
    known = int(np.sum(codes >= 0))
    if not known:
        return None
    wanted = applies & (codes < 0)
    levels = codes.max() + 1
    too_few = known < max(_FEWEST_KNOWN, _LEAST_SHARE_KNOWN * applies.sum())
    if wanted.any() and (too_few or levels > _MOST_LEVELS):
        why = f"only {known:,} cases have one" if too_few else f"it has {levels} levels"
        account.warnings.append(
            f"The {_spoken(name)} was not imputed, as {why}; it stays missing in "
            f"{wanted.sum():,} cases."
        )
    if levels > _MOST_LEVELS:
        return None
    if too_few:
        wanted = np.zeros_like(wanted)
    foreign_origins = tuple(range(_LOCAL + 1, len(ORIGINS)))
    only_where = ("origin", foreign_origins) if name == "since_arrival" else None
    return Variable(codes, wanted, only_where)


def _auxiliary_variables(rows: pd.DataFrame, with_arrival: bool) -> dict[str, Variable]:
    """Predictors that are known for everybody, and so are never imputed."""
    nobody = np.zeros(len(rows), bool)
    # The first of these that holds gives the level, and 0 means none.
    course = [rows["diagnosed_abroad"], rows["with_aids"], rows["aids"] > 0, rows["death"] > 0]
    variables = {"course": Variable(np.select(course, [4, 3, 2, 1]), nobody)}
    # Whether a CD4 count is missing helps to predict a missing route or age.
    variables["counted"] = Variable(rows["cd4"].notna().to_numpy(int), nobody)
    if with_arrival:
        variables["arrived"] = Variable(rows["arrival"].notna().to_numpy(int), nobody)
    return variables


def _in_years_with_counts(rows: pd.DataFrame, staged: np.ndarray) -> np.ndarray:
    """Imputing for years in which hardly anybody had a CD4 count would invent their stages."""
    first_year = np.floor(rows["diagnosis"].min())
    year = (rows["diagnosis"] - first_year).to_numpy(int)
    with_count = np.bincount(year, staged & rows["cd4"].notna())
    has_enough = (with_count > 0) & (with_count >= _LEAST_SHARE_KNOWN * np.bincount(year, staged))
    return has_enough[year]


def completed_copies(
    rows: pd.DataFrame, variables: dict[str, Variable], count: int, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """The rows with imputed values in place, one copy at a time."""
    numbers = {"age": rows["age"], "cd4": rows["cd4"]}
    numbers["since_arrival"] = rows["diagnosis"] - rows["arrival"]
    imputed_names = [name for name, variable in variables.items() if variable.wanted.any()]
    for codes in impute(variables, rows["diagnosis"].to_numpy(int), count, rng):
        filled: dict[str, object] = {}
        for name in imputed_names:
            if name in numbers:
                # A number is imputed as a band, and then copied from a random case in that band.
                bands = variables[name].codes
                filled[name] = from_donors(numbers[name].to_numpy(), bands, codes[name], rng)
            else:
                filled[name] = pd.Categorical.from_codes(codes[name], dtype=rows[name].dtype)
        copy = rows.assign(**filled)
        if "since_arrival" in filled:
            # Nobody arrives before being born.
            since = np.fmin(copy["since_arrival"], copy["age"]).where(copy["since_arrival"].notna())
            copy["arrival"] = copy["arrival"].fillna(copy["diagnosis"] - since)
        yield copy


def describe_imputation(variables: dict[str, Variable], count: int) -> str:
    """The paragraph on the method."""
    imputed = [
        f"{_spoken(name)} in {variable.wanted.sum():,} cases"
        for name, variable in variables.items()
        if variable.wanted.any() and name != "since_arrival"
    ]
    if "since_arrival" in variables:
        imputed.append("migrants' dates of arrival")
    return (
        f"Missing values were imputed {count} times by chained equations, with {CYCLES} cycles "
        f"each: {', '.join(imputed)}. Each is drawn given the others, the year of diagnosis, AIDS "
        "and death. CD4 counts are imputed only for people without AIDS, and in years in which at "
        f"least {_LEAST_SHARE_KNOWN:.0%} of them have one. This takes values to be missing at "
        "random, given what is recorded."
    )


def with_odds(data: DiagnosisCounts, imputed: DiagnosisCounts, odds: float) -> DiagnosisCounts:
    """The data if the `imputed` CD4 counts had these times the odds of being below 350.

    This is a pattern-mixture sensitivity analysis. With n[s] people imputed to stage s, and w[s]
    equal to `odds` in the two stages below 350 and 1 above, the stage gets
    sum(n) * w[s] n[s] / sum(w n) of them instead. The total of each year and population stays.
    """
    counts = np.array([imputed.series[key].counts for key in CD4_SERIES])
    tilted = counts * np.array([1, 1, odds, odds])[:, None, None]
    changes = tilted * counts.sum(axis=0) / tilted.sum(axis=0).clip(1e-300) - counts
    series = {
        key: dataclasses.replace(
            data.series[key], counts=(data.series[key].counts + change).clip(0)
        )
        for key, change in zip(CD4_SERIES, changes, strict=True)
    }
    return data.with_series(series)


def _spoken(name: str) -> str:
    return _SPOKEN.get(name, name)
