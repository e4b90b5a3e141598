"""A differentiable engine for estimating HIV epidemics.

Names load on first use, so that importing the package is instant and changes no JAX setting.
"""

import importlib
import time
from typing import TYPE_CHECKING, Any

from jaxhiv import _lazy

if TYPE_CHECKING:
    from jaxhiv.analyses.ages import ages as ages
    from jaxhiv.analyses.backcalc import backcalc as backcalc
    from jaxhiv.analyses.backcalc.infections import fit_infections as fit_infections
    from jaxhiv.analyses.bayesian import numpyro_model as numpyro_model
    from jaxhiv.analyses.bayesian import sample_posterior as sample_posterior
    from jaxhiv.analyses.cd4 import cd4 as cd4
    from jaxhiv.analyses.check import check as check
    from jaxhiv.analyses.delays import delays as delays
    from jaxhiv.analyses.epp import epp as epp
    from jaxhiv.analyses.general import analyse as analyse
    from jaxhiv.analyses.incubation import incubation as incubation
    from jaxhiv.analyses.joint import joint as joint
    from jaxhiv.analyses.modelling import calibrate as calibrate
    from jaxhiv.analyses.modelling import simulate as simulate
    from jaxhiv.analyses.optimise import optimise as optimise
    from jaxhiv.analyses.partners import partners as partners
    from jaxhiv.analyses.sensitivity import sensitivity as sensitivity
    from jaxhiv.analyses.stages import stages as stages
    from jaxhiv.analyses.sweep import sweep as sweep
    from jaxhiv.analyses.treatment import treatment as treatment
    from jaxhiv.datasets import example as example
    from jaxhiv.errors import InputError as InputError
    from jaxhiv.inference.fitting import fit as fit
    from jaxhiv.io.compartments.builder import ModelBuilder as ModelBuilder
    from jaxhiv.io.model_files import load_model as load_model
    from jaxhiv.io.tables import Table as Table
    from jaxhiv.io.tables import read_table as read_table
    from jaxhiv.result import Result as Result
    from jaxhiv.runtime import configure as configure

_IMPORTED_AT = time.time()
_HOMES = {
    "ModelBuilder": "io.compartments.builder",
    "optimise": "analyses.optimise",
    "analyse": "analyses.general",
    "calibrate": "analyses.modelling",
    "simulate": "analyses.modelling",
    "InputError": "errors",
    "Result": "result",
    "Table": "io.tables",
    "check": "analyses.check",
    "ages": "analyses.ages",
    "backcalc": "analyses.backcalc",
    "delays": "analyses.delays",
    "incubation": "analyses.incubation",
    "cd4": "analyses.cd4",
    "epp": "analyses.epp",
    "partners": "analyses.partners",
    "sensitivity": "analyses.sensitivity",
    "sweep": "analyses.sweep",
    "stages": "analyses.stages",
    "treatment": "analyses.treatment",
    "joint": "analyses.joint",
    "numpyro_model": "analyses.bayesian",
    "sample_posterior": "analyses.bayesian",
    "configure": "runtime",
    "example": "datasets",
    "fit": "inference.fitting",
    "fit_infections": "analyses.backcalc.infections",
    "load_model": "io.model_files",
    "read_table": "io.tables",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("durations", "models"):
        return importlib.import_module(f"jaxhiv.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("jaxhiv")
    return _lazy.load(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return [*__all__, "durations", "models"]
