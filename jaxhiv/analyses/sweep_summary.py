"""What a sweep reports: the spread of each output over the draws."""

from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Uncertainty
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import rounded
from jaxhiv.result import Estimate
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.store import Store

_BINS = 40
_MOST_HISTOGRAMS = 12
_STATISTICS = ("mean", "sd", "minimum", "lower", "median", "upper", "maximum")


def summarise(job: Job, store: Store, options: Uncertainty, resumed: int) -> dict[str, Any]:
    """The fields of the result. Columns are read one at a time, which bounds memory."""
    count, finite = job.design.count, store.column("finite")
    failed = int((~finite).sum())
    details = {"failed_draws": failed, "resumed_draws": resumed}
    cause = "their parameters are out of range or their outputs are not finite"
    if failed == count:
        reason = f"No draw gave a result: {cause}. Check the distributions."
        return {"converged": False, "reason": reason, "details": details}

    whole = {name for name, place in job.experiment.outputs if place is None}
    singles = [label for label in job.outputs if label.partition("[")[0] not in whole - {label}]
    rows, histograms = [], []
    for label in job.outputs:
        values = store.column(label)[finite]
        if label in singles[:_MOST_HISTOGRAMS]:
            histograms.append(_histogram(label, values))
        spread = values.std(ddof=1) if len(values) > 1 else np.nan
        shares = [0, options.tails[0], 0.5, options.tails[1], 1]
        rows.append((label, values.mean(), spread, *np.quantile(values, shares)))
    table = pd.DataFrame(rows, columns=["output", *_STATISTICS])
    estimates = {
        row.output: Estimate(row.median, row.sd, row.lower, row.upper)
        for row in table[table["output"].isin(singles)].itertuples()
    }

    tables, charts = {"outputs": table}, []
    if histograms:
        tables["histograms"] = pd.concat(histograms, ignore_index=True)
        bars = (Layer("bars", "histograms", "value", "percent"),)
        caption = "The most extreme 0.1% of draws at each end are left out."
        title, y_label = "Outputs over the draws", "Percent of draws"
        charts.append(Chart("outputs", title, "Value", y_label, bars, "output", caption=caption))
    if len(series := _series(table[~table["output"].isin(singles)])):
        tables["trajectories"] = series
        band = Layer("line", "trajectories", "time", "median", "Median", "lower", "upper")
        caption = f"The band holds the middle {options.level:.0%} of the draws."
        title = "Trajectories over the draws"
        charts.append(
            Chart("trajectories", title, "Time", "Value", (band,), "output", False, caption)
        )

    findings = [
        f"Over {count - failed:,} draws, {name} has a median of {rounded(found.value)}, and the "
        f"middle {100 * options.level:g}% run from {rounded(found.lower)} to {rounded(found.upper)}."
        for name, found in list(estimates.items())[:1]
    ]
    findings.append(
        f"The {job.design.kind} design varied {shortlist(job.design.laws, 12)}. Each estimate is "
        "the median over the draws, with their standard deviation and percentiles: it reflects "
        "the given distributions, not a fit to data."
    )
    if resumed:
        findings.append(f"{resumed:,} of the draws were already in the folder.")
    warning = (
        f"{failed:,} of {count:,} draws are left out of the summary: {cause}. Their rows are kept, "
        "with finite false."
    )
    return {
        "findings": findings,
        "estimates": estimates,
        "tables": tables,
        "charts": charts,
        "warnings": [warning] if failed else [],
        "details": details,
    }


def _histogram(label: str, values: np.ndarray) -> pd.DataFrame:
    low, high = np.quantile(values, [0.001, 0.999])
    margin = max(0.0, 1e-6 * max(abs(low), abs(high), 1e-6) - (high - low))
    counts, edges = np.histogram(values, _BINS, (low - margin, high + margin))
    middles = (edges[1:] + edges[:-1]) / 2
    return pd.DataFrame({"output": label, "value": middles, "percent": 100 * counts / len(values)})


def _series(elements: pd.DataFrame) -> pd.DataFrame:
    """Array outputs whose first label is a number, with that number as the time."""
    parts = elements["output"].str.extract(r"^([^\[]*)\[(-?[\d.]+)(?:, (.*))?\]$").fillna("")
    series = pd.DataFrame(
        {"output": (parts[0] + " " + parts[2]).str.strip(), "time": pd.to_numeric(parts[1])}
    )
    return series.join(elements[["median", "lower", "upper"]]).dropna().reset_index(drop=True)
