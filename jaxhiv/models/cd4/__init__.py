"""Incidence and the undiagnosed, from HIV diagnoses by CD4 stage."""

from jaxhiv.models.cd4.curves import DiagnosisSchedule, RateInterval, incidence_basis
from jaxhiv.models.cd4.model import SERIES, CD4Data, CD4Model, LogNormalPrior, Migration

# The name under which `RateInterval` was first released.
Interval = RateInterval

__all__ = [
    "SERIES",
    "CD4Data",
    "CD4Model",
    "DiagnosisSchedule",
    "Interval",
    "LogNormalPrior",
    "Migration",
    "RateInterval",
    "incidence_basis",
]
