"""Limits for each group and for their total, with the uncertainty of fitted durations added."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import kl_div

from jaxhiv.analyses.backcalc.fitting import Fitted, Fitting
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit, refit
from jaxhiv.inference.impossible import Repair
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.pipeline import GroupIntervals, IntervalSteps
from jaxhiv.inference.totals import Sums
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.backcalc.model import QUANTITIES, BackCalculation
from jaxhiv.models.base import Order
from jaxhiv.numerics.compiler.sharding import map_sharded

_MOST_PROFILED_PERIODS = 60
# A deviance of this much for each count shows that the model cannot have produced the counts.
_GROSS_MISFIT = 10
# How far one period's upper limit may exceed the sum of all by the delta method.
_GROSS_EXCESS = 10
# One cohort's cases are far too many beyond twice those counted, plus this number.
_SPARE_CASES = 10


def choose_methods(
    fitting: Fitting, asked: str | None, options: Uncertainty, *, may_withhold: bool
) -> list[str]:
    """Each group's method of intervals."""
    if asked or fitting.failure:
        return [options.method] * len(fitting.chosen)
    return [_default_method(fitted, options, may_withhold) for fitted in fitting.chosen]


def _default_method(fitted: Fitted, options: Uncertainty, may_withhold: bool) -> str:
    """Wald, or the bootstrap where Wald limits are implausible. None after a gross misfit."""
    data = fitted.candidate.data
    expected = fitted.wald["cases"].value[: len(data.counts)] * data.completeness
    # The mean Poisson deviance of a count y: 2 (y log(y / expected) - y + expected).
    deviance = 2 * np.nanmean(kl_div(np.asarray(data.counts), expected))
    if may_withhold and not fitted.overdispersion and deviance > _GROSS_MISFIT:
        return "none"
    return "bootstrap" if _is_wald_implausible(fitted, options) else "wald"


def _is_wald_implausible(fitted: Fitted, options: Uncertainty) -> bool:
    """Whether one cohort alone, at its upper limit, would give far more cases than were counted.

    Where infections are few the log scale is wide, and the curvature there misses that ceiling.
    A limit for one period that far exceeds the limit for all periods together counts too.
    """
    data, curves = fitted.candidate.data, fitted.wald
    past = len(data.counts)
    upper = np.minimum(curves["infections"].upper[:past], 1e100)
    from_one_cohort = (fitted.candidate.onset[:past, :past] * upper).max(axis=1)
    counted = np.maximum(data.counts / data.completeness, curves["cases"].value[:past])
    exceeds_cases = (from_one_cohort > 2 * counted + _SPARE_CASES / data.completeness).any()

    total = curves["cumulative"].value[past - 1]
    total_se = curves["cumulative"].se[past - 1]
    log_excess = np.log(upper.max() / (_GROSS_EXCESS * total))
    exceeds_total = log_excess > options.z_score * total_se / total
    return bool(exceeds_total or exceeds_cases)


class BackcalcSteps(IntervalSteps):
    """Each group has its entry of `methods`. `duration_draws` are those of fitted durations."""

    def __init__(
        self, fits: list[Fitted], methods: list[str], duration_draws: dict[str, np.ndarray]
    ) -> None:
        # At least as many were infected as have had AIDS, were infected before, or are living.
        super().__init__(seed_stride=1, repair=Repair.RAISE)
        self.fits = {fitted.candidate.group: fitted for fitted in fits}
        self.methods = dict(zip(self.fits, methods, strict=True))
        self.duration_draws = duration_draws

    def of_group(self, group: str, fitted: Fit, options: Uncertainty) -> Intervals:
        return _limits(self.fits[group], dataclasses.replace(options, method=self.methods[group]))

    def sums(self, quantities: Sequence[str]) -> Sums:
        return Sums(QUANTITIES)

    def with_further_variance(
        self, conditional: GroupIntervals, options: Uncertainty
    ) -> GroupIntervals:
        by_group, total = conditional
        if self.duration_draws and set(self.methods.values()) != {"none"}:
            by_group, total = _with_uncertain_durations(
                conditional, self.fits, self.duration_draws, options
            )
        if any(np.isinf(total[name].upper).any() for name in QUANTITIES):
            total.warnings.append(
                "Some periods have no upper limit, because the counts say nothing of them. Lower "
                "--order, or raise --smoothing."
            )
        return GroupIntervals(by_group, total)

    def order(self, fitted: Fit) -> Order:
        declared = super().order(fitted)
        return declared._replace(at_most=(*declared.at_most, ("infections", "cumulative")))


def _limits(fitted: Fitted, options: Uncertainty) -> Intervals:
    if options.method == "none":
        return Intervals({name: Interval.bare(wald.value) for name, wald in fitted.wald.items()})
    if options.method == "wald":
        warning = (
            "Some upper Wald limits are far above what the counts allow, so Wald intervals do not "
            "suit this fit. Leave out --uncertainty, or give bootstrap."
        )
        return Intervals(fitted.wald, [warning] if _is_wald_implausible(fitted, options) else [])
    if options.method == "profile" and len(fitted.candidate.onset) > _MOST_PROFILED_PERIODS:
        raise InputError(
            f"--uncertainty profile follows each period in turn, which is too slow for more than "
            f"{_MOST_PROFILED_PERIODS}. Use --uncertainty bootstrap."
        )
    general = intervals(fitted.fit_of(fitted.candidate.tabulated), options, profiled=QUANTITIES)
    if options.method != "bootstrap":
        return general
    # The prior keeps every replicate finite, so one that was still moving towards no infections in
    # some period counts as the curve that it reached. Percentiles of whole curves keep their order.
    curves = {
        name: Interval.of_draws(general[name].value, general.draws[name], options)
        for name in QUANTITIES
    }
    warnings = options.replicate_warnings(general.failed_draws)
    return dataclasses.replace(general, by_name=curves, warnings=warnings)


def _with_uncertain_durations(
    conditional: GroupIntervals,
    fits: dict[str, Fitted],
    draws: dict[str, np.ndarray],
    options: Uncertainty,
) -> GroupIntervals:
    """Groups are independent given the durations, so each draw of those serves all groups."""
    count = min(map(len, draws.values()))
    draws = {name: values[:count] for name, values in draws.items()}
    summed_refits = dict.fromkeys(QUANTITIES, np.zeros(()))
    by_group = {}
    for group, fitted in fits.items():
        shared = (fitted.fit_of(fitted.candidate.tabulated), fitted.candidate.model)
        refits = jax.device_get(map_sharded(_refitted, shared, draws, chunk=1))
        by_group[group] = _widened(conditional.by_group[group], refits, options)
        summed_refits = {name: summed_refits[name] + refits[name] for name in QUANTITIES}
    total = _widened(conditional.total, summed_refits, options)
    if failed := int(np.isnan(summed_refits["infections"]).any(axis=1).sum()):
        total.warnings.append(
            f"Under {failed} of {count} draws of the fitted durations the back-calculation found "
            "no optimum. They were left out, so the intervals may be too narrow."
        )
    return GroupIntervals(by_group, total)


def _refitted(shared: tuple[Fit, BackCalculation], values: dict[str, Array]) -> dict[str, Array]:
    """The quantities under one draw of the durations' parameters; NaN without an optimum."""
    fit, model = shared
    course = model.replace(values).course(fit.data)
    refitted = refit(fit, dataclasses.replace(fit.model, incubation=course), fit.data)
    derived = refitted.model.derived(fit.data)
    return {name: jnp.where(refitted.converged, value, jnp.nan) for name, value in derived.items()}


def _widened(
    conditional: Intervals, refits: dict[str, np.ndarray], options: Uncertainty
) -> Intervals:
    """Add the scatter of the refits to each interval.

    On each side, the log distances from the estimate to the two limits add in squares.
    """
    outwards = np.array([[-1], [1]])
    curves = {}
    for name, rows in refits.items():
        within = conditional[name]
        value = within.value
        between = Interval.of_draws(value, rows[~np.isnan(rows).any(axis=1)], options)
        with np.errstate(all="ignore"):
            log_within = (outwards * np.log(within.limits / value)).clip(0)
            log_between = (outwards * np.log(between.limits / value)).clip(0)
            log_distances = np.where(value > 0, np.hypot(log_within, log_between), 0)
            lower, upper = value * np.exp(outwards * log_distances)
            curves[name] = Interval(value, np.hypot(within.se, between.se), lower, upper)
    return dataclasses.replace(conditional, by_name=curves)
