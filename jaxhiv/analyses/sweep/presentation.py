"""What a sweep reports: the spread of each output over the draws."""

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Presentation
from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Uncertainty
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import rounded
from jaxhiv.result import Estimate
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.spread import MOST_HELD, OutputSummary, spreads
from jaxhiv.sweeps.store import Store

_BINS = 40
_TOLERABLE_ERROR = 1e-3
_MOST_HISTOGRAMS = 12
_COLUMNS = ("output", "mean", "sd", "minimum", "lower", "median", "upper", "maximum")
FAILURE = "their parameters are out of range or their outputs are not finite"


def present(job: Job, store: Store, options: Uncertainty, resumed: int) -> Presentation:
    """The summary of a complete store."""
    count, (_, distributions, outputs, singles, _) = job.design.count, job.setup
    rows, histograms, usable = [], [], 0
    for label, own in zip(outputs, spreads(store, outputs, count), strict=False):
        limits = own.quantiles([options.tails[0], 0.5, options.tails[1]])
        rows.append((label, own.mean, own.sd, own.minimum, *limits, own.maximum))
        usable = own.count
        if label in singles[:_MOST_HISTOGRAMS]:
            histograms.append(_histogram(label, own))
    details = {"failed_draws": count - usable, "resumed_draws": resumed}
    if not usable:
        reason = f"No draw gave a result: {FAILURE}. Check the distributions."
        return Presentation(details=details, reason=reason)

    table = pd.DataFrame(rows, columns=_COLUMNS)
    alone = table["output"].isin(singles)
    estimates = {
        row.output: Estimate(row.median, row.sd, row.lower, row.upper)
        for row in table[alone].itertuples()
    }
    findings = [
        f"Over {usable:,} draws, {name} has a median of {rounded(one.value)}, and the middle "
        f"{100 * options.level:g}% run from {rounded(one.lower)} to {rounded(one.upper)}."
        for name, one in list(estimates.items())[:1]
    ]
    findings.append(
        f"The {job.design.kind} design varied {shortlist(distributions, 12)}. The summary gives "
        "the median, standard deviation and percentiles over the draws: it reflects the given "
        "distributions, not a fit to data."
    )
    findings += [f"Percentiles come from about {MOST_HELD:,} of the draws."] * (count > MOST_HELD)
    findings += [f"{resumed:,} of the draws were already in the folder."] * (resumed > 0)
    return Presentation(
        findings=findings,
        estimates=estimates,
        tables={"outputs": table},
        featured={} if estimates else {"outputs": "Outputs"},
        warnings=_warnings(job, table, usable, options),
        details=details,
    ) + _figures(histograms, _series(table[~alone]), options.level)


def precision_note(error: float) -> Presentation:
    """What single precision changed: a finding, or a warning if it is much."""
    text = f"In the first draws, float32 differs from float64 by up to {error:.1e} of an output."
    details = {"float32_error": error}
    if error <= _TOLERABLE_ERROR:
        return Presentation(findings=[text], details=details)
    return Presentation(warnings=[f"{text} Leave out --float32 if that matters."], details=details)


def _warnings(job: Job, table: pd.DataFrame, usable: int, options: Uncertainty) -> list[str]:
    count, percent = job.design.count, 100 * options.level
    varies = (table["maximum"] > table["minimum"]).groupby(table["output"].str.split("[").str[0])
    fixed = [name for name, own in varies if not own.any()]
    too_few = usable * options.tails[0] < 2 and job.design.kind != "grid"
    problems = {
        f"{count - usable:,} of {count:,} draws are left out of the summary: {FAILURE}. Their rows "
        "are kept, with finite false.": usable < count,
        f"Nothing that is varied changes {shortlist(fixed)}.": usable > 1 and fixed,
        f"{usable:,} draws are too few for {percent:g}% limits. Raise --draws.": too_few,
        "A single draw has no standard deviation.": usable == 1 and not too_few,
    }
    return [text for text, applies in problems.items() if applies]


def _figures(histograms: list[pd.DataFrame], series: pd.DataFrame, level: float) -> Presentation:
    tables, charts = {}, []
    if histograms:
        tables["histograms"] = pd.concat(histograms, ignore_index=True)
        bars = Layer("bars", "histograms", "value", "percent")
        words = ("outputs", "Outputs over the draws", "Value", "Percent of draws")
        caption = "The most extreme 0.1% of draws at each end are left out."
        charts.append(Chart(*words, (bars,), "output", caption=caption))
    if len(series):
        tables["trajectories"] = series
        line = Layer("line", "trajectories", "time", "median", "Median", "lower", "upper")
        words = ("trajectories", "Trajectories over the draws", "Time or index", "Value")
        caption = f"The band holds the middle {100 * level:g}% of the draws."
        charts.append(Chart(*words, (line,), "output", caption=caption))
    return Presentation(tables=tables, charts=charts)


def _histogram(label: str, spread: OutputSummary) -> pd.DataFrame:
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
