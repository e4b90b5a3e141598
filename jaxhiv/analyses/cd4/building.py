"""The model and its data, from complete settings and a group's counts."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxhiv.analyses.cd4.groups import Group
from jaxhiv.analyses.cd4.plan import Plan
from jaxhiv.models import cd4
from jaxhiv.models.cd4 import SERIES, CD4Data, CD4Model

_PARAMETER_OF_SETTING = {"rates": "progression_rates", "shares": "stage_shares"}


def group_data(group: Group) -> CD4Data:
    """The counts that are fitted, and those that only add to or take from the living."""
    counts = np.column_stack(
        [np.where(group.fitted[key], group.counts[key], np.nan) for key in SERIES]
    )
    completeness = np.column_stack([group.completeness[key] for key in SERIES])

    def eventual(key: str) -> Any:
        """The counts once all are reported, with 0 where there are none."""
        return np.nan_to_num(group.counts[key] / group.completeness[key])

    migration = cd4.Migration(*map(eventual, cd4.Migration._fields))
    arrays = (counts, group.cd4_share, eventual("deaths"), completeness, migration)
    return CD4Data(*jax.device_put(arrays))


def build_model(plan: Plan, knots: int) -> CD4Model:
    """The unfitted model. Every candidate is padded to one shape, so that they compile once."""
    settings, years = plan.settings, plan.years
    size = weight_count(plan, max(plan.knots))
    basis = cd4.incidence_basis(len(years), knots, straight_end=settings.straight_end, size=size)
    intervals = [cd4.RateInterval(**interval.model_dump()) for interval in plan.intervals]
    schedule = cd4.DiagnosisSchedule.of(intervals, int(years[0]), int(years[-1]))
    progression = settings.progression.model_dump(exclude_none=True)
    prior_sds = {key: progression.pop(f"{key}_prior_sd", None) for key in _PARAMETER_OF_SETTING}
    began = settings.register_began or years[0]
    years_to_register = jax.device_put((began - years).clip(0)) if began > years[0] else None
    model = CD4Model(
        jax.device_put(basis),
        schedule,
        int(years[0]),
        incidence_weights=jax.device_put(np.zeros(size)),
        diagnosis_levels=jax.device_put(np.zeros(len(schedule.labels))),
        extra_stage_4_rate=jax.device_put(settings.extra_stage_4_rate),
        errors="poisson" if settings.errors == "two-step" else settings.errors,
        years_to_register=years_to_register,
        **{_PARAMETER_OF_SETTING.get(key, key): value for key, value in progression.items()},
    )
    priors: dict[str, Any] = {}
    for key, name in _PARAMETER_OF_SETTING.items():
        if prior_sds[key]:
            sd = jax.device_put(np.float64(prior_sds[key]))
            priors[f"{key}_prior"] = cd4.LogNormalPrior(getattr(model, name), sd)
    return dataclasses.replace(model, **priors)


def weight_count(plan: Plan, knots: int) -> int:
    """A cubic spline has 4 weights more than inner knots. A straight end settles one of them."""
    return knots + 3 if plan.settings.straight_end else knots + 4
