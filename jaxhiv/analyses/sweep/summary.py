"""What a sweep reports: the spread of each output over the draws."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Uncertainty
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import rounded
from jaxhiv.result import Estimate
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.spread import MOST_HELD, Spread, spreads
from jaxhiv.sweeps.store import Store

_BINS = 40
_MOST_HISTOGRAMS = 12
_COLUMNS = ("output", "mean", "sd", "minimum", "lower", "median", "upper", "maximum")
FAILURE = "their parameters are out of range or their outputs are not finite"


@dataclasses.dataclass
class Summary:
    """Fields of the result. There is a `reason` if no draw gave outputs."""

    details: dict[str, Any]
    reason: str | None = None
    findings: list[str] = dataclasses.field(default_factory=list)
    estimates: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    charts: list[Chart] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


def summarise(job: Job, store: Store, options: Uncertainty, resumed: int) -> Summary:
    """The summary of a complete store."""
    count, (_, laws, outputs, singles) = job.design.count, job.setup
    rows, histograms, usable = [], [], 0
    for label, found in zip(outputs, spreads(store, outputs, count), strict=False):
        limits = found.quantiles([options.tails[0], 0.5, options.tails[1]])
        rows.append((label, found.mean, found.sd, found.minimum, *limits, found.maximum))
        usable = found.count
        if label in singles[:_MOST_HISTOGRAMS]:
            histograms.append(_histogram(label, found))
    summary = Summary({"failed_draws": count - usable, "resumed_draws": resumed})
    if not usable:
        summary.reason = f"No draw gave a result: {FAILURE}. Check the distributions."
        return summary

    summary.tables["outputs"] = table = pd.DataFrame(rows, columns=_COLUMNS)
    alone = table["output"].isin(singles)
    summary.estimates = {
        row.output: Estimate(row.median, row.sd, row.lower, row.upper)
        for row in table[alone].itertuples()
    }
    _add_charts(summary, histograms, _series(table[~alone]), options.level)
    summary.findings = [
        f"Over {usable:,} draws, {name} has a median of {rounded(one.value)}, and the middle "
        f"{100 * options.level:g}% run from {rounded(one.lower)} to {rounded(one.upper)}."
        for name, one in list(summary.estimates.items())[:1]
    ]
    summary.findings.append(
        f"The {job.design.kind} design varied {shortlist(laws, 12)}. The summary gives the median, "
        "standard deviation and percentiles over the draws: it reflects the given distributions, "
        "not a fit to data."
    )
    if count > MOST_HELD:
        summary.findings.append(f"Percentiles come from about {MOST_HELD:,} of the draws.")
    if resumed:
        summary.findings.append(f"{resumed:,} of the draws were already in the folder.")
    if usable < count:
        summary.warnings.append(
            f"{count - usable:,} of {count:,} draws are left out of the summary: {FAILURE}. Their "
            "rows are kept, with finite false."
        )
    spread = (table["maximum"] > table["minimum"]).groupby(table["output"].str.split("[").str[0])
    if usable > 1 and (fixed := [name for name, varies in spread if not varies.any()]):
        summary.warnings.append(f"Nothing that is varied changes {shortlist(fixed)}.")
    if usable * options.tails[0] < 2 and job.design.kind != "grid":
        summary.warnings.append(
            f"{usable:,} draws are too few for {100 * options.level:g}% limits. Raise --draws."
        )
    elif usable == 1:
        summary.warnings.append("A single draw has no standard deviation.")
    return summary


def _add_charts(
    summary: Summary, histograms: list[pd.DataFrame], series: pd.DataFrame, level: float
) -> None:
    if histograms:
        summary.tables["histograms"] = pd.concat(histograms, ignore_index=True)
        summary.charts.append(
            Chart(
                "outputs",
                "Outputs over the draws",
                "Value",
                "Percent of draws",
                (Layer("bars", "histograms", "value", "percent"),),
                panels="output",
                caption="The most extreme 0.1% of draws at each end are left out.",
            )
        )
    if len(series):
        summary.tables["trajectories"] = series
        summary.charts.append(
            Chart(
                "trajectories",
                "Trajectories over the draws",
                "Time or index",
                "Value",
                (Layer("line", "trajectories", "time", "median", "Median", "lower", "upper"),),
                panels="output",
                caption=f"The band holds the middle {100 * level:g}% of the draws.",
            )
        )


def _histogram(label: str, spread: Spread) -> pd.DataFrame:
    low, high = spread.quantiles([0.001, 0.999])
    margin = 0.0 if high - low > 1e-12 * max(abs(low), abs(high)) else 0.01 * (abs(high) or 1)
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    below = np.searchsorted(spread.ordered, [*edges[:-1], np.nextafter(edges[-1], np.inf)])
    percent = 100 * np.diff(below) / len(spread.ordered)
    return pd.DataFrame(
        {"output": label, "value": (edges[1:] + edges[:-1]) / 2, "percent": percent}
    )


def _series(elements: pd.DataFrame) -> pd.DataFrame:
    """Array outputs whose first label is a number, with that number as the time."""
    pattern = r"^([^\[]*)\[(-?\d+(?:\.\d+)?)(?:, (.*))?\]$"
    parts = elements["output"].str.extract(pattern).fillna("")
    series = pd.DataFrame(
        {"output": (parts[0] + " " + parts[2]).str.strip(), "time": pd.to_numeric(parts[1])}
    )
    return series.join(elements[["median", "lower", "upper"]]).dropna().reset_index(drop=True)
