"""Intervals for the chosen family, and the duration that it hands on."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxhiv.analyses.incubation.candidates import Candidate, Problem
from jaxhiv.analyses.incubation.shift import widened
from jaxhiv.durations import Duration
from jaxhiv.inference.duration_draws import duration_draws, reported_model
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.durations import describe_duration
from jaxhiv.io.waiting_times import WaitingTimes
from jaxhiv.models.incubation import Incubation
from jaxhiv.result import Estimate

# With more rows than this, the curve's Wald band is as good as its profile, and far cheaper.
_MOST_ROWS_FOR_PROFILED_CURVE = 1000


class Wanted(NamedTuple):
    """The quantiles, and the times for the share progressed, that the user asked for."""

    quantiles: tuple[float, ...]
    progressed_by: tuple[float, ...]


class Estimated(NamedTuple):
    """The fit with its derived quantities, their intervals, and the method of the curve's band."""

    fit: Fit[Incubation]
    found: Intervals
    estimates: dict[str, Estimate]
    band: str


def estimate(problem: Problem, best: Candidate, wanted: Wanted, options: Uncertainty) -> Estimated:
    """Every estimate, under the names that users see."""

    # These are attached after the fit, so that asking for another quantile compiles no new fit.
    def reporting(fitted: Fit[Incubation]) -> Fit[Incubation]:
        model = dataclasses.replace(fitted.model, curve_times=problem.times, **wanted._asdict())
        return dataclasses.replace(fitted, model=model)

    fitted, rows = reporting(best.fit), problem.rows
    scalars = fitted.model.scalar_names()
    profiled = scalars + ["log_time_ratios"] * bool(rows.covariates)
    whole_curve = best.profile is None and len(rows.count) <= _MOST_ROWS_FOR_PROFILED_CURVE
    names = {f"duration.{name}": name for name in fitted.model.duration.parameters()}
    found = intervals(fitted, options, profiled=profiled + ["cdf"] * whole_curve, names=names)
    if best.profile is not None and options.method == "profile":
        slices = [(reporting(one), spare) for one, spare in best.profile.slices(options.level)]
        found = widened(found, slices, profiled)

    estimates = {name: Estimate.of(found[name]) for name in scalars}
    if not float(fitted.model.shift) and best.profile is None:
        estimates.pop("median_after_shift", None)
    if best.profile is not None:
        limits = () if options.method == "none" else best.profile.limits(options.level)
        estimates["shift"] = Estimate(float(fitted.model.shift), np.nan, *limits)
    for index, name in enumerate(rows.covariates):
        effect = estimates[f"coefficient_{name}"] = Estimate.of(found["log_time_ratios"], index)
        with np.errstate(over="ignore", invalid="ignore"):
            ratio, _, lower, upper = np.exp(effect).tolist()
            estimates[f"time_ratio_{name}"] = Estimate(ratio, ratio * effect.se, lower, upper)
    estimates["naive_mean"] = naive_mean(rows, options)
    band = "wald" if options.method == "profile" and not whole_curve else options.method
    return Estimated(fitted, found, estimates, band)


def naive_mean(rows: WaitingTimes, options: Uncertainty) -> Estimate:
    """The plain average of the onsets that were seen, with its normal limits."""
    seen = np.isfinite(rows.upper)
    if not seen.any():
        return Estimate(np.nan)
    times, count = rows.midpoints()[seen], rows.count[seen]
    mean = float(np.average(times, weights=count))
    if options.method == "none" or count.sum() <= 1:
        return Estimate(mean)
    error = float(np.sqrt(np.average((times - mean) ** 2, weights=count) / (count.sum() - 1)))
    reach = float(ndtri(options.tails[1])) * error
    return Estimate(mean, error, max(mean - reach, 0.0), mean + reach)


def duration_details(
    best: Candidate, estimated: Estimated, options: Uncertainty, with_draws: bool
) -> dict[str, Any]:
    """The entries of the document from which other models read the duration."""
    shifted = best.profile is not None or float(best.fit.model.shift) > 0
    duration_of = Incubation.shifted_duration if shifted else _unshifted
    duration = duration_of(reported_model(best.fit, estimated.found))
    details: dict[str, Any] = {"duration": describe_duration(duration)}
    if with_draws and (drawn := duration_draws(best.fit, estimated.found, options, duration_of)):
        details["duration_draws"] = drawn
    return details


def _unshifted(model: Incubation) -> Duration:
    return model.duration
