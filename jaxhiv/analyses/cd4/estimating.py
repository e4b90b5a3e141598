"""Intervals for each group, and for the sum of groups that were fitted apart."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, xlogy

from jaxhiv.analyses.cd4.fitting import Candidate
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import value_and_jacobian
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.inference.wald import wald_interval
from jaxhiv.io.cd4.groups import Group
from jaxhiv.models.cd4 import CD4Model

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


def group_intervals(fitted: Fit[CD4Model], options: Uncertainty) -> Intervals:
    """The shared intervals, with the curvature that Wald intervals need put right first."""
    if options.method == "wald":
        # Incidence that came to rest at 0 is not thereby known to be 0.
        fitted = dataclasses.replace(fitted, on_bound=np.zeros(fitted.space.size, bool))
        if fitted.model.errors == "two-step":
            fitted = dataclasses.replace(fitted, information=_sandwich_information(fitted))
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


def _with_ratios(sums: dict) -> dict[str, np.ndarray]:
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
