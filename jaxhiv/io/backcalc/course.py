"""What the user says of the course of infection: incubation, survival and treatment."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError
from jaxhiv.io.backcalc import TreatmentSource
from jaxhiv.io.backcalc.series import CountHistory
from jaxhiv.io.backcalc.waiting import read_waiting
from jaxhiv.io.durations import describe_duration
from jaxhiv.models.backcalc import ByCalendarTime
from jaxhiv.models.backcalc.model import UNTREATED_DEATH_RATE

if TYPE_CHECKING:
    from jaxhiv.io.backcalc.treatment_file import TreatmentFile

# A duration, and others that take its place from given calendar times.
Specs = tuple[Any, Mapping[float | str, Any] | None]

_UNTREATED_SURVIVAL = f"exponential:rate={UNTREATED_DEATH_RATE},unit=years"
# Combination therapy spread during 1996.
_LAST_UNTREATED_YEAR = 1997


class GivenCourse(NamedTuple):
    """`draws` are those of fitted durations, by the model's names for their parameters."""

    durations: dict[str, Any]
    draws: dict[str, np.ndarray]
    treatments: list["TreatmentFile"] | None
    settings: dict[str, Any]
    warnings: list[str]


def read_course(
    series: CountHistory,
    unit: str,
    incubation: Specs,
    survival: Specs,
    treatment: TreatmentSource | None,
) -> GivenCourse:
    """Durations in years. Without an incubation, the treatment file's stages stand for it."""
    first_incubation, later_incubations = incubation
    first_survival, later_survivals = survival
    if first_incubation is None and (treatment is None or later_incubations):
        raise InputError("Give --incubation, such as bacchetti-moss or weibull:shape=2.5,scale=11.")
    if first_survival is None:
        first_survival = _UNTREATED_SURVIVAL
    specs = {"incubation": incubation, "survival": (first_survival, later_survivals)}
    waits = {
        name: read_waiting(name, spec, later, unit, series.years_per_unit)
        for name, (spec, later) in specs.items()
        if spec is not None
    }
    treatments = None
    settings = {name: _described(wait.duration) for name, wait in waits.items()}
    if treatment is not None:
        from jaxhiv.io.backcalc.treatment_file import read_treatment  # pydantic is slow to import

        treatments = read_treatment(treatment, series.groups)
        dumps = (file.model_dump(exclude={"groups"}) for file in treatments)
        settings["treatment"] = dict(zip(series.groups, dumps, strict=True))
    warnings = [warning for wait in waits.values() for warning in wait.warnings]
    return GivenCourse(
        {name: wait.duration for name, wait in waits.items()},
        {
            f"{name}.{key}": draws
            for name, wait in waits.items()
            for key, draws in wait.draws.items()
        },
        treatments,
        settings,
        warnings + _era_warnings(series, treatments, bool(later_incubations), any(survival)),
    )


def _described(duration: Duration | ByCalendarTime) -> Any:
    """The duration as it could be written in a file."""
    if isinstance(duration, ByCalendarTime):
        return {"changes": duration.changes, "durations": list(map(_described, duration.durations))}
    try:
        return describe_duration(duration) | {"unit": "years"}
    except InputError:
        return type(duration).__name__


def _era_warnings(
    series: CountHistory,
    treatments: list["TreatmentFile"] | None,
    incubation_changes: bool,
    has_survival: bool,
) -> list[str]:
    warnings = []
    present = series.years[series.past]
    if treatments and not series.years[0] - 100 < treatments[0].uptake.years[0] < present + 100:
        raise InputError(
            f"Treatment begins in {treatments[0].uptake.years[0]:g}, but the counts run from "
            f"{series.years[0]:g} to {present:g}. Date both in calendar years."
        )
    late = series.is_dated and present > _LAST_UNTREATED_YEAR
    if late and not treatments and not incubation_changes:
        warnings.append(
            "The counts run past 1996, but the incubation is the same throughout. Where treatment "
            "has delayed AIDS, that reads as a fall in infections: give --treatment."
        )
    if (late or treatments) and not has_survival:
        warnings.append(
            "Survival with AIDS is taken as untreated (mean 2 years), which understates the number "
            "living in the treatment era. Give --survival-from YEAR=DURATION."
        )
    if treatments and treatments[0].stand_ins:
        warnings.append(
            "The treatment file holds stand-in values, not estimates. The results depend on them, "
            "and the intervals take them as known."
        )
    return warnings
