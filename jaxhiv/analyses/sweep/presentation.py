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
# The relative error of float32 above which it earns a warning.
_TOLERABLE_ERROR = 1e-3
_MOST_HISTOGRAMS = 12
_COLUMNS = ("output", "mean", "sd", "minimum", "lower", "median", "upper", "maximum")
FAILURE = "their parameters are out of range or their outputs are not finite"


def present(job: Job, store: Store, options: Uncertainty, resumed: int) -> Presentation:
    """The summary of a complete store."""
    count, outputs, singles = job.design.count, job.setup.outputs, job.setup.singles
    rows, histograms = [], []
    usable = 0
    for label, summary in zip(outputs, spreads(store, outputs, count), strict=False):
        quantiles = summary.quantiles([options.tails[0], 0.5, options.tails[1]])
        rows.append((label, summary.mean, summary.sd, summary.minimum, *quantiles, summary.maximum))
        usable = summary.count
        if label in singles[:_MOST_HISTOGRAMS]:
            histograms.append(_histogram(label, summary))
    details = {"failed_draws": count - usable, "resumed_draws": resumed}
    if not usable:
        reason = f"No draw gave a result: {FAILURE}. Check the distributions."
        return Presentation(details=details, reason=reason)

    table = pd.DataFrame(rows, columns=_COLUMNS)
    is_single = table["output"].isin(singles)
    estimates = {
        row.output: Estimate(row.median, row.sd, row.lower, row.upper)
        for row in table[is_single].itertuples()
    }
    return Presentation(
        findings=_findings(job, estimates, usable, resumed, options.level),
        estimates=estimates,
        tables={"outputs": table},
        featured={} if estimates else {"outputs": "Outputs"},
        warnings=_warnings(job, table, usable, options),
        details=details,
    ) + _figures(histograms, _series(table[~is_single]), options.level)


def precision_note(error: float) -> Presentation:
    """What single precision changed: a finding, or a warning if it is much."""
    text = f"In the first draws, float32 differs from float64 by up to {error:.1e} of an output."
    details = {"float32_error": error}
    if error <= _TOLERABLE_ERROR:
        return Presentation(findings=[text], details=details)
    return Presentation(warnings=[f"{text} Leave out --float32 if that matters."], details=details)


def _findings(
    job: Job, estimates: dict[str, Estimate], usable: int, resumed: int, level: float
) -> list[str]:
    findings = []
    if estimates:
        name, first = next(iter(estimates.items()))
        findings.append(
            f"Over {usable:,} draws, {name} has a median of {rounded(first.value)}, and the middle "
            f"{100 * level:g}% run from {rounded(first.lower)} to {rounded(first.upper)}."
        )
    findings.append(
        f"The {job.design.kind} design varied {shortlist(job.setup.marginals, 12)}. The summary "
        "gives the median, standard deviation and percentiles over the draws: it reflects the "
        "given distributions, not a fit to data."
    )
    if job.design.count > MOST_HELD:
        findings.append(f"Percentiles come from about {MOST_HELD:,} of the draws.")
    if resumed:
        findings.append(f"{resumed:,} of the draws were already in the folder.")
    return findings


def _warnings(job: Job, table: pd.DataFrame, usable: int, options: Uncertainty) -> list[str]:
    count = job.design.count
    warnings = []
    if usable < count:
        warnings.append(
            f"{count - usable:,} of {count:,} draws are left out of the summary: {FAILURE}. Their "
            "rows are kept, with finite false."
        )
    # An array counts as constant only if all its elements are.
    quantities = table["output"].str.split("[").str[0]
    varies = (table["maximum"] > table["minimum"]).groupby(quantities)
    constant = [name for name, elements in varies if not elements.any()]
    if usable > 1 and constant:
        warnings.append(f"Nothing that is varied changes {shortlist(constant)}.")
    draws_in_tail = usable * options.tails[0]
    if draws_in_tail < 2 and job.design.kind != "grid":
        warnings.append(
            f"{usable:,} draws are too few for {100 * options.level:g}% limits. Raise --draws."
        )
    elif usable == 1:
        warnings.append("A single draw has no standard deviation.")
    return warnings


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
    # An output that does not vary still needs bins of some width.
    varies = high - low > 1e-12 * max(abs(low), abs(high))
    margin = 0.0 if varies else 0.01 * (abs(high) or 1)
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    # The last bin includes its upper edge.
    below = np.searchsorted(spread.ordered, [*edges[:-1], np.nextafter(edges[-1], np.inf)])
    percent = 100 * np.diff(below) / len(spread.ordered)
    return pd.DataFrame(
        {"output": label, "value": (edges[1:] + edges[:-1]) / 2, "percent": percent}
    )


def _series(elements: pd.DataFrame) -> pd.DataFrame:
    """Array outputs whose first label is a number, with that number as the time."""
    # Such as "infections[1990]" or "infections[1990, men]".
    pattern = r"^(?P<name>[^\[]*)\[(?P<time>-?\d+(?:\.\d+)?)(?:, (?P<labels>.*))?\]$"
    parts = elements["output"].str.extract(pattern).fillna("")
    names = (parts["name"] + " " + parts["labels"]).str.strip()
    series = pd.DataFrame({"output": names, "time": pd.to_numeric(parts["time"])})
    return series.join(elements[["median", "lower", "upper"]]).dropna().reset_index(drop=True)
