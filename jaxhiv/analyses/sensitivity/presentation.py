"""The words, tables and charts of a sensitivity analysis."""

import pandas as pd

from jaxhiv.analyses.common import Presentation
from jaxhiv.errors import shortlist
from jaxhiv.report.charts import Chart, Layer

_OUTPUTS_SHOWN = 6
_PARAMETERS_DRAWN = 10
_PARAMETERS_PRINTED = 5
# Half-widths of an index's interval beyond which the ranking of parameters means little.
_WIDE = 0.1


def present(indices: pd.DataFrame, evaluations: int, level: float) -> Presentation:
    """`indices` has every measure, with a row for each output and parameter."""
    tables = _tables(indices)
    return Presentation(
        findings=_findings(indices, evaluations, level),
        tables=tables,
        charts=_charts(tables, level),
        featured={"overview": "The parameters that matter most"},
        warnings=_warnings(indices),
    )


def _tables(indices: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """All the measures, those of the leading parameters, and an overview of these."""
    ranked = [
        rows.sort_values("total", ascending=False, kind="stable")
        for _, rows in indices.groupby("output", sort=False)
    ]
    shown = [rows for rows in ranked if rows["total"].notna().any()] or ranked
    if len(shown) > _OUTPUTS_SHOWN:
        # Evenly spaced, so that a trajectory is shown from end to end.
        last = _OUTPUTS_SHOWN - 1
        shown = [shown[step * (len(shown) - 1) // last] for step in range(_OUTPUTS_SHOWN)]
    leading = pd.concat([rows.head(_PARAMETERS_DRAWN) for rows in shown], ignore_index=True)
    overview = leading.groupby("output", sort=False).head(_PARAMETERS_PRINTED)
    overview = overview[["output", "parameter", "first_order", "total", "prcc", "elasticity"]]
    overview = overview.round({"first_order": 3, "total": 3, "prcc": 3}).reset_index(drop=True)
    return {"indices": indices, "leading": leading, "overview": overview}


def _findings(indices: pd.DataFrame, evaluations: int, level: float) -> list[str]:
    """What drives the first output that varies, and how to read the measures."""
    sentences = []
    varying = indices.dropna(subset="total")
    if len(varying):
        rows = varying[varying["output"] == varying["output"].iloc[0]]
        top = rows.loc[rows["total"].idxmax()]
        sentences.append(
            f"{top['output']} depends most on {top['parameter']}, which explains "
            f"{top['first_order']:.0%} of its variance alone and {top['total']:.0%} with its "
            f"interactions ({100 * level:g}% interval {top['total_lower']:.0%} to "
            f"{top['total_upper']:.0%})."
        )
    sentences.append(
        f"From {evaluations:,} runs. first_order and total are shares of the variance under the "
        "given distributions, and prcc is the partial rank correlation. An elasticity is the "
        "percent change in the output for 1% more of the parameter, at the parameters' medians."
    )
    return sentences


def _warnings(indices: pd.DataFrame) -> list[str]:
    """Why any number is undefined, and which outputs need more draws."""
    widths = pd.concat(
        [indices[f"{key}_upper"] - indices[f"{key}_lower"] for key in ("first_order", "total")],
        axis=1,
    )
    problems = {
        "Nothing that is varied changes {}, so the indices and correlations are undefined.": (
            indices["total"].isna()
        ),
        "The indices of {} are imprecise. Raise --draws; if the output spans orders of magnitude, "
        "consider its logarithm.": widths.max(axis=1) > 2 * _WIDE,
        "Elasticities of {} are undefined: at the medians the output is 0, or has no finite "
        "derivative.": indices["elasticity"].isna(),
    }
    return [
        text.format(shortlist(indices["output"][rows].unique()))
        for text, rows in problems.items()
        if rows.any()
    ]


def _charts(tables: dict[str, pd.DataFrame], level: float) -> list[Chart]:
    """Bars for each measure, with a panel for each output."""

    def bars(key: str, label: str = "") -> Layer:
        limits = (None, None) if key == "elasticity" else (f"{key}_lower", f"{key}_upper")
        return Layer("bars", "leading", "parameter", key, label, *limits)

    order = "Parameters are ordered by total index."
    if len(tables["leading"]) < len(tables["indices"]):
        order += " The table indices has every output and parameter."
    whiskers = f"Whiskers are {100 * level:g}% intervals. {order}"
    both = (bars("first_order", "Alone (first order)"), bars("total", "With interactions (total)"))
    return [
        Chart(name, title, "", axis, layers, panels="output", caption=caption)
        for name, title, axis, layers, caption in (
            ("indices", "Sobol indices", "Share of variance", both, whiskers),
            ("correlations", "Partial rank correlations", "Correlation", (bars("prcc"),), whiskers),
            ("elasticities", "Elasticities", "% for 1% more", (bars("elasticity"),), order),
        )
    ]
