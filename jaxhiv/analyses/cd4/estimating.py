"""Intervals for each group, and for the sum of groups that were fitted apart."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, xlogy

from jaxhiv.analyses.cd4.fitting import Candidate
from jaxhiv.errors import shortlist
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import value_and_jacobian
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.inference.wald import wald_interval
from jaxhiv.io.cd4.groups import Group
from jaxhiv.models.cd4 import CD4Model

# Further behind than this, a candidate has under 2% of the best one's weight.
_RIVAL_AIC = 8.0
_SUMS = ("infections", "undiagnosed", "diagnosed", "living", "undiagnosed_by_stage", "expected")
_RATIOS = {
    "share_diagnosed": ("diagnosed", "living"),
    "time_to_diagnosis": ("person_years_to_diagnosis", "infections"),
}


class Estimated(NamedTuple):
    """Everything known of one group."""

    group: Group
    chosen: Candidate
    candidates: list[Candidate]
    found: Intervals

    @property
    def deviances(self) -> Float[np.ndarray, "year series"]:
        """Each cell's part of the Poisson deviance, and 0 where it was not fitted."""
        observed = np.asarray(self.chosen.fit.data.counts)
        expected = np.maximum(self.found["expected"].value, 1e-12)
        return np.nan_to_num(2 * (xlogy(observed, observed / expected) - observed + expected))


def estimate(
    group: Group, chosen: Candidate, candidates: list[Candidate], options: Uncertainty
) -> Estimated:
    """The chosen fit's intervals, which by Wald's method allow for the choice of knots too."""
    found = group_intervals(chosen.fit, options)
    rivals = {
        each.knots: each
        for each in candidates
        if each is not chosen and not each.fit.reason and each.aic < chosen.aic + _RIVAL_AIC
    }
    if rivals and options.method == "wald":
        found = _allowing_for(list(rivals.values()), chosen, found, options)
    elif rivals and options.method != "none":
        note = (
            f"The intervals take {chosen.knots} knots as known, though {shortlist(rivals)} fit "
            "about as well, so they are somewhat narrow. --uncertainty wald allows for the choice."
        )
        found = dataclasses.replace(found, warnings=[*found.warnings, note])
    return Estimated(group, chosen, candidates, found)


def _allowing_for(
    rivals: list[Candidate], chosen: Candidate, found: Intervals, options: Uncertainty
) -> Intervals:
    """Mean squared errors about the chosen fit, averaged over the candidates by Akaike weights."""
    weights = np.exp([(chosen.aic - each.aic) / 2 for each in (chosen, *rivals)])
    views = [found, *(group_intervals(each.fit, options) for each in rivals)]
    by_name, reach = dict(found.by_name), ndtri(options.tails[1])
    for name, rule in chosen.fit.model.derived_constraints().items():
        value, own = found[name].value, found[name].se
        with np.errstate(invalid="ignore"):
            squares = np.array([v[name].se ** 2 + (v[name].value - value) ** 2 for v in views])
        # A rival that cannot estimate a quantity says nothing against a fit that can.
        squares = np.where(np.isfinite(squares), squares, own**2)
        se = np.sqrt(np.average(squares, axis=0, weights=weights))
        by_name[name] = wald_interval(value, se, reach, rule)
    return dataclasses.replace(found, by_name=by_name)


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
    return intervals(fitted, options, profiled=("infections", "undiagnosed"))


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
        return {name: Interval.of_draws(values[name], draws[name], options) for name in values}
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
