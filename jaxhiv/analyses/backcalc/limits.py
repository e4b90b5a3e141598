"""Limits for each group and for their total, with the uncertainty of fitted durations added."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import kl_div

from jaxhiv.analyses.backcalc.fitting import Fitted, Fitting
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit, refit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.totals import GroupIntervals, sum_intervals
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.backcalc.model import QUANTITIES, BackCalculation
from jaxhiv.numerics.compiler.sharding import map_sharded

_MOST_PROFILED_PERIODS = 60
# A deviance of this much for each count shows that the model cannot have produced the counts.
_GROSS_MISFIT = 10
# How far one period's upper limit may exceed the sum of all by the delta method.
_GROSS_EXCESS = 10


def choose_methods(
    fitting: Fitting, asked: str | None, options: Uncertainty, *, may_withhold: bool
) -> list[str]:
    """Each group's method of intervals."""
    if asked or fitting.failure:
        return [options.method] * len(fitting.chosen)
    return [_default_method(fitted, options, may_withhold) for fitted in fitting.chosen]


def _default_method(fitted: Fitted, options: Uncertainty, may_withhold: bool) -> str:
    """Wald limits; the bootstrap where the counts refute those; none if they refute the model."""
    data = fitted.candidate.data
    expected = fitted.wald["cases"].value[: len(data.counts)] * data.completeness
    deviance = 2 * np.nanmean(kl_div(np.asarray(data.counts), expected))
    if may_withhold and not fitted.overdispersion and deviance > _GROSS_MISFIT:
        return "none"
    return "bootstrap" if _refutes_wald(fitted, options) else "wald"


def _refutes_wald(fitted: Fitted, options: Uncertainty) -> bool:
    """Whether one cohort alone, at its upper limit, would give far more cases than were counted.

    Where infections are few the log scale is wide, and the curvature there misses that ceiling.
    """
    data, curves = fitted.candidate.data, fitted.wald
    past = len(data.counts)
    upper = np.minimum(curves["infections"].upper[:past], 1e100)
    alone = (fitted.candidate.onset[:past, :past] * upper).max(axis=1)
    counted = np.maximum(data.counts / data.completeness, curves["cases"].value[:past])
    whole, se = (part[past - 1] for part in curves["cumulative"][:2])
    is_lopsided = np.log(upper.max() / (_GROSS_EXCESS * whole)) > options.z_score * se / whole
    return bool(is_lopsided or (alone > 2 * counted + 10 / data.completeness).any())


def all_limits(
    fits: list[Fitted], methods: list[str], draws: dict[str, np.ndarray], options: Uncertainty
) -> GroupIntervals:
    """Each group's limits by its own method. `draws` are those of the fitted durations."""
    groups = []
    for index, (fitted, method) in enumerate(zip(fits, methods, strict=True)):
        seed = (options.seed + index) % 2**32
        groups.append(_limits(fitted, dataclasses.replace(options, method=method, seed=seed)))
    parts = [*groups, sum_intervals(groups, QUANTITIES, options)]
    if draws and set(methods) != {"none"}:
        parts = _with_uncertain_durations(parts, fits, draws, options)
    floors = [np.nancumsum(fitted.candidate.data.counts) for fitted in fits]
    *groups, total = map(_within_known_bounds, parts, [*floors, np.sum(floors, axis=0)])
    if any(np.isinf(total[name].upper).any() for name in QUANTITIES):
        total.warnings.append(
            "Some periods have no upper limit, because the counts say nothing of them. Lower "
            "--order, or raise --smoothing."
        )
    return GroupIntervals({f.candidate.group: g for f, g in zip(fits, groups, strict=True)}, total)


def _limits(fitted: Fitted, options: Uncertainty) -> Intervals:
    if options.method == "none":
        return Intervals({name: Interval.bare(own.value) for name, own in fitted.wald.items()})
    if options.method == "wald":
        warning = (
            "Some upper Wald limits are far above what the counts allow, so Wald intervals do not "
            "suit this fit. Leave out --uncertainty, or give bootstrap."
        )
        return Intervals(fitted.wald, [warning] * _refutes_wald(fitted, options))
    if options.method == "profile" and len(fitted.candidate.onset) > _MOST_PROFILED_PERIODS:
        raise InputError(
            f"--uncertainty profile follows each period in turn, which is too slow for more than "
            f"{_MOST_PROFILED_PERIODS}. Use --uncertainty bootstrap."
        )
    own = intervals(fitted.fit_of(fitted.candidate.tabulated), options, profiled=QUANTITIES)
    if options.method != "bootstrap":
        return own
    # The prior keeps every replicate finite, so one that was still moving towards no infections in
    # some period counts as the curve that it reached. Percentiles of whole curves keep their order.
    curves = {n: Interval.of_draws(own[n].value, own.draws[n], options) for n in QUANTITIES}
    warnings = options.replicate_warnings(own.failed_draws)
    return dataclasses.replace(own, by_name=curves, warnings=warnings)


def _with_uncertain_durations(
    parts: list[Intervals], fits: list[Fitted], draws: dict[str, np.ndarray], options: Uncertainty
) -> list[Intervals]:
    """Groups are independent given the durations, so each draw of those serves all groups."""
    count = min(map(len, draws.values()))
    draws = {name: values[:count] for name, values in draws.items()}
    total, widened = dict.fromkeys(QUANTITIES, np.zeros(())), []
    for fitted, own in zip(fits, parts, strict=False):
        shared = (fitted.fit_of(fitted.candidate.tabulated), fitted.candidate.model)
        refits = jax.device_get(map_sharded(_refitted, shared, draws, chunk=1))
        widened.append(_widened(own, refits, options))
        total = {name: total[name] + refits[name] for name in QUANTITIES}
    if failed := int(np.isnan(total["infections"]).any(axis=1).sum()):
        parts[-1].warnings.append(
            f"Under {failed} of {count} draws of the fitted durations the back-calculation found "
            "no optimum. They were left out, so the intervals may be too narrow."
        )
    return [*widened, _widened(parts[-1], total, options)]


def _refitted(shared: tuple[Fit, BackCalculation], values: dict[str, Array]) -> dict[str, Array]:
    fit, model = shared
    course = model.replace(values).course(fit.data)
    again = refit(fit, dataclasses.replace(fit.model, incubation=course), fit.data)
    derived = again.model.derived(fit.data)
    return {name: jnp.where(again.converged, value, jnp.nan) for name, value in derived.items()}


def _widened(own: Intervals, refits: dict[str, np.ndarray], options: Uncertainty) -> Intervals:
    """Add the scatter of the refits to each interval: in squares, on the log scale."""
    curves = {}
    for name, rows in refits.items():
        value, se, *limits = own[name]
        between = Interval.of_draws(value, rows[~np.isnan(rows).any(axis=1)], options)
        with np.errstate(all="ignore"):
            ratios = np.log(np.array([limits, between[2:]]) / value) * [[-1], [1]]
            reach = np.where(value > 0, np.hypot(*ratios.clip(0)), 0) * [[-1], [1]]
            curves[name] = Interval(value, np.hypot(se, between.se), *(value * np.exp(reach)))
    return dataclasses.replace(own, by_name=curves)


def _within_known_bounds(own: Intervals, cases: np.ndarray) -> Intervals:
    """At least as many were infected as have had AIDS, were infected before, or are living."""
    ever = own["cumulative"]
    bounds = np.fmax.reduce([own[name][2:] for name in ("cumulative", "living", "infections")])
    least, most = np.fmax.accumulate(bounds, axis=1)
    cases = np.pad(cases, (0, len(ever.value) - len(cases)), "edge")
    least = np.fmax(least, np.minimum(cases, ever.value))
    ever = Interval(*ever[:2], *np.where(np.isnan(ever[2:]), np.nan, [least, most]))
    return dataclasses.replace(own, by_name=own.by_name | {"cumulative": ever})
