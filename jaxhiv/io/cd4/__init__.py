"""Surveillance counts and settings for the CD4-stage model, in any of their three forms."""

from jaxhiv.io.cd4.read import read_surveillance
from jaxhiv.io.cd4.surveillance import DiagnosisCounts

__all__ = ["DiagnosisCounts", "read_surveillance"]
