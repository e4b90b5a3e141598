"""One group's fit: the choice of knots, a late start, and dispersion estimated afterwards."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.likelihood_ratio import parameter_count
from jaxhiv.inference.precompile import blank_fit
from jaxhiv.io.cd4.groups import Group
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.models import cd4
from jaxhiv.models.cd4 import SERIES, CD4Data, CD4Model

# The 95% point of the chi-square distribution with one degree of freedom.
_NOTICEABLE_DEVIANCE = 3.84
_FEWEST_FREE_WEIGHTS = 2
_LEAST_RELATIVE_WEIGHT = 0.02
_PARAMETER_OF_SETTING = {"rates": "progression_rates", "shares": "stage_shares"}


class KnotFit(NamedTuple):
    """The fit with one number of knots, whose first `zero_weights` weights are held at 0."""

    knots: int
    zero_weights: int
    fit: Fit[CD4Model]
    parameters: int
    log_likelihood: float

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)


class GroupFit(NamedTuple):
    """A group's candidates, the one with the least AIC, and its refits to copies of the data."""

    group: Group
    chosen: KnotFit
    candidates: list[KnotFit]
    copies: Sequence[Fit[CD4Model]] = ()

    def plausible(self) -> tuple[list[KnotFit], np.ndarray]:
        """The candidates that count, with the chosen one first, and their shares in the mixture.

        A needless parameter lowers the deviance by 1 on average, so deviance plus parameters
        measures bias alone. AIC adds as much again for variance, which an interval must show.
        """
        rivals = (each for each in self.candidates if each is not self.chosen)
        ordered = [self.chosen, *(each for each in rivals if not each.fit.reason)]
        bias = np.array([each.parameters - 2 * each.log_likelihood for each in ordered])
        weights = np.exp((bias.min() - bias) / 2)
        kept = np.union1d([0], np.flatnonzero(weights > _LEAST_RELATIVE_WEIGHT))
        return [ordered[place] for place in kept], weights[kept] / weights[kept].sum()


def group_data(group: Group) -> CD4Data:
    """The counts that are fitted, and those that only add to or take from the living."""
    counts = np.column_stack([np.where(group.fitted[k], group.counts[k], np.nan) for k in SERIES])
    completeness = np.column_stack([group.completeness[key] for key in SERIES])
    deaths, *moved = (
        np.nan_to_num(group.counts[key] / group.completeness[key])
        for key in ("deaths", *cd4.Migration._fields)
    )
    arrays = (counts, group.cd4_share, deaths, completeness, cd4.Migration(*moved))
    return CD4Data(*jax.device_put(arrays))


def build_model(plan: Plan, knots: int) -> CD4Model:
    """The unfitted model. Every candidate is padded to one shape, so that they compile once."""
    settings, years = plan.settings, plan.years
    size = _weight_count(plan, max(plan.knots))
    basis = cd4.incidence_basis(len(years), knots, straight_end=settings.straight_end, size=size)
    intervals = [cd4.RateInterval(**each.model_dump()) for each in plan.intervals]
    schedule = cd4.DiagnosisSchedule.of(intervals, int(years[0]), int(years[-1]))
    given = settings.progression.model_dump(exclude_none=True)
    sds = {key: given.pop(f"{key}_prior_sd", None) for key in _PARAMETER_OF_SETTING}
    began = settings.register_began or years[0]
    model = CD4Model(
        jax.device_put(basis),
        schedule,
        int(years[0]),
        incidence_weights=jax.device_put(np.zeros(size)),
        diagnosis_levels=jax.device_put(np.zeros(len(schedule.labels))),
        extra_stage_4_rate=jax.device_put(settings.extra_stage_4_rate),
        errors="poisson" if settings.errors == "two-step" else settings.errors,
        years_to_register=jax.device_put((began - years).clip(0)) if began > years[0] else None,
        **{_PARAMETER_OF_SETTING.get(key, key): value for key, value in given.items()},
    )
    priors: dict[str, Any] = {
        f"{key}_prior": cd4.LogNormalPrior(getattr(model, name), jax.device_put(np.float64(sd)))
        for key, name in _PARAMETER_OF_SETTING.items()
        if (sd := sds[key])
    }
    return dataclasses.replace(model, **priors)


def fit_group(plan: Plan, group: Group) -> GroupFit:
    """Every number of knots that the counts can bear. One that converged is chosen, if any did."""
    data, cells = group_data(group), sum(int(years.sum()) for years in group.fitted.values())
    others = build_model(plan, plan.knots[0]).diagnosis_levels.size - plan.settings.start_at_zero
    needs = {knots: _weight_count(plan, knots) + others for knots in plan.knots}
    if min(needs.values()) >= cells:
        raise InputError(
            f"The model has {min(needs.values())} parameters, and the group '{group.name}' only "
            f"{cells} counts to fit. Use fewer knots or intervals, or fit more years."
        )
    candidates = [fit_candidate(plan, knots, data) for knots in needs if needs[knots] < cells]
    chosen = min(candidates, key=lambda each: (each.fit.reason is not None, each.aic))
    return GroupFit(group, chosen, candidates)


def rehearsal_fit(plan: Plan, group: Group) -> Fit[CD4Model]:
    """A blank fit of the shape that `fit_group` gives."""
    model, data = build_model(plan, plan.knots[0]), group_data(group)
    blank = blank_fit(fit, model, data, fixed=_fixed(model, data, slice(None)))
    return dataclasses.replace(blank, model=dataclasses.replace(model, errors=plan.settings.errors))


def _weight_count(plan: Plan, knots: int) -> int:
    return knots + 4 - plan.settings.straight_end


def _fit(model: CD4Model, data: CD4Data, free_weights: slice) -> Fit[CD4Model]:
    return fit(model, data, fixed=_fixed(model, data, free_weights))


def _fixed(model: CD4Model, data: CD4Data, free_weights: slice) -> dict[str, np.ndarray]:
    fixed = {"incidence_weights": np.zeros(model.incidence_weights.size)}
    fixed["incidence_weights"][free_weights] = np.nan
    is_dispersed = model.errors == "negative-binomial"
    return fixed | (_idle_dispersion(data) if is_dispersed else {})


def fit_candidate(plan: Plan, knots: int, data: CD4Data) -> KnotFit:
    """After a late start, leading weights go to 0 for as long as the data do not notice."""
    model, count = build_model(plan, knots), _weight_count(plan, knots)
    zeros = int(plan.settings.start_at_zero)
    fitted = _fit(model, data, slice(zeros, count))
    while not plan.settings.full_data and zeros < count - _FEWEST_FREE_WEIGHTS:
        fewer = _fit(model, data, slice(zeros + 1, count))
        rise = 2 * (float(fitted.log_posterior) - float(fewer.log_posterior))
        if not rise < _NOTICEABLE_DEVIANCE or (fewer.reason and not fitted.reason):
            break
        fitted, zeros = fewer, zeros + 1
    parameters = parameter_count(fitted)
    if plan.settings.errors != "two-step" or fitted.reason:
        return KnotFit(knots, zeros, fitted, parameters, float(fitted.log_likelihood))
    dispersed = dataclasses.replace(fitted.model, errors="negative-binomial")
    second = fit(dispersed, data, free=["overdispersion"], fixed=_idle_dispersion(data))
    if second.reason:
        return KnotFit(knots, zeros, second, parameters, float(second.log_likelihood))
    model = dataclasses.replace(second.model, errors="two-step")
    fitted = eqx.tree_at(lambda whole: whole.model, fitted, model)
    parameters += parameter_count(second)
    return KnotFit(knots, zeros, fitted, parameters, float(second.log_likelihood))


def _idle_dispersion(data: CD4Data) -> dict[str, np.ndarray]:
    """Holds at 0 the dispersion of AIDS counts, or of the rest, if none of them are fitted."""
    counted = np.nansum(np.asarray(data.counts), axis=0) > 0
    is_aids = np.array(SERIES) == "aids"
    is_fitted = [counted[~is_aids].any(), counted[is_aids].any()]
    return {"overdispersion": np.where(is_fitted, np.nan, 0)}
