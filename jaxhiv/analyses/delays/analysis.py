"""From reports by period and delay to the cases that each period will have in the end."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.special import expit, logit

from jaxhiv import progress
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import Presentation, build_result, read_options
from jaxhiv.analyses.delays.presentation import present
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.impossible import rising
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.prediction import prediction_limits
from jaxhiv.inference.space import FreeSpace
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.delays import Triangle, read_delays
from jaxhiv.io.delays.triangle import estimable
from jaxhiv.io.tables import read_table
from jaxhiv.models.counts import CountData
from jaxhiv.models.delays import ReportingDelays, without_corrections
from jaxhiv.options.delays import DelaysOptions
from jaxhiv.result import Result

# Triangles are padded to multiples of these, so that similar ones share their compiled code.
_PERIODS_AT_ONCE, _DELAYS_AT_ONCE = 32, 16


@command(DelaysOptions)
def delays(args: DelaysOptions) -> Result:
    options, table = read_options(args), read_table(args.data)
    triangle = read_delays(
        table,
        period=args.period,
        as_of=args.as_of,
        max_steps=args.max_steps,
        cumulative=args.cumulative,
    )
    triangle = estimable(table, triangle)
    with progress.task("Fitting the delays"):
        padded = _fit_weights(triangle)
    fitted = _unpadded(padded, *triangle.counts.shape)
    cause = "Too few periods have reports at both short and long delays."
    return build_result(
        fitted,
        options,
        lambda estimation: present(estimation, triangle),
        model="delays",
        title=f"Reporting delays in {table.name}",
        inputs=[table],
        settings={"period": args.period, "as_of": args.as_of, "cumulative": args.cumulative},
        always=Presentation(reason=fitted.reason and f"{cause} {fitted.reason}"),
        find_intervals=lambda _, options: _intervals(fitted, padded, triangle, options),
    )


def _fit_weights(triangle: Triangle) -> Fit[ReportingDelays]:
    """The scale of the weights is arbitrary, so that of the commonest delay is held.

    The periods and delays that are added as padding have no complete cell, and change nothing.
    """
    counts = without_corrections(triangle.counts, triangle.complete)
    idle = (0, -len(counts) % _PERIODS_AT_ONCE), (0, -len(triangle.delays) % _DELAYS_AT_ONCE)
    cells: Any = np.pad(np.where(triangle.complete, counts, np.nan), idle, constant_values=np.nan)
    usual, reference = counts.sum(axis=0).argmax(), np.full(cells.shape[1], np.nan)
    reference[usual] = counts[triangle.complete[:, usual], usual].mean()
    labels = np.append(triangle.delays, triangle.delays[-1] + 1 + np.arange(idle[1][1]))
    model = ReportingDelays(np.ones(len(labels)), tuple(f"{delay:g}" for delay in labels))  # type: ignore[arg-type]
    return fit(model, CountData(cells), fixed={"weights": reference})


def _unpadded(padded: Fit[ReportingDelays], periods: int, delays: int) -> Fit[ReportingDelays]:
    def cut(array: Any) -> Any:
        return jax.device_put(np.asarray(array)[(slice(delays),) * array.ndim])

    model = ReportingDelays(cut(padded.model.weights), padded.model.delays[:delays])
    data = CountData(np.asarray(padded.data.counts)[:periods, :delays])  # type: ignore[arg-type]
    arrays = ("position", "information", "held", "on_bound", "heading")
    parts = {name: cut(getattr(padded, name)) for name in arrays}
    space = FreeSpace(model, ["weights"])
    return dataclasses.replace(padded, model=model, data=data, space=space, **parts)


def _intervals(
    fitted: Fit[ReportingDelays],
    padded: Fit[ReportingDelays],
    triangle: Triangle,
    options: Uncertainty,
) -> Intervals:
    """The shares `reported_by` each delay and the `final` counts, allowing for overdispersion."""
    used = padded if options.method in ("none", "wald") else fitted
    own = intervals(used, options, profiled=["outstanding", "reported_by"])
    periods, delays = triangle.counts.shape
    odds = Interval(*(part[:periods] for part in own["outstanding"]))
    shares = Interval(*(part[:delays] for part in own["reported_by"]))
    weights = np.asarray(fitted.model.weights)
    dispersion = fitted.model.dispersion(triangle.counts, triangle.complete).ratio
    with np.errstate(all="ignore"):
        limits = expit(_stretched(logit([shares.value, *shares[2:]]), dispersion))[1:]
        final = _final_counts(triangle, odds, dispersion, options)
    limits = np.where(
        np.isnan(shares.lower).all(), np.nan, np.where(shares.value > 1 - 1e-12, 1, limits)
    )
    least = _least_share(triangle, weights, dispersion, options)
    if not weights[1:].any() and options.method != "none":
        # With no late report to go by, the exact limit of the first share bounds what may come.
        most = np.ceil((final.value + 1) / max(least[0], 1e-300) - 1)
        final = final._replace(upper=np.where(triangle.complete[:, 1], final.upper, most))
    shares = rising(shares._replace(lower=np.minimum(limits[0], least), upper=limits[1]))
    final = Interval(*np.where(triangle.complete @ weights > 0, final, np.nan))
    changed = {"reported_by": shares, "outstanding": odds, "final": final}
    return dataclasses.replace(own, by_name=own.by_name | changed)


def _stretched(values: np.ndarray, dispersion: float) -> np.ndarray:
    """A value and its two limits, with the limits moved out by the root of the dispersion."""
    return values[0] + np.sqrt(dispersion) * np.where(values == values[0], 0, values - values[0])


def _final_counts(
    triangle: Triangle, odds: Interval, dispersion: float, options: Uncertainty
) -> Interval:
    """Prediction limits, from the odds of a case to come against one in a complete cell."""
    reported, known = triangle.counts.sum(axis=1), triangle.known
    value, lower, upper = np.exp(_stretched(np.log([odds.value, *odds[2:]]), dispersion))
    limits = []
    # As in an exact binomial interval, the upper limit allows for one case more.
    for side, size in enumerate((known, known + 1)):
        rest = Interval(size * value, odds.se, size * lower, size * upper)
        excess = np.where(rest.value > 0, (dispersion - 1) / rest.value + dispersion / size, 0)
        limits.append(known + prediction_limits(rest, excess, options)[side])
    expected = np.maximum(known * (1 + value), reported)
    least, most = limits[0].clip(reported, expected), np.maximum(limits[1], expected)
    return Interval.bare(expected)._replace(lower=least, upper=most)


def _least_share(
    triangle: Triangle, weights: np.ndarray, dispersion: float, options: Uncertainty
) -> np.ndarray:
    """A ceiling on the lower limits, where the longest delays have no case to show their share.

    It is the exact limit for a count of 0 among the cases seen at the first of those delays.
    """
    ceiling, watched = np.ones(len(weights)), triangle.complete.any(axis=0)
    empty = np.flatnonzero(watched & (np.arange(len(weights)) > np.flatnonzero(weights)[-1]))
    if len(empty):
        cases = triangle.complete[:, empty[0]] @ triangle.known
        ceiling[: empty[-1]] = options.tails[0] ** (dispersion / cases) if cases else 0
    return ceiling
