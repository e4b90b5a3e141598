"""The risk-group transmission model."""

from jaxhiv.models.transmission.infectivity import InfectivityByStage, InfectivityByTime
from jaxhiv.models.transmission.interventions import Intervention
from jaxhiv.models.transmission.model import Transmission

__all__ = ["InfectivityByStage", "InfectivityByTime", "Intervention", "Transmission"]
