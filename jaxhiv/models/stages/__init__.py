"""Continuous-time Markov models of people who are seen from time to time."""

from jaxhiv.models.stages.model import StageModel
from jaxhiv.models.stages.panel import Panel, Steps, arrange

__all__ = ["Panel", "StageModel", "Steps", "arrange"]
