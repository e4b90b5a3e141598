"""Waiting times that are censored, truncated, or counted from an uncertain exposure."""

from jaxhiv.models.incubation.model import Incubation
from jaxhiv.models.incubation.observations import Observations, observations

__all__ = ["Incubation", "Observations", "observations"]
