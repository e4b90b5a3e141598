"""The charts of the age-structured model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Presentation
from jaxhiv.report.charts import Against, Chart

# The name, title and axis label of the chart for each yearly column.
_COURSES = {
    "incidence_15_49": ("incidence", "Incidence at 15-49", "Infected in a year"),
    "infections": ("infections", "New infections", "Adults a year"),
    "living": ("living", "Adults living with HIV", "Adults"),
    "aids_deaths": ("deaths", "AIDS deaths", "Adults a year"),
    "art_coverage": ("art_coverage", "ART coverage", "Of adults with HIV"),
}
# The legend's label for each type of observation.
_POINTS = {
    "survey": "Survey",
    "ancss": "Sentinel site",
    "ancrt": "Routine testing at a site",
    "census": "All clinics",
}


def of_tables(tables: Mapping[str, pd.DataFrame], year: int, has_limits: bool) -> Presentation:
    """The charts, with the tables that only they need."""
    caption = "Bands and whiskers are {level} intervals." if has_limits else ""
    has_observations = "observations" in tables
    chart_tables = {"plotted_ages": _sides(tables["ages"])}
    if has_observations:
        chart_tables["plotted_data"] = _points(tables["observations"])
    charts = [
        _prevalence_chart(has_observations, caption),
        *_yearly_charts("totals" if "totals" in tables else "years", caption),
        _pyramid(year),
        *_scenario_charts(),
    ]
    return Presentation(charts=charts, tables=chart_tables)


def _prevalence_chart(has_observations: bool, caption: str) -> Chart:
    years = Against("years")
    layers = [years.line("prevalence_15_49", "Adults of 15-49")]
    if has_observations:
        layers.append(years.dashed("antenatal_prevalence", "Pregnant women"))
        layers += [Against("plotted_data").points(kind, label) for kind, label in _POINTS.items()]
        caption += " Sites may differ from all pregnant women by a bias, which is estimated."
    return Chart(
        "prevalence",
        "HIV prevalence",
        "Year",
        "Prevalence",
        layers,
        panels="region",
        caption=caption,
        percent=True,
    )


def _yearly_charts(table: str, caption: str) -> list[Chart]:
    charts = []
    for column, (name, title, unit) in _COURSES.items():
        layers = [
            Against(table).line(column, "This model"),
            Against("spectrum").dashed(f"{column}_spectrum", "Stored in the Spectrum file"),
        ]
        percent = column in ("incidence_15_49", "art_coverage")
        charts.append(Chart(name, title, "Year", unit, layers, caption=caption, percent=percent))
    return charts


def _pyramid(year: int) -> Chart:
    ages = Against("plotted_ages", "age")
    layers = [ages.bars("population", by="side"), ages.bars("living", "With HIV:", by="side")]
    title = f"Adults by age and sex in {year}"
    return Chart("pyramid", title, "Age", "People", layers, panels="region", pyramid=True)


def _scenario_charts() -> list[Chart]:
    charts = []
    for column in ("infections", "aids_deaths"):
        name, title, unit = _COURSES[column]
        layers = [Against("scenarios").line(column, by="scenario").bare()]
        charts.append(Chart(f"scenario_{name}", f"{title} by scenario", "Year", unit, layers))
    return charts


def _points(observations: pd.DataFrame) -> pd.DataFrame:
    """A column for each kind of observation that compares with a line of the chart."""
    rows = observations[(observations["age_from"] == 15) & (observations["age_to"] == 49)]
    rows = rows[(rows["type"] != "survey") | (rows["sex"] == "both")]
    columns = {}
    for kind in _POINTS:
        is_kind = rows["type"] == kind
        if not is_kind.any():
            continue
        columns[kind] = rows["observed"].where(is_kind)
        if kind == "survey":
            columns["survey_lower"] = rows["observed_lower"].where(is_kind)
            columns["survey_upper"] = rows["observed_upper"].where(is_kind)
    return rows.filter(["region", "year"]).assign(**columns)


def _sides(ages: pd.DataFrame) -> pd.DataFrame:
    """Men to the left, and the oldest at the top."""
    rows = ages.sort_values("age", ascending=False, kind="stable")
    sign = np.where(rows["sex"] == "male", -1, 1)
    signed = {name: sign * rows[name] for name in ("population", "living")}
    return rows.filter(["region", "age"]).assign(side=np.where(sign < 0, "men", "women"), **signed)
