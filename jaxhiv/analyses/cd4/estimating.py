"""Intervals for each group, and for the sum of groups that were fitted apart."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, xlogy

from jaxhiv.analyses.cd4 import bounds, knots
from jaxhiv.analyses.cd4.fitting import Candidate
from jaxhiv.errors import shortlist
from jaxhiv.inference.bootstrap import mixed_bootstrap_intervals
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import value_and_jacobian
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.inference.wald import wald_interval
from jaxhiv.io.cd4.groups import Group
from jaxhiv.models.cd4 import CD4Model

_PROFILED = ("infections", "undiagnosed")
_SUMS = ("infections", "undiagnosed", "diagnosed", "living", "undiagnosed_by_stage", "expected")
_RATIOS = {
    "share_diagnosed": ("diagnosed", "living"),
    "time_to_diagnosis": ("person_years_to_diagnosis", "infections"),
}


class Estimated(NamedTuple):
    """Everything known of one group. `centres` are where a mixture puts its Wald intervals."""

    group: Group
    chosen: Candidate
    candidates: list[Candidate]
    found: Intervals
    centres: dict[str, np.ndarray] | None = None

    @property
    def deviances(self) -> Float[np.ndarray, "year series"]:
        """Each cell's part of the Poisson deviance, and 0 where it was not fitted."""
        observed = np.asarray(self.chosen.fit.data.counts)
        expected = np.maximum(self.found["expected"].value, 1e-12)
        return np.nan_to_num(2 * (xlogy(observed, observed / expected) - observed + expected))


def estimate(
    group: Group, chosen: Candidate, candidates: list[Candidate], options: Uncertainty
) -> Estimated:
    """The chosen fit's estimates, with intervals that allow for the choice of knots."""
    mixed, weights = knots.plausible(chosen, candidates)
    fits, centres = [each.fit for each in mixed], None
    if options.method in ("wald", "profile"):
        found, centres = _by_curvature(fits, weights, options)
    elif options.method == "bootstrap":
        found = _by_bootstrap(fits, weights, options)
    else:
        found = group_intervals(chosen.fit, options)
    if options.is_bayesian and len(fits) > 1:
        note = (
            f"The intervals take {chosen.knots} knots as known, though "
            f"{shortlist(each.knots for each in mixed[1:])} fit about as well, so they are too "
            "narrow, most of all where incidence turns. --uncertainty wald or bootstrap allows "
            "for the choice."
        )
        found = dataclasses.replace(found, warnings=[*found.warnings, note])
    return Estimated(group, chosen, candidates, found, centres)


def _by_curvature(
    fits: list[Fit[CD4Model]], weights: knots.Weights, options: Uncertainty
) -> tuple[Intervals, dict[str, np.ndarray]]:
    views = [_wald(each, options) for each in fits]
    own, mixed = views[0], _mixed(fits[0], views, weights, options)
    by_name = own.by_name | {name: knots.about(own[name].value, mixed[name]) for name in mixed}
    warnings = own.warnings
    if options.method == "profile":
        profile = group_intervals(fits[0], options)
        held = _wald(bounds.holding_zeros(fits[0]), options)
        for name in _PROFILED:
            alone = bounds.released(profile[name], held[name], own[name])
            by_name[name] = knots.widened(alone, own[name], mixed[name])
        warnings = list(dict.fromkeys(warnings + profile.warnings))
    return Intervals(by_name, warnings), {name: mixed[name].value for name in mixed}


def _by_bootstrap(
    fits: list[Fit[CD4Model]], weights: knots.Weights, options: Uncertainty
) -> Intervals:
    found = mixed_bootstrap_intervals(fits, weights.tolist(), options)
    views = [_wald(each, options) for each in fits]
    firm = [_wald(bounds.holding_zeros(each), options) for each in fits]
    held, free = (_mixed(fits[0], each, weights, options) for each in (firm, views))
    by_name, draws = dict(found.by_name), dict(found.draws)
    for name in free:
        moved = bounds.released(found[name], held[name], free[name])
        draws[name] = bounds.spread_to(draws[name], found[name], moved, options)
        se = np.fmax(moved.se, Interval.of_draws(moved.value, draws[name], options).se)
        by_name[name] = knots.about(moved.value, moved._replace(se=se))
    if len(fits) > 1:
        # The weights of different splines have nothing in common.
        by_name["incidence_weights"] = views[0]["incidence_weights"]
        del draws["incidence_weights"]
    return Intervals(by_name, views[0].warnings + found.warnings, draws, found.failed_draws)


def _wald(fitted: Fit[CD4Model], options: Uncertainty) -> Intervals:
    return group_intervals(fitted, dataclasses.replace(options, method="wald"))


def _mixed(
    chosen: Fit[CD4Model], views: list[Intervals], weights: knots.Weights, options: Uncertainty
) -> dict[str, Interval]:
    return {
        name: knots.mixture([view[name] for view in views], weights, rule, options)
        for name, rule in chosen.model.derived_constraints().items()
    }


def group_intervals(fitted: Fit[CD4Model], options: Uncertainty) -> Intervals:
    """The shared intervals, with the curvature that Wald intervals need put right first."""
    if options.method == "wald":
        # Incidence that came to rest at 0 is not thereby known to be 0. A dispersion of 0 only
        # means Poisson counts, and the curvature there may have either sign.
        held, place = np.array(fitted.held), fitted.space.slices().get("overdispersion", slice(0))
        held[place] |= np.asarray(fitted.on_bound)[place]
        masks = jax.device_put({"held": held, "on_bound": np.zeros_like(held)})
        fitted = dataclasses.replace(fitted, **masks)
        if fitted.model.errors == "two-step":
            information = jax.device_put(_sandwich_information(fitted))
            fitted = dataclasses.replace(fitted, information=information)
    return intervals(fitted, options, profiled=_PROFILED)


def _sandwich_information(fitted: Fit[CD4Model]) -> Float[np.ndarray, "free free"]:
    """Godambe's information: that of a Poisson fit to counts which scatter more."""
    free = ~np.asarray(fitted.held)
    sensitivity = np.asarray(fitted.information) * np.outer(free, free)
    variance = sensitivity + np.asarray(_extra_score_variance(fitted)) * np.outer(free, free)
    scale = np.sqrt(np.where(np.diag(variance) > 0, np.diag(variance), 1))
    scaled = variance / np.outer(scale, scale)
    return (sensitivity / scale) @ np.linalg.pinv(scaled, hermitian=True) @ (sensitivity / scale).T


@eqx.filter_jit
def _extra_score_variance(fitted: Fit[CD4Model]) -> Float[Array, "free free"]:
    model, data = fitted.model, fitted.data
    expected, slopes = value_and_jacobian(
        lambda at: fitted.space.place(model, at).predict(data), fitted.position
    )
    extra = model.scatter().variance(expected, expected) - expected
    weighted = slopes * extra * model.fisher_weights(expected, data) ** 2
    return jnp.tensordot(weighted, slopes, ((1, 2), (1, 2)))


def total_intervals(parts: list[Estimated], options: Uncertainty) -> dict[str, Interval]:
    """Sums over independent groups, and ratios of such sums: from draws where there are any."""
    found = [part.found for part in parts]
    if len(found) == 1:
        return {name: found[0][name] for name in (*_SUMS, *_RATIOS)}
    names = (*_SUMS, "person_years_to_diagnosis")
    values = _with_ratios({name: sum(each[name].value for each in found) for name in names})
    if all(each.draws for each in found):
        count = min(len(each.draws["infections"]) for each in found)
        draws = _with_ratios(
            {name: sum(each.draws[name][:count] for each in found) for name in names}
        )
        totals = {name: Interval.of_draws(values[name], draws[name], options) for name in values}
    else:
        totals = _wald_totals(parts, names, options)
    return {name: knots.about(values[name], totals[name]) for name in values}


def _wald_totals(
    parts: list[Estimated], names: tuple[str, ...], options: Uncertainty
) -> dict[str, Interval]:
    found = [
        part.found.by_name
        | {name: part.found[name]._replace(value=at) for name, at in (part.centres or {}).items()}
        for part in parts
    ]
    values = _with_ratios({name: sum(each[name].value for each in found) for name in names})
    errors = {name: np.sqrt(sum(each[name].se ** 2 for each in found)) for name in names}
    for name, (top, bottom) in _RATIOS.items():
        variance = sum(_excess_variance(f[top], f[bottom], f[name], values[name]) for f in found)
        with np.errstate(all="ignore"):
            errors[name] = np.sqrt(np.maximum(variance, 0)) / values[bottom]
    rules = parts[0].chosen.fit.model.derived_constraints()
    reach = ndtri(options.tails[1])
    return {name: wald_interval(values[name], errors[name], reach, rules[name]) for name in values}


def _with_ratios(sums: dict[str, Any]) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        return sums | {name: sums[top] / sums[bottom] for name, (top, bottom) in _RATIOS.items()}


def _excess_variance(
    top: Interval, bottom: Interval, ratio: Interval, overall: np.ndarray
) -> np.ndarray:
    """The variance of top - overall * bottom. The ratio's error gives away their covariance."""
    with np.errstate(all="ignore"):
        own = top.se**2 + (ratio.value * bottom.se) ** 2 - (bottom.value * ratio.se) ** 2
        covariance = np.where(ratio.value > 0, own / (2 * ratio.value), 0)
        return top.se**2 - 2 * overall * covariance + (overall * bottom.se) ** 2
