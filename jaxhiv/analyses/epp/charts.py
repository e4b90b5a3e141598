"""The charts of the age-structured model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Presentation
from jaxhiv.report.charts import Against, Chart

_COURSES = {
    "incidence_15_49": ("incidence", "Incidence at 15-49", "Infected in a year"),
    "infections": ("infections", "New infections", "Adults a year"),
    "living": ("living", "Adults living with HIV", "Adults"),
    "aids_deaths": ("deaths", "AIDS deaths", "Adults a year"),
    "art_coverage": ("art_coverage", "ART coverage", "Of adults with HIV"),
}
_POINTS = {
    "survey": "Survey",
    "ancss": "Sentinel site",
    "ancrt": "Routine testing at a site",
    "census": "All clinics",
}


def of_tables(tables: Mapping[str, pd.DataFrame], year: int, has_limits: bool) -> Presentation:
    """The charts, with the tables that only they need."""
    caption = "Bands and whiskers are {level} intervals." * has_limits
    extra = {"plotted_ages": _sides(tables["ages"])}
    years, bias = Against("years"), ""
    layers = [years.line("prevalence_15_49", "Adults of 15-49")]
    if "observations" in tables:
        extra["plotted_data"] = _points(tables["observations"])
        layers.append(years.dashed("antenatal_prevalence", "Pregnant women"))
        layers += [Against("plotted_data").points(*kind) for kind in _POINTS.items()]
        bias = " Sites may differ from all pregnant women by a bias, which is estimated."
    words = ("prevalence", "HIV prevalence", "Year", "Prevalence")
    charts = [Chart(*words, layers, "region", caption=caption + bias, percent=True)]

    whole, stored = Against("totals") if "totals" in tables else years, Against("spectrum")
    for column, (name, title, unit) in _COURSES.items():
        layers = [
            whole.line(column, "This model"),
            stored.dashed(f"{column}_spectrum", "Stored in the Spectrum file"),
        ]
        percent = column in ("incidence_15_49", "art_coverage")
        charts.append(Chart(name, title, "Year", unit, layers, caption=caption, percent=percent))

    ages, title = Against("plotted_ages", "age"), f"Adults by age and sex in {year}"
    layers = [ages.bars("population", by="side"), ages.bars("living", "With HIV:", by="side")]
    charts.append(Chart("pyramid", title, "Age", "People", layers, "region", pyramid=True))
    for column in ("infections", "aids_deaths"):
        name, title, unit = _COURSES[column]
        layers = [Against("scenarios").line(column, by="scenario").bare()]
        charts.append(Chart(f"scenario_{name}", f"{title} by scenario", "Year", unit, layers))
    return Presentation(charts=charts, tables=extra)


def _points(observations: pd.DataFrame) -> pd.DataFrame:
    """A column for each kind of observation that compares with a line of the chart."""
    rows = observations[(observations["age_from"] == 15) & (observations["age_to"] == 49)]
    rows = rows[(rows["type"] != "survey") | (rows["sex"] == "both")]
    columns = {
        f"{kind}{end}": rows[f"observed{end}"].where(rows["type"] == kind)
        for kind in filter(set(rows["type"]).__contains__, _POINTS)
        for end in (("", "_lower", "_upper") if kind == "survey" else ("",))
    }
    return rows.filter(["region", "year"]).assign(**columns)


def _sides(ages: pd.DataFrame) -> pd.DataFrame:
    """Men to the left, and the oldest at the top."""
    rows = ages.sort_values("age", ascending=False, kind="stable")
    sign = np.where(rows["sex"] == "male", -1, 1)
    signed = {name: sign * rows[name] for name in ("population", "living")}
    return rows.filter(["region", "age"]).assign(side=np.where(sign < 0, "men", "women"), **signed)
