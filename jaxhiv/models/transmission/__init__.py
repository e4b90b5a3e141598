"""The risk-group transmission model."""

from jaxhiv.models.transmission.infectivity import InfectivityByStage, InfectivityByTime
from jaxhiv.models.transmission.interventions import Intervention
from jaxhiv.models.transmission.model import Transmission
from jaxhiv.models.transmission.plan import Trajectory

__all__ = ["InfectivityByStage", "InfectivityByTime", "Intervention", "Trajectory", "Transmission"]
