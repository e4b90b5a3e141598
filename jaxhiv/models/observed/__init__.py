"""Observations apart from dynamics: data that attach to any named output of a model, and add up."""

from jaxhiv.models.observed.dynamics import Dynamics, ObservedValues
from jaxhiv.models.observed.series import (
    ObservedCounts,
    ObservedEstimates,
    ObservedProportions,
    ObservedSeries,
)

__all__ = [
    "Dynamics",
    "ObservedCounts",
    "ObservedEstimates",
    "ObservedProportions",
    "ObservedSeries",
    "ObservedValues",
]
