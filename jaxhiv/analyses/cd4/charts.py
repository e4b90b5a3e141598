"""The figures of the report."""

import dataclasses
from collections.abc import Mapping

import pandas as pd

from jaxhiv.report.charts import Chart, Layer

_WEAK = (
    "Grey years are weakly informed: they come before the data, or are too recent to show in it."
)
# The column, title, axis label and caption of each curve over the years.
_CURVES = (
    ("infections", "New HIV infections", "Infections a year", "People infected in each year."),
    (
        "undiagnosed",
        "People living with undiagnosed HIV",
        "People",
        "People who are infected and not yet diagnosed, at the end of each year.",
    ),
    (
        "living",
        "People living with HIV",
        "People",
        "All infections so far less deaths, at the end of each year. Migration is not counted.",
    ),
    (
        "share_diagnosed",
        "Share of people living with HIV who are diagnosed",
        "Diagnosed",
        "At the end of each year.",
    ),
    (
        "time_to_diagnosis",
        "Time from infection to diagnosis",
        "Years",
        "For someone infected in each year, had testing stayed as it was then.",
    ),
)


def make_charts(tables: Mapping[str, pd.DataFrame], level: float) -> list[Chart]:
    """The totals first, then each group, then the fit to the data."""
    grouped, years = "totals" in tables, tables["years"]
    bands = f" Bands are {100 * level:g}% intervals." * bool(
        years["infections_lower"].notna().any()
    )
    charts, whole = [], "totals" if grouped else "years"
    for table in ("totals", "years") if grouped else ("years",):
        for column, title, unit, caption in _CURVES:
            if tables[table][column].notna().any():
                layers = _curve_layers(table, column)
                chart = Chart(
                    column, title, "Year", unit, layers, caption=f"{caption}{bands} {_WEAK}"
                )
                chart = dataclasses.replace(chart, percent=column == "share_diagnosed")
                if grouped and table == "years":
                    names = {"name": f"{column}_by_group", "title": f"{title}, by group"}
                    chart = dataclasses.replace(chart, panels="group", **names)  # type: ignore[arg-type]
                charts.append(chart)
    if "alternatives" in tables:
        charts += [
            Chart(
                f"{column}_alternatives",
                f"{title}, under other views of progression",
                "Year",
                unit,
                (_weak(whole), Layer("line", "alternatives", "year", column, by="alternative")),
                caption="Each line is a fresh fit to the same data.",
            )
            for column, title, unit, _ in _CURVES[:2]
        ]
    stages, counts = (f"{'total_' * grouped}{name}" for name in ("undiagnosed", "diagnoses"))
    return [
        *charts,
        Chart(
            "undiagnosed_by_stage",
            "Undiagnosed people by stage",
            "Year",
            "People",
            (
                _weak(whole),
                Layer("line", stages, "year", "undiagnosed", "", "lower", "upper", by="stage"),
            ),
            caption=f"At the end of each year.{bands}",
        ),
        Chart(
            "diagnosis_rates",
            "Rate of diagnosis by CD4 stage",
            "Year",
            "Diagnoses per person-year",
            (
                _weak("years"),
                Layer("line", "diagnosis_rates", "year", "rate", "", "lower", "upper", by="stage"),
            ),
            panels="group" if grouped else None,
            caption=f"Among the undiagnosed, at the start of each year.{bands}",
        ),
        Chart(
            "diagnoses",
            "Diagnoses: the model against the data",
            "Year",
            "People a year",
            (
                Layer("shade", counts, "year", "left_out", "Not fitted"),
                Layer("line", counts, "year", "expected", "Model", "lower", "upper"),
                Layer("points", counts, "year", "observed", "Reported"),
            ),
            panels="series",
            caption=(
                "The CD4 panels cover those with a CD4 count, so the model follows the share who "
                "had one. In years with CD4 counts, all diagnoses are fitted through their stages."
                f"{bands}"
            ),
        ),
    ]


def _weak(table: str) -> Layer:
    return Layer("shade", table, "year", "weakly_informed", "Weakly informed")


def _curve_layers(table: str, column: str) -> tuple[Layer, ...]:
    is_wait = column == "time_to_diagnosis" and table == "years"
    return (
        _weak(table),
        Layer(
            "line",
            table,
            "year",
            column,
            "Mean" if is_wait else "Estimate",
            f"{column}_lower",
            f"{column}_upper",
        ),
        *(
            Layer("dashed", table, "year", f"{column}_{suffix}", label)
            for suffix, label in {
                "p25": "25% diagnosed",
                "p50": "50% diagnosed",
                "p75": "75% diagnosed",
            }.items()
            if is_wait
        ),
    )
