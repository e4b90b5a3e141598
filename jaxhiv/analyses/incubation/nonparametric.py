"""The result of Turnbull's estimator."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv import progress
from jaxhiv.analyses.incubation import charts
from jaxhiv.analyses.incubation.estimating import Wanted, naive_mean
from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.io.tables.cells import Values
from jaxhiv.io.waiting_times import WaitingTimes
from jaxhiv.models.incubation.turnbull import Turnbull, turnbull
from jaxhiv.report.wording import number, rounded, with_limits
from jaxhiv.result import Estimate, Result

Times = Float[np.ndarray, " time"]

_MOST_ROWS_TO_OVERLAY = 1000


def turnbull_result(
    rows: WaitingTimes, wanted: Wanted, options: Uncertainty, unit: str, **common: Any
) -> Result:
    """The masses, the curve, and the summaries that they allow."""
    with progress.task("Fitting"):
        found = _estimate(rows, rows.count)
    warnings = [*common.pop("warnings"), *_limitations(rows, unit)]
    common |= {"title": "Time to onset: Turnbull's estimate"}
    if not found.converged:
        reason = (
            "Turnbull's estimate has no single optimum that could be found, as when the "
            "truncation windows overlap too little to link early and late times. Leave out the "
            "most extreme rows, or choose a family."
        )
        return Result(converged=False, reason=reason, warnings=warnings, **common)

    curve = _corners(found)
    names = ["mean", "median", *(f"quantile_{p:.10g}" for p in wanted.quantiles)]
    names += [f"progressed_by_{time:.10g}" for time in wanted.progressed_by]
    times = curve["time"].to_numpy()

    def quantities(one: Turnbull) -> Values:
        shares = _cdf(one, np.append(wanted.progressed_by, times))
        mean = one.mass @ (one.lower + one.upper) / 2
        return np.concatenate([[mean], _quantiles(one, [0.5, *wanted.quantiles]), shares])

    values = Interval.bare(quantities(found))
    if options.method == "bootstrap":
        replicates = [one for one in _replicates(rows, options) if one.converged]
        values = _limits(values.value, replicates, quantities, options)
        warnings += options.replicate_warnings(options.draws - len(replicates))
    if found.upper[-1] == np.inf:
        for part in values:
            part[0] = np.nan
    warnings += [
        f"Nobody was at risk between {rounded(start)} and {rounded(end)} {unit}, so the "
        "distribution is not identified. As in Kaplan and Meier's estimate, no onset was put "
        "there; if there are some, the times are overstated."
        for start, end in found.gaps[:3]
    ]
    # Both corners of a jump share a time, and the first takes the limits from before it.
    place = len(names) + np.arange(len(times)) - np.append(np.diff(times) == 0, False)
    curve["lower"], curve["upper"] = values.lower[place], values.upper[place]
    estimates = {name: Estimate.of(values, index) for index, name in enumerate(names)}
    if found.upper[-1] == np.inf:
        warnings.append(
            f"A share {rounded(found.mass[-1])} has had no onset by {rounded(found.lower[-1])} "
            f"{unit}. That mass has no upper end, so the mean is undefined, as is any quantile or "
            "limit that falls in it."
        )
    elif unbounded := [name for name in names if estimates[name].upper == np.inf]:
        warnings.append(
            f"There is no upper limit for {shortlist(unbounded)}: in many replicates the longest "
            "time is censored."
        )
    value, _, lower, upper = estimates["median"]
    median = with_limits(value, lower, upper, options.level, unit)
    return Result(
        log_likelihood=float(found.log_likelihood),
        findings=[
            f"Among {number(rows.count.sum())} people, the median time to onset is "
            f"{median if np.isfinite(value) else 'not reached'}.",
            f"The estimate has {len(found.mass):,} masses. Summaries take each as spread evenly "
            "over its interval."
            + (" --uncertainty bootstrap gives them limits." if options.method == "none" else ""),
        ],
        estimates=estimates | {"naive_mean": naive_mean(rows, options)},
        tables={
            "masses": pd.DataFrame(
                {"lower": found.lower, "upper": found.upper, "mass": found.mass}
            ),
            "fitted": curve,
        },
        featured={"masses": "Masses"},
        charts=[charts.nonparametric(unit, options.method)],
        warnings=warnings,
        details={"unit": unit, "optimality_violation": max(found.violation, 0.0)},
        **common,
    )


def overlay(rows: WaitingTimes) -> dict[str, pd.DataFrame]:
    """Turnbull's curve as a table, where it estimates just what a family's curve does."""
    truncated = np.isfinite([rows.truncated_below, rows.truncated_above]).all(axis=1).any()
    if truncated or rows.window.any() or rows.covariates or len(rows.count) > _MOST_ROWS_TO_OVERLAY:
        return {}
    found = _estimate(rows, rows.count)
    return {"turnbull": _corners(found)} if found.converged else {}


def _estimate(rows: WaitingTimes, count: Values) -> Turnbull:
    ends = np.array([rows.lower, rows.upper, rows.truncated_below, rows.truncated_above])
    ends = np.round(ends - rows.middle_exposures(), 10) if rows.window.any() else ends
    lower, upper, below, above = ends.clip(0)[:, count > 0]
    return turnbull(lower, upper, below, above, count[count > 0])


def _replicates(rows: WaitingTimes, options: Uncertainty) -> Iterator[Turnbull]:
    rng, people = np.random.default_rng(options.seed), rows.count.sum()
    with progress.task("Bootstrapping", options.draws) as advance:
        for _ in range(options.draws):
            count = rng.multinomial(max(round(people), 1), rows.count / people)
            yield _estimate(rows, count.astype(float))
            advance(1)


def _limits(
    value: Values,
    replicates: list[Turnbull],
    quantities: Callable[[Turnbull], Values],
    options: Uncertainty,
) -> Interval:
    """Percentile limits, each taking the worst case for a mass with no upper end."""

    def extremes(one: Turnbull) -> Values:
        if one.upper[-1] < np.inf:
            return np.tile(quantities(one), (2, 1))
        earliest = one._replace(
            upper=np.append(one.upper[:-1], np.nextafter(one.lower[-1], np.inf))
        )
        never = one._replace(lower=np.append(one.lower[:-1], np.finfo(float).max))
        return np.sort([quantities(earliest), quantities(never)], axis=0)

    least, most = np.reshape([extremes(one) for one in replicates], (-1, 2, len(value))).swapaxes(
        0, 1
    )
    below, above = (Interval.of_draws(value, draws, options) for draws in (least, most))
    return Interval(
        value, np.where(below.se == above.se, below.se, np.nan), below.lower, above.upper
    )


def _corners(found: Turnbull) -> pd.DataFrame:
    reached = np.cumsum(found.mass)
    times = np.append(0, np.column_stack([found.lower, found.upper]))
    shares = np.append(0, np.column_stack([np.append(0, reached[:-1]), reached])).clip(0, 1)
    frame = pd.DataFrame({"time": times, "cdf": shares})[np.isfinite(times)]
    return frame.drop_duplicates().reset_index(drop=True)


def _cdf(found: Turnbull, times: Times) -> Times:
    """NaN inside a mass that has no upper end."""
    passed = np.searchsorted(found.upper, times * (1 + 1e-12), side="right")
    lower, upper, mass = (np.append(part, np.inf)[passed] for part in found[:3])
    with np.errstate(invalid="ignore", divide="ignore"):
        part = np.where(upper < np.inf, mass * (times - lower) / (upper - lower), np.nan)
    return np.append(0, np.cumsum(found.mass))[passed] + np.where(times > lower, part, 0)


def _quantiles(found: Turnbull, shares: list[float]) -> Times:
    reached = np.cumsum(found.mass)
    place = np.searchsorted(reached, np.array(shares) - 1e-7).clip(max=len(reached) - 1)
    within = (1 - (reached[place] - shares) / found.mass[place]).clip(1e-300, 1)
    return found.lower[place] + within * (found.upper - found.lower)[place]


def _limitations(rows: WaitingTimes, unit: str) -> Iterator[str]:
    middle = rows.middle_exposures()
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
