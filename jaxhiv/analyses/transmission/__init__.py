"""Calibrating and simulating the transmission model of a model file."""

from jaxhiv.analyses.transmission.calibration import calibrate
from jaxhiv.analyses.transmission.simulation import simulate

__all__ = ["calibrate", "simulate"]
