"""Limits for each group and for their total, with the uncertainty of fitted durations added."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhiv import progress
from jaxhiv.analyses.backcalc.fitting import Fitted
from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.fitting import Fit, refit
from jaxhiv.inference.infections import Curves, wald_curves
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.backcalc.model import QUANTITIES, BackCalculation
from jaxhiv.numerics.sharding import map_sharded

_MOST_PROFILED_PERIODS = 60
# How far one period's upper limit may exceed that of the sum over all, before Wald is given up.
_GROSSLY = 10


class Limits(NamedTuple):
    """`methods` names the kind of interval that each group got."""

    by_group: list[Curves]
    total: Curves
    methods: list[str]
    posteriors: dict[str, Posterior | None]
    warnings: list[str]


def all_limits(
    fits: list[Fitted], draws: dict[str, np.ndarray], options: Uncertainty, *, automatic: bool
) -> Limits:
    """With `automatic`, a group whose counts refute its Wald limits is bootstrapped instead."""
    if options.method == "profile" and len(fits[0].candidate.onset) > _MOST_PROFILED_PERIODS:
        raise InputError(
            f"--uncertainty profile follows each period in turn, which is too slow for more than "
            f"{_MOST_PROFILED_PERIODS}. Use --uncertainty bootstrap."
        )
    found, methods, posteriors, warnings, refuted, doubtful = [], [], {}, [], [], []
    for index, fitted in enumerate(fits):
        group, method = fitted.candidate.group, options.method
        own = Intervals(wald_curves(fitted.moments, options))
        if method == "wald":
            past, upper = len(fitted.candidate.data.counts), own["infections"].upper
            part, whole = upper[:past].max(), own["cumulative"].upper[past - 1]
            if part > _GROSSLY * whole or _is_refuted(fitted, upper):
                refuted.append(group)
                method = "bootstrap" if automatic else method
            elif part > whole:
                doubtful.append(group)
        if method == "none":
            own = Intervals({name: Interval.bare(own[name].value) for name in QUANTITIES})
        elif method != "wald":
            chosen = dataclasses.replace(
                options, method=method, seed=(options.seed + index) % 2**32
            )
            own = intervals(fitted.quick_fit(), chosen, profiled=QUANTITIES)
        found.append(own)
        methods.append(method)
        posteriors[group if len(fits) > 1 else ""] = own.posterior
        warnings += [f"{group}: " * (len(fits) > 1) + warning for warning in own.warnings]
    if refuted and not automatic:
        warnings.append(
            f"Some upper Wald limits{f' of {shortlist(refuted)}' * (len(fits) > 1)} are far above "
            "what the counts allow, so Wald intervals do not suit this fit. Leave out "
            "--uncertainty, or give bootstrap."
        )
    if doubtful:
        warnings.append(
            f"The counts{f' of {shortlist(doubtful)}' * (len(fits) > 1)} set no useful upper limit "
            "on the latest infections, and the Wald limits of sums that include those (cumulative, "
            "living, forecasts) are too low on the upper side. Use --uncertainty bootstrap."
        )
    total = {name: _total(found, name, options) for name in QUANTITIES}
    limits = Limits([own.by_name for own in found], total, methods, posteriors, warnings)
    if draws and options.method != "none":
        limits = _with_uncertain_durations(limits, fits, draws, options)
    if any(np.isinf(limits.total[name].upper).any() for name in QUANTITIES):
        warnings.append(
            "Some periods have no upper limit, because the counts say nothing of them. Lower "
            "--order, or raise --smoothing."
        )
    return limits


def _is_refuted(fitted: Fitted, upper: np.ndarray) -> bool:
    """Whether one cohort alone, at its upper limit, would give far more cases than were counted.

    Where infections are few the log scale is wide, and the curvature there misses that ceiling.
    """
    data = fitted.candidate.data
    past = len(data.counts)
    alone = (fitted.candidate.onset[:past, :past] * np.minimum(upper[:past], 1e100)).max(axis=1)
    expected = fitted.moments[0, QUANTITIES.index("cases"), :past]
    allowed = 2 * np.maximum(data.counts / data.completeness, expected) + 10 / data.completeness
    return bool((alone > allowed).any())


def _total(groups: list[Intervals], name: str, options: Uncertainty) -> Interval:
    if len(groups) == 1:
        return groups[0][name]
    if not all(own.draws for own in groups):
        return _summed([own[name] for own in groups])
    count = min(len(own.draws[name]) for own in groups)
    draws = np.sum([own.draws[name][:count] for own in groups], axis=0)
    value = np.sum([own[name].value for own in groups], axis=0)
    found = Interval.of_draws(np.median(draws, 0) if options.is_bayesian else value, draws, options)
    unbounded = np.any([np.isinf(own[name].upper) for own in groups], axis=0)
    return found._replace(upper=np.where(unbounded, np.inf, found.upper))


def _with_uncertain_durations(
    limits: Limits, fits: list[Fitted], draws: dict[str, np.ndarray], options: Uncertainty
) -> Limits:
    """Groups are independent given the durations, so each draw of those serves all groups."""
    count = min(map(len, draws.values()))
    draws = {name: values[:count] for name, values in draws.items()}
    sums, by_group = dict.fromkeys(QUANTITIES, np.zeros(())), []
    with progress.task("Refitting under the uncertain durations", len(fits)) as advance:
        for fitted, curves in zip(fits, limits.by_group, strict=True):
            shared = (fitted.quick_fit(), fitted.candidate.model)
            refits = jax.device_get(map_sharded(_redrawn, shared, draws, chunk=1))
            by_group.append({name: _widened(curves[name], refits[name], options) for name in sums})
            sums = {name: sums[name] + refits[name] for name in sums}
            advance(1)
    if failed := int(np.isnan(sums["infections"]).any(axis=1).sum()):
        limits.warnings.append(
            f"Under {failed} of {count} draws of the fitted durations the back-calculation found "
            "no optimum. They were left out, so the intervals may be too narrow."
        )
    total = {name: _widened(limits.total[name], sums[name], options) for name in QUANTITIES}
    return limits._replace(by_group=by_group, total=total)


def _redrawn(shared: tuple[Fit, BackCalculation], values: dict[str, Array]) -> dict[str, Array]:
    fit, model = shared
    course = model.replace(values).course(fit.data)
    again = refit(fit, dataclasses.replace(fit.model, incubation=course), fit.data)
    derived = again.model.derived(fit.data)
    return {name: jnp.where(again.converged, value, jnp.nan) for name, value in derived.items()}


def _summed(parts: list[Interval]) -> Interval:
    """A sum of independent parts. Each side's distances add in squares, which keeps any skew."""
    value, se, lower, upper = np.array(parts).transpose(1, 0, 2)
    se, below, above = np.hypot.reduce([se, value - lower, upper - value], axis=1)
    return Interval(value.sum(axis=0), se, value.sum(axis=0) - below, value.sum(axis=0) + above)


def _widened(given: Interval, refits: np.ndarray, options: Uncertainty) -> Interval:
    """Add the scatter of the refits to an interval: side by side, in squares, on the log scale."""
    between = Interval.of_draws(given.value, refits[~np.isnan(refits).any(axis=1)], options)
    with np.errstate(all="ignore"):
        ratios = np.log(np.array([given[2:], between[2:]]) / given.value) * [[-1], [1]]
        below, above = np.where(given.value > 0, np.hypot(*ratios.clip(0)), 0)
        se = np.hypot(given.se, between.se)
        return Interval(given.value, se, given.value * np.exp(-below), given.value * np.exp(above))
