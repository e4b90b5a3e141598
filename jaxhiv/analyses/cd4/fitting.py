"""One group's fit: the choice of knots, a late start, and dispersion estimated afterwards."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.inference.ahead import blank_fit
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.likelihood_ratio import parameter_count
from jaxhiv.io.cd4.groups import Group
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.models.cd4 import (
    SERIES,
    CD4Data,
    CD4Model,
    DiagnosisSchedule,
    Interval,
    LogNormalPrior,
    incidence_basis,
)

# The 95% point of the chi-square law with one degree of freedom.
_NOTICEABLE_DEVIANCE = 3.84
_FEWEST_FREE_WEIGHTS = 2
_PARAMETER_OF_SETTING = {
    "rates": "progression_rates",
    "shares": "stage_shares",
    "primary_rate": "primary_rate",
    "aids_diagnosis_rate": "aids_diagnosis_rate",
}


class Candidate(NamedTuple):
    """The fit with one number of knots, whose first `zero_weights` weights are held at 0."""

    knots: int
    zero_weights: int
    fit: Fit[CD4Model]
    parameters: int
    log_likelihood: float

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)


def group_data(group: Group) -> CD4Data:
    """The counts that are fitted."""
    counts = [np.where(group.fitted[key], group.counts[key], np.nan) for key in SERIES]
    arrays = (np.column_stack(counts), group.cd4_share, np.nan_to_num(group.counts["deaths"]))
    return CD4Data(*jax.device_put(arrays))


def build_model(plan: Plan, knots: int) -> CD4Model:
    """The unfitted model. Every candidate is padded to one shape, so that they compile once."""
    settings, years = plan.settings, plan.years
    size = _weight_count(plan, max(plan.knots))
    basis = incidence_basis(len(years), knots, straight_end=settings.straight_end, size=size)
    intervals = [Interval(**each.model_dump()) for each in plan.intervals]
    schedule = DiagnosisSchedule.of(intervals, int(years[0]), int(years[-1]))
    given = settings.progression.model_dump(exclude_none=True)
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
        **{name: given[key] for key, name in _PARAMETER_OF_SETTING.items() if key in given},
    )
    centres = {"rates": model.progression_rates, "shares": model.stage_shares}
    priors: dict[str, Any] = {
        f"{key}_prior": LogNormalPrior(centre, jax.device_put(np.float64(sd)))
        for key, centre in centres.items()
        if (sd := given.get(f"{key}_prior_sd"))
    }
    return dataclasses.replace(model, **priors)


def fit_group(plan: Plan, group: Group) -> tuple[Candidate, list[Candidate]]:
    """The candidate with the least AIC among those that converged, and all the candidates."""
    data = group_data(group)
    cells = sum(int(group.fitted[key].sum()) for key in SERIES)
    levels = build_model(plan, plan.knots[0]).diagnosis_levels.size
    needs = {
        knots: _weight_count(plan, knots) - plan.settings.start_at_zero + levels
        for knots in plan.knots
    }
    if min(needs.values()) >= cells:
        raise InputError(
            f"The model has {min(needs.values())} parameters, and the group '{group.name}' only "
            f"{cells} counts to fit. Use fewer knots or intervals, or fit more years."
        )
    possible = [knots for knots in plan.knots if needs[knots] < cells]
    candidates = [fit_candidate(plan, knots, data) for knots in possible]
    return min(candidates, key=lambda each: (each.fit.reason is not None, each.aic)), candidates


def rehearsal_fit(plan: Plan, group: Group) -> Fit[CD4Model]:
    """A blank fit of the shape that `fit_group` gives."""
    model, data = build_model(plan, plan.knots[0]), group_data(group)
    blank = blank_fit(lambda: _fit(model, data, slice(None)))
    return dataclasses.replace(blank, model=dataclasses.replace(model, errors=plan.settings.errors))


def _weight_count(plan: Plan, knots: int) -> int:
    return knots + 4 - plan.settings.straight_end


def _fit(model: CD4Model, data: CD4Data, free_weights: slice) -> Fit[CD4Model]:
    fixed = {"incidence_weights": np.zeros(model.incidence_weights.size)}
    fixed["incidence_weights"][free_weights] = np.nan
    if model.errors == "negative-binomial":
        fixed |= _idle_dispersion(data)
    return fit(model, data, fixed=fixed)


def fit_candidate(plan: Plan, knots: int, data: CD4Data) -> Candidate:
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
        return Candidate(knots, zeros, fitted, parameters, float(fitted.log_likelihood))
    dispersed = dataclasses.replace(fitted.model, errors="negative-binomial")
    second = fit(dispersed, data, free=["overdispersion"], fixed=_idle_dispersion(data))
    if second.reason:
        return Candidate(knots, zeros, second, parameters, float(second.log_likelihood))
    model = dataclasses.replace(second.model, errors="two-step")
    fitted = eqx.tree_at(lambda whole: whole.model, fitted, model)
    parameters += parameter_count(second)
    return Candidate(knots, zeros, fitted, parameters, float(second.log_likelihood))


def _idle_dispersion(data: CD4Data) -> dict[str, np.ndarray]:
    """Holds at 0 the dispersion of AIDS counts, or of the rest, if none of them are fitted."""
    counted = np.nansum(np.asarray(data.counts), axis=0) > 0
    is_aids = np.array(SERIES) == "aids"
    return {
        "overdispersion": np.where([counted[~is_aids].any(), counted[is_aids].any()], np.nan, 0)
    }
