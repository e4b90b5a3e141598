"""The charts of the age-structured model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxhiv.analyses.common import Presentation
from jaxhiv.report.charts import Chart, Layer

Tables = Mapping[str, pd.DataFrame]

_COURSES = {
    "incidence_15_49": ("incidence", "Incidence at 15-49", "Infected in a year"),
    "infections": ("infections", "New infections", "Adults a year"),
    "living": ("living", "Adults living with HIV", "Adults"),
    "aids_deaths": ("deaths", "AIDS deaths", "Adults a year"),
    "art_coverage": ("art_coverage", "ART coverage", "Of adults with HIV"),
}
_POINTS = {"ancss": "Sentinel site", "ancrt": "Routine testing at a site", "census": "All clinics"}
_STORED = "Stored in the Spectrum file"


def of_tables(tables: Tables, year: int, level: float) -> Presentation:
    """The charts, with the tables that only they need."""
    caption = f"Bands and whiskers are {100 * level:g}% intervals." * bool(level)
    extra = {"plotted_data": _points(tables["observations"])} if "observations" in tables else {}
    charts = [_prevalence({**tables, **extra}, caption)]
    whole = "totals" if "totals" in tables else "years"
    for column, (name, title, unit) in _COURSES.items():
        layers = [_line(tables, whole, column, "This model")]
        if f"{column}_spectrum" in tables.get("spectrum", ()):
            layers.append(Layer("dashed", "spectrum", "year", f"{column}_spectrum", _STORED))
        percent = column in ("incidence_15_49", "art_coverage")
        charts.append(
            Chart(name, title, "Year", unit, (*layers,), caption=caption, percent=percent)
        )
    bars = (
        Layer("bars", "plotted_ages", "age", "population", by="side"),
        Layer("bars", "plotted_ages", "age", "living", "With HIV:", by="side"),
    )
    title = f"Adults by age and sex in {year}"
    extra["plotted_ages"] = _sides(tables["ages"])
    charts.append(
        Chart("pyramid", title, "Age", "People", bars, _panels(tables["ages"]), pyramid=True)
    )
    for column in ("infections", "aids_deaths") if "scenarios" in tables else ():
        name, title, unit = _COURSES[column]
        line = Layer("line", "scenarios", "year", column, by="scenario")
        charts.append(Chart(f"scenario_{name}", f"{title} by scenario", "Year", unit, (line,)))
    return Presentation(charts=charts, tables=extra)


def survey_limits(value: pd.Series, se: pd.Series, level: float) -> list[np.ndarray]:
    """On the probit scale, where the likelihood takes a survey to be normal."""
    probit = ndtri(value.where(se.notna(), 0.5).to_numpy())
    reach = ndtri((1 + level) / 2) * se.to_numpy() * np.sqrt(2 * np.pi) * np.exp(probit**2 / 2)
    return [ndtr(probit - reach), ndtr(probit + reach)]


def _prevalence(tables: Tables, caption: str) -> Chart:
    layers = [_line(tables, "years", "prevalence_15_49", "Adults of 15-49")]
    if "plotted_data" in tables:
        data = tables["plotted_data"]
        layers.append(Layer("dashed", "years", "year", "antenatal_prevalence", "Pregnant women"))
        layers += [
            Layer("points", "plotted_data", "year", kind, label)
            for kind, label in _POINTS.items()
            if data[kind].notna().any()
        ]
        if data["survey"].notna().any():
            limits = ("survey_lower", "survey_upper")
            layers.append(Layer("points", "plotted_data", "year", "survey", "Survey", *limits))
        caption += " Sites may differ from all pregnant women by a bias, which is estimated."
    panels = _panels(tables["years"])
    return Chart(
        "prevalence", "HIV prevalence", "Year", "Prevalence", (*layers,), panels,
        caption=caption, percent=True,
    )  # fmt: skip


def _points(observations: pd.DataFrame) -> pd.DataFrame:
    """A column for each kind of observation that compares with a line of the chart."""
    rows = observations[(observations["age_from"] == 15) & (observations["age_to"] == 49)]
    survey = (rows["type"] == "survey") & (rows["sex"] == "both")
    columns = {kind: rows["observed"].where(rows["type"] == kind) for kind in _POINTS}
    columns |= {
        f"survey{end}": rows[f"observed{end}"].where(survey) for end in ("", "_lower", "_upper")
    }
    return rows.filter(["region", "year"]).assign(**columns)


def _sides(ages: pd.DataFrame) -> pd.DataFrame:
    """Men to the left, and the oldest at the top."""
    rows = ages.sort_values("age", ascending=False, kind="stable")
    sign = np.where(rows["sex"] == "male", -1, 1)
    signed = {name: sign * rows[name] for name in ("population", "living")}
    return rows.filter(["region", "age"]).assign(side=np.where(sign < 0, "men", "women"), **signed)


def _line(tables: Tables, table: str, column: str, label: str) -> Layer:
    ends = [f"{column}_{end}" for end in ("lower", "upper") if f"{column}_{end}" in tables[table]]
    return Layer("line", table, "year", column, label, *ends)


def _panels(table: pd.DataFrame) -> str | None:
    return "region" if "region" in table else None
