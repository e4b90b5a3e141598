"""The account of the steps before the fit: what was missing, and what each step changed."""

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
    """`fit_variants` gives totals by year and variant. `copies` counts those fitted, if any was."""
    result, parts = present_quality(adjusted, groups), [each for each in groups if each.in_total]
    if len(adjusted.steps) > 1:
        steps = {n: (plan, [count_group(data, plan, [0])]) for n, data in adjusted.steps.items()}
        result += _steps(plan, *fit_variants("step", steps), is_split=len(groups) > 1)
    if adjusted.if_missing:
        variants = {
            odds: (plan, [count_group(data, plan, each.populations, each.name) for each in parts])
            for odds, data in adjusted.if_missing.items()
        }
        result += _if_missing(*fit_variants("odds", variants))
    methods, warnings = list(adjusted.account.methods), []
    if copies and copies > 1:
        methods.append(
            f"The model was fitted again to each of {copies} copies of the counts, drawn with the "
            "uncertainty of these steps. The intervals include their spread, by Rubin's rules."
        )
    if copies is not None and (failed := len(adjusted.copies) - copies):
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
        [Against("data_quality").line(*pair) for pair in lines.items()],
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
    sentences = [
        f"{_STEP_IN_WORDS[row['step']]}: {rounded(round(earlier))} infections in {firm}; in "
        f"{last}, {rounded(round(row['infections']))} infections and "
        f"{rounded(round(row['undiagnosed']))} undiagnosed"
        + ("." if np.isnan(share := row["share_diagnosed"]) else f", with {share:.1%} diagnosed.")
        for row, earlier in zip(table.to_dict("records"), firm_infections, strict=True)
    ]
    opening = "Each line adds one step to those above it."
    opening += " All groups are fitted as one here, so the last differs from their sum." * is_split
    sections = {"What each step changed": [opening, *sentences]}
    return Presentation(tables={"steps": table}, sections=sections, warnings=warnings)


def _if_missing(table: pd.DataFrame, warnings: list[str]) -> Presentation:
    if len(odds := table["odds"].unique()) < 2:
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
    infections, undiagnosed = (
        " to ".join(rounded(round(end)) for end in (latest[name].min(), latest[name].max()))
        for name in ("infections", "undiagnosed")
    )
    return (
        f"the estimates for {latest['year'].max()} range from {infections} infections and from "
        f"{undiagnosed} undiagnosed people"
    )
