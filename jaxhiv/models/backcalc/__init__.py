"""Back-calculation of infections from AIDS counts, before and during the treatment era."""

from jaxhiv.models.backcalc.course import ByCalendarTime, Course
from jaxhiv.models.backcalc.model import BackCalculation, CaseSeries
from jaxhiv.models.backcalc.pathways import Pathways
from jaxhiv.models.backcalc.treatment import Treatment, Uptake

__all__ = [
    "BackCalculation",
    "ByCalendarTime",
    "CaseSeries",
    "Course",
    "Pathways",
    "Treatment",
    "Uptake",
]
