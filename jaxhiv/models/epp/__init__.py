"""The age-structured model of a generalised epidemic, with antenatal and survey data."""

from jaxhiv.models.epp.country import Country
from jaxhiv.models.epp.model import AgeStructured
from jaxhiv.models.epp.scenarios import ArtScenarios
from jaxhiv.models.epp.surveillance import Surveillance

__all__ = ["AgeStructured", "ArtScenarios", "Country", "Surveillance"]
