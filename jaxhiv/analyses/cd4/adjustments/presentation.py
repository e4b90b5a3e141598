"""The report's sections on the adjustments: what was missing, and what each step changed."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.adjustments.account import Adjusted
from jaxhiv.analyses.cd4.adjustments.quality import quality_table
from jaxhiv.analyses.cd4.groups import Group, count_group
from jaxhiv.analyses.cd4.plan import FIRM, Plan
from jaxhiv.analyses.common import Presentation
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import rounded

_STEP_IN_WORDS = {
    "as reported": "With the counts as reported",
    "diagnosed abroad set apart": "Setting apart those diagnosed abroad",
    "reporting delay": "Allowing for reporting delay",
    "imputation": "Imputing missing values",
    "migration": "Setting apart imported infections",
}


Variants = Mapping[Any, tuple[Plan, list[Group]]]


def present_steps(
    plan: Plan,
    groups: list[Group],
    adjusted: Adjusted,
    fit_variants: Callable[[str, Variants], tuple[pd.DataFrame, list[str]]],
    copies: int | None,
) -> Presentation:
    """The data's quality, the effect of each adjustment, and the methods.

    `fit_variants` refits the model to versions of the counts, and gives their yearly totals and
    any warnings. `copies` is how many random copies were fitted, or None without intervals.
    """
    result = present_quality(adjusted, groups)
    if len(adjusted.steps) > 1:
        # Each step's counts are already summed into one population.
        steps = {
            step: (plan, [count_group(data, plan, [0])]) for step, data in adjusted.steps.items()
        }
        totals, warnings = fit_variants("step", steps)
        result += _steps(plan, totals, warnings, is_split=len(groups) > 1)
    if adjusted.if_missing:
        summed = [group for group in groups if group.in_total]
        variants = {}
        for odds, data in adjusted.if_missing.items():
            recounted = [count_group(data, plan, group.populations, group.name) for group in summed]
            variants[odds] = (plan, recounted)
        totals, warnings = fit_variants("odds", variants)
        result += _if_missing(totals, warnings)

    methods = list(adjusted.account.methods)
    warnings = []
    if copies and copies > 1:
        methods.append(
            f"The model was fitted again to each of {copies} copies of the counts, drawn with the "
            "uncertainty of these steps. The intervals include their spread, by Rubin's rules."
        )
    failed = 0 if copies is None else len(adjusted.copies) - copies
    if failed:
        warnings.append(
            f"{failed} of {len(adjusted.copies)} copies of the counts found no optimum and were "
            "left out, so the intervals may be too narrow."
        )
    return result + Presentation(sections={"Methods": methods}, warnings=warnings)


def present_quality(adjusted: Adjusted, groups: list[Group]) -> Presentation:
    """What is known of the cases without any fit."""
    if not adjusted.quality:
        return Presentation()
    table = quality_table(adjusted.quality, adjusted.data, groups)
    lines = {
        "completeness": "Reported so far",
        "missing_cd4": "No CD4 count",
        "missing_transmission": "No route",
    }
    chart = Chart(
        "data_quality",
        "How complete each year is, and what its cases lack",
        "Year of diagnosis",
        "Share of cases",
        [Against("data_quality").line(column, label) for column, label in lines.items()],
        panels="group" if table["group"].nunique() > 1 else None,
        percent=True,
        caption="A CD4 count more than 90 days from diagnosis counts as none.",
    )
    return Presentation(
        tables={"data_quality": table} | adjusted.account.tables,
        featured={"missing": "What is missing, by route as recorded"},
        charts=[chart],
        sections={"Data quality": adjusted.account.quality},
    )


def _steps(plan: Plan, by_year: pd.DataFrame, warnings: list[str], is_split: bool) -> Presentation:
    firm, last = plan.years[FIRM], plan.years[-1]
    table = by_year[by_year["year"] == last].drop(columns="deviance").reset_index(drop=True)
    firm_infections = by_year["infections"][by_year["year"] == firm]
    sentences = []
    for row, in_firm_year in zip(table.to_dict("records"), firm_infections, strict=True):
        share = row["share_diagnosed"]
        diagnosed = "" if np.isnan(share) else f", with {share:.1%} diagnosed"
        sentences.append(
            f"{_STEP_IN_WORDS[row['step']]}: {_people(in_firm_year)} infections in {firm}; in "
            f"{last}, {_people(row['infections'])} infections and "
            f"{_people(row['undiagnosed'])} undiagnosed{diagnosed}."
        )
    opening = "Each line adds one step to those above it."
    if is_split:
        opening += " All groups are fitted as one here, so the last differs from their sum."
    sections = {"What each step changed": [opening, *sentences]}
    return Presentation(tables={"steps": table}, sections=sections, warnings=warnings)


def _if_missing(table: pd.DataFrame, warnings: list[str]) -> Presentation:
    odds = table["odds"].unique()
    if len(odds) < 2:
        return Presentation(warnings=warnings)
    finding = (
        f"If people without a CD4 count had {odds.min():g} to {odds.max():g} times the odds of a "
        f"count below 350 that were imputed, {range_in_words(table)}. The intervals do not "
        "include this."
    )
    return Presentation(findings=[finding], tables={"not_at_random": table}, warnings=warnings)


def range_in_words(variants: pd.DataFrame) -> str:
    """How far the last year's estimates range over several fits."""
    latest = variants[variants["year"] == variants["year"].max()]

    def span(name: str) -> str:
        return f"{_people(latest[name].min())} to {_people(latest[name].max())}"

    return (
        f"the estimates for {latest['year'].max()} range from {span('infections')} infections and "
        f"from {span('undiagnosed')} undiagnosed people"
    )


def _people(count: float) -> str:
    return rounded(round(count))
