"""Incidence and the undiagnosed, from HIV diagnoses by CD4 stage."""

from jaxhiv.models.cd4.curves import DiagnosisSchedule, Interval, incidence_basis
from jaxhiv.models.cd4.model import SERIES, CD4Data, CD4Model, LogNormalPrior, Migration

__all__ = [
    "SERIES",
    "CD4Data",
    "CD4Model",
    "DiagnosisSchedule",
    "Interval",
    "LogNormalPrior",
    "Migration",
    "incidence_basis",
]
