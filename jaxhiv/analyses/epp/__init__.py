"""The age-structured model of a generalised epidemic, from a Spectrum file."""

from jaxhiv.analyses.epp.analysis import epp

__all__ = ["epp"]
