"""Completed copies of the cases, and counts for when CD4 is not missing at random."""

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

_FEWEST_KNOWN, _LEAST_SHARE_KNOWN, _MOST_LEVELS = 50, 0.1, 30
_SINCE_ARRIVAL_LIMITS = (1, 2, 4, 8, 16)
_SPOKEN = {"cd4": "CD4 count", "transmission": "route", "since_arrival": "date of arrival"}


def plan_imputation(
    rows: pd.DataFrame, by: Sequence[str], migration: bool, account: Account
) -> dict[str, Variable]:
    """The variables of the chained equations, each with the rows in which it can be imputed."""
    everybody, nobody = np.ones(len(rows), bool), np.zeros(len(rows), bool)
    labelled = dict.fromkeys(["sex", "transmission", "origin", *split_names(by)])
    codes = {name: rows[name].cat.codes.to_numpy(int) for name in labelled if name != "age"}
    codes["age"] = age_bands(rows["age"])
    applies = dict.fromkeys(codes, everybody)
    if migration:
        since = rows["diagnosis"] - rows["arrival"]
        usable = since.notna() & ~rows["diagnosed_abroad"] & (codes["origin"] != 0)
        codes["since_arrival"] = np.where(usable, np.digitize(since, _SINCE_ARRIVAL_LIMITS), -1)
        applies["since_arrival"] = ~rows["diagnosed_abroad"].to_numpy() & (codes["origin"] != 0)
    staged = ~(rows["with_aids"] | rows["diagnosed_abroad"]).to_numpy()
    codes["cd4"] = np.where(staged, stages(rows["cd4"]), -1)
    applies["cd4"] = staged & _in_years_with_counts(rows, staged)
    if (left := staged & ~applies["cd4"] & (codes["cd4"] < 0)).any():
        years = shortlist(np.unique(rows["diagnosis"][left].astype(int)), 5)
        (account.warnings if left.mean() > _LEAST_SHARE_KNOWN else account.quality).append(
            f"The CD4 count was not imputed in {years}, as fewer than {_LEAST_SHARE_KNOWN:.0%} of "
            f"cases there have one. It stays missing in {left.sum():,} cases."
        )

    variables = {}
    for name, own in codes.items():
        wanted, known = applies[name] & (own < 0), int(np.sum(own >= 0))
        too_many_levels = own.max() >= _MOST_LEVELS
        too_few = known < max(_FEWEST_KNOWN, _LEAST_SHARE_KNOWN * applies[name].sum())
        if known and wanted.any() and (too_few or too_many_levels):
            why = f"only {known:,} cases have one" if too_few else f"it has {own.max() + 1} levels"
            account.warnings.append(
                f"The {_spoken(name)} was not imputed, as {why}; it stays missing in "
                f"{wanted.sum():,} cases."
            )
        where = ("origin", tuple(range(1, len(ORIGINS)))) if name == "since_arrival" else None
        if known and not too_many_levels:
            variables[name] = Variable(own, nobody if too_few else wanted, where)
    course = [rows["diagnosed_abroad"], rows["with_aids"], rows["aids"] > 0, rows["death"] > 0]
    variables["course"] = Variable(np.select(course, [4, 3, 2, 1]), nobody)
    # Who lacks a count says something of the route and age, where those are missing too.
    variables["counted"] = Variable(rows["cd4"].notna().to_numpy(int), nobody)
    if "origin" in variables:
        variables["arrived"] = Variable(rows["arrival"].notna().to_numpy(int), nobody)
    return variables


def _in_years_with_counts(rows: pd.DataFrame, staged: np.ndarray) -> np.ndarray:
    """Imputing for years in which hardly anybody had a CD4 count would invent their stages."""
    year = (rows["diagnosis"] - rows["diagnosis"].min() // 1).to_numpy(int)
    counted = np.bincount(year, staged & rows["cd4"].notna())
    return ((counted > 0) & (counted >= _LEAST_SHARE_KNOWN * np.bincount(year, staged)))[year]


def completed_copies(
    rows: pd.DataFrame, variables: dict[str, Variable], count: int, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """The rows with imputed values in place, one copy at a time."""
    numbers = {"age": rows["age"], "cd4": rows["cd4"]}
    numbers["since_arrival"] = rows["diagnosis"] - rows["arrival"]
    for codes in impute(variables, rows["diagnosis"].to_numpy(int), count, rng):
        filled: dict[str, object] = {}
        for name in (name for name, variable in variables.items() if variable.wanted.any()):
            if name in numbers:
                bands = variables[name].codes
                filled[name] = from_donors(numbers[name].to_numpy(), bands, codes[name], rng)
            else:
                filled[name] = pd.Categorical.from_codes(codes[name], dtype=rows[name].dtype)
        copy = rows.assign(**filled)
        if "since_arrival" in filled:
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
    imputed += ["migrants' dates of arrival"] * ("since_arrival" in variables)
    return (
        f"Missing values were imputed {count} times by chained equations, with {CYCLES} cycles "
        f"each: {', '.join(imputed)}. Each is drawn given the others, the year of diagnosis, AIDS "
        "and death. CD4 counts are imputed only for people without AIDS, and in years in which at "
        f"least {_LEAST_SHARE_KNOWN:.0%} of them have one. This takes values to be missing at "
        "random, given what is recorded."
    )


def with_odds(data: DiagnosisCounts, imputed: DiagnosisCounts, odds: float) -> DiagnosisCounts:
    """The data if the `imputed` counts had these times the odds of being below 350."""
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
