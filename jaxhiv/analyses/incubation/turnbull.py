"""Turnbull's estimate of a table's rows, with its summaries and their bootstrap limits.

This is the nonparametric maximum-likelihood estimate for interval-censored and truncated times
(Turnbull, 1976). It puts probability masses on disjoint intervals, and the data do not say where
within its interval a mass lies. `models.incubation.turnbull` finds the masses.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxhiv import progress
from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.errors import shortlist
from jaxhiv.inference.impossible import withhold_impossible
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.wald import wald_interval
from jaxhiv.io.incubation.waiting_times import WaitingTimes
from jaxhiv.io.tables.cells import Values
from jaxhiv.models.base import Order
from jaxhiv.models.incubation.turnbull import Turnbull, turnbull
from jaxhiv.parameters import NON_NEGATIVE, PROBABILITY
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import number, rounded
from jaxhiv.result import Estimate

SHARE = "Share who have had the onset"
_MOST_ROWS_TO_OVERLAY = 1000


def present_turnbull(
    rows: WaitingTimes, options: Uncertainty, quantiles: tuple, progressed_by: tuple
) -> Presentation:
    """The masses, the curve, and the summaries that they allow."""
    with progress.task("Fitting"):
        estimate = _estimate(rows, rows.count)
    warnings = list(_limitations(rows, estimate))
    if not estimate.converged:
        reason = (
            "Turnbull's estimate has no single optimum that could be found, as when the "
            "truncation windows overlap too little to link early and late times. Leave out the "
            "most extreme rows, or choose a family."
        )
        return Presentation(reason=reason, warnings=warnings)

    summaries = _summaries(estimate, rows, options, quantiles, progressed_by)
    warnings += summaries.intervals.warnings
    names = summaries.single_numbers()
    estimates = summaries.estimates(names)
    if estimate.upper[-1] == np.inf:
        estimates["mean"] = Estimate(np.nan)
    elif unbounded := [name for name in names if estimates[name].upper == np.inf]:
        warnings.append(
            f"There is no upper limit for {shortlist(unbounded)}: in many replicates the longest "
            "time is censored."
        )
    times, _ = estimate.corners()
    curve = {"time": times} | summaries.columns("cdf", "cdf")
    masses = {"lower": estimate.lower, "upper": estimate.upper, "mass": estimate.mass}
    is_reached = np.isfinite(estimates["median"].value)
    median = summaries.in_words("median", rows.unit) if is_reached else "not reached"
    return Presentation(
        log_likelihood=float(estimate.log_likelihood),
        findings=[
            f"Among {number(rows.count.sum())} people, the median time to onset is {median}.",
            f"The estimate has {len(estimate.mass):,} masses. Summaries take each as spread evenly "
            "over its interval."
            + (" --uncertainty bootstrap gives them limits." if options.method == "none" else ""),
        ],
        estimates=estimates | {"naive_mean": naive_mean(rows, options)},
        tables={"masses": pd.DataFrame(masses), "fitted": pd.DataFrame(curve)},
        featured={"masses": "Masses"},
        charts=[_chart(rows.unit, options.method)],
        warnings=warnings,
        details={"unit": rows.unit, "optimality_violation": max(estimate.violation, 0.0)},
    )


def _summaries(
    estimate: Turnbull,
    rows: WaitingTimes,
    options: Uncertainty,
    quantiles: tuple,
    progressed_by: tuple,
) -> Estimation:
    """The single numbers and the curve `cdf`, with any limits."""
    times, shares = estimate.corners()
    ranges = dict.fromkeys(
        ["mean", "median", *(f"quantile_{p:.10g}" for p in quantiles)], NON_NEGATIVE
    )
    ranges |= {f"progressed_by_{time:.10g}": PROBABILITY for time in progressed_by}

    def quantities(fitted: Turnbull) -> Values:
        """The single numbers in the order of `ranges`, and then the CDF at the corners' times."""
        summaries = [fitted.mean(), *fitted.quantile(np.append(0.5, quantiles))]
        return np.append(summaries, fitted.cdf(np.append(progressed_by, times)))

    values = Interval.bare(quantities(estimate))
    warnings = []
    if options.method == "bootstrap":
        values, failed = _bootstrap(rows, values.value, quantities, options)
        warnings = options.replicate_warnings(failed)

    def elements(index: int | np.ndarray) -> Interval:
        return Interval(*(part[index] for part in values))

    by_name = {name: elements(index) for index, name in enumerate(ranges)}
    # Both corners of a jump share a time, and the first takes the limits from before it.
    starts_jump = np.append(np.diff(times) == 0, False)
    corners = len(ranges) + np.arange(len(times)) - starts_jump
    by_name["cdf"] = elements(corners)._replace(value=shares)
    checked = withhold_impossible(
        Intervals(by_name, warnings), ranges | {"cdf": PROBABILITY}, Order(rising=("cdf",))
    )
    return Estimation(None, checked, options)  # type: ignore[arg-type]


def overlay(rows: WaitingTimes) -> dict[str, pd.DataFrame]:
    """Turnbull's curve as a table, if it can be compared with a fitted family's curve."""
    truncated = np.isfinite([rows.truncated_below, rows.truncated_above]).all(axis=1).any()
    if truncated or rows.window.any() or rows.covariates or len(rows.count) > _MOST_ROWS_TO_OVERLAY:
        return {}
    estimate = _estimate(rows, rows.count)
    curve = pd.DataFrame(np.transpose(estimate.corners()), columns=["time", "cdf"])
    return {"turnbull": curve} if estimate.converged else {}


def naive_mean(rows: WaitingTimes, options: Uncertainty) -> Estimate:
    """The plain average of the onsets that were seen, with its normal limits."""
    has_onset = np.isfinite(rows.upper)
    if not has_onset.any():
        return Estimate(np.nan)
    times, count = rows.midpoints()[has_onset], rows.count[has_onset]
    mean = np.average(times, weights=count)
    if options.method == "none" or count.sum() <= 1:
        return Estimate(float(mean))
    standard_error = np.sqrt(np.average((times - mean) ** 2, weights=count) / (count.sum() - 1))
    return Estimate.of(wald_interval(mean, standard_error, ndtri(options.tails[1]), NON_NEGATIVE))


def _estimate(rows: WaitingTimes, count: Values) -> Turnbull:
    """The estimate with these counts of the rows. Each exposure is put at its window's middle."""
    ends = np.array([rows.lower, rows.upper, rows.truncated_below, rows.truncated_above])
    if rows.window.any():
        # Rounding keeps ends equal that differ only by the error of the subtraction.
        ends = np.round(ends - rows.middle_exposures(), 10)
    lower, upper, below, above = ends.clip(0)[:, count > 0]
    return turnbull(lower, upper, below, above, count[count > 0])


def _bootstrap(
    rows: WaitingTimes,
    value: Values,
    quantities: Callable[[Turnbull], Values],
    options: Uncertainty,
) -> tuple[Interval, int]:
    """Percentile limits from resampled people (Efron, 1979), and the number of failed replicates.

    A mass with no upper end could lie anywhere later. So each replicate gives a least and a
    greatest value of every quantity: lower limits come from the least, upper from the greatest.
    """
    rng = np.random.default_rng(options.seed)
    people = rows.count.sum()
    draws = []
    with progress.task("Bootstrapping", options.draws) as advance:
        for _ in range(options.draws):
            resampled = rng.multinomial(max(round(people), 1), rows.count / people)
            replicate = _estimate(rows, resampled.astype(float))
            if replicate.converged:
                extremes = [quantities(extreme) for extreme in replicate.extremes()]
                draws.append(np.sort(extremes, axis=0))
            advance(1)
    bounds = np.reshape(draws, (-1, 2, len(value)))
    least = Interval.of_draws(value, bounds[:, 0], options)
    most = Interval.of_draws(value, bounds[:, 1], options)
    # A standard error is defined only where the place of that mass does not matter.
    se = np.where(least.se == most.se, least.se, np.nan)
    return Interval(value, se, least.lower, most.upper), options.draws - len(draws)


def _limitations(rows: WaitingTimes, estimate: Turnbull) -> Iterator[str]:
    middle, unit = rows.middle_exposures(), rows.unit
    if rows.window.any():
        yield (
            "Turnbull's estimator needs known exposures, so each was put at the middle of its "
            "window. That is an approximation, which the parametric families do not make."
        )
    if (latest := (rows.truncated_above - middle).max()) < np.inf:
        yield (
            f"No time above {rounded(latest)} {unit} could be seen. Every figure holds only among "
            "people whose onset comes by then, and understates the time for all."
        )
    if (earliest := (rows.truncated_below - middle).min()) > 0:
        yield (
            f"No time below {rounded(earliest)} {unit} could be seen. Every figure holds only "
            "among people with no onset by then."
        )
    for start, end in estimate.gaps[:3]:
        yield (
            f"Nobody was at risk between {rounded(start)} and {rounded(end)} {unit}, so the "
            "distribution is not identified. As in Kaplan and Meier's estimate, no onset was put "
            "there; if there are some, the estimates are biased."
        )
    if estimate.converged and estimate.upper[-1] == np.inf:
        yield (
            f"A share {rounded(estimate.mass[-1])} has had no onset by "
            f"{rounded(estimate.lower[-1])} {unit}. That mass has no upper end, so the mean is "
            "undefined, as is any quantile or limit that falls in it."
        )


def _chart(unit: str, method: str) -> Chart:
    caption = "Where the line slopes, the data do not say when within that stretch the onsets came."
    if method == "bootstrap":
        caption += " The band holds bootstrap intervals, time by time."
    title = "Time to onset, with no family assumed"
    since = f"{unit.capitalize()} since exposure"
    layer = Against("fitted", "time").line("cdf")
    return Chart("fitted", title, since, SHARE, (layer,), caption=caption, percent=True)
