"""The incubation time as the gap between ages at infection and ages at AIDS."""

from jaxhiv.models.ages.model import AgeModel

__all__ = ["AgeModel"]
