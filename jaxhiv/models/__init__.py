"""The models, as Equinox modules that can be compiled, differentiated, mapped and fitted."""

from typing import TYPE_CHECKING, Any

from jaxhiv import _lazy

if TYPE_CHECKING:
    from jaxhiv.models.ages import AgeModel as AgeModel
    from jaxhiv.models.backcalc import BackCalculation as BackCalculation
    from jaxhiv.models.backcalc import CaseSeries as CaseSeries
    from jaxhiv.models.base import Model as Model
    from jaxhiv.models.cd4 import CD4Data as CD4Data
    from jaxhiv.models.cd4 import CD4Model as CD4Model
    from jaxhiv.models.counts import CountData as CountData
    from jaxhiv.models.counts import CountModel as CountModel
    from jaxhiv.models.counts import NegativeBinomial as NegativeBinomial
    from jaxhiv.models.counts import Poisson as Poisson
    from jaxhiv.models.epp import AgeStructured as AgeStructured
    from jaxhiv.models.incubation import Incubation as Incubation
    from jaxhiv.models.incubation.observations import observations as observations
    from jaxhiv.models.observed import Dynamics as Dynamics
    from jaxhiv.models.observed import ObservedCounts as ObservedCounts
    from jaxhiv.models.observed import ObservedEstimates as ObservedEstimates
    from jaxhiv.models.observed import ObservedProportions as ObservedProportions
    from jaxhiv.models.partners import PartnerModel as PartnerModel
    from jaxhiv.models.stages import StageModel as StageModel
    from jaxhiv.models.transmission import InfectivityByStage as InfectivityByStage
    from jaxhiv.models.transmission import InfectivityByTime as InfectivityByTime
    from jaxhiv.models.transmission import Intervention as Intervention
    from jaxhiv.models.transmission import Transmission as Transmission

_HOMES = {
    "AgeModel": "ages",
    "AgeStructured": "epp",
    "BackCalculation": "backcalc",
    "CaseSeries": "backcalc",
    "Incubation": "incubation",
    "observations": "incubation",
    "PartnerModel": "partners",
    "StageModel": "stages",
    "CD4Data": "cd4",
    "CD4Model": "cd4",
    "CountData": "counts",
    "CountModel": "counts",
    "Model": "base",
    "NegativeBinomial": "counts",
    "Dynamics": "observed",
    "ObservedCounts": "observed",
    "ObservedEstimates": "observed",
    "ObservedProportions": "observed",
    "Poisson": "counts",
    "InfectivityByStage": "transmission",
    "InfectivityByTime": "transmission",
    "Intervention": "transmission",
    "Transmission": "transmission",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return _lazy.load(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
