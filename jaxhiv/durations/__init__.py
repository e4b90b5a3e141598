"""Waiting-time distributions. Whatever one model estimates, every other accepts."""

from jaxhiv.durations.base import Duration
from jaxhiv.durations.composites import Mixture, Shifted
from jaxhiv.durations.extreme_value import Gompertz, Gumbel
from jaxhiv.durations.family import Family
from jaxhiv.durations.gamma import Gamma
from jaxhiv.durations.log_time import LogLogistic, LogNormal, Weibull
from jaxhiv.durations.phase_type import Exponential, MultiState, PhaseType, Staged
from jaxhiv.durations.piecewise import PiecewiseHazard
from jaxhiv.durations.summed import Summed

FAMILIES: dict[str, type[Family]] = {
    "exponential": Exponential,
    "weibull": Weibull,
    "loglogistic": LogLogistic,
    "gamma": Gamma,
    "lognormal": LogNormal,
    "gompertz": Gompertz,
    "gumbel": Gumbel,
}

__all__ = [
    "FAMILIES",
    "Duration",
    "Exponential",
    "Gamma",
    "Gompertz",
    "Gumbel",
    "LogLogistic",
    "LogNormal",
    "Mixture",
    "MultiState",
    "PhaseType",
    "PiecewiseHazard",
    "Shifted",
    "Staged",
    "Summed",
    "Weibull",
]
