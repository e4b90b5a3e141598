"""The incubation time as the gap between ages at infection and ages at AIDS."""

from jaxhiv.models.ages.model import AgeModel
from jaxhiv.models.ages.samples import AgeSample, age_sample

__all__ = ["AgeModel", "AgeSample", "age_sample"]
