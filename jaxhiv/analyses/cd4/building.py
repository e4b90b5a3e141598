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
    size = weight_count(plan, max(plan.knots))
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


def weight_count(plan: Plan, knots: int) -> int:
    """The spline's weights, without the one that a straight end settles."""
    return knots + 4 - plan.settings.straight_end
