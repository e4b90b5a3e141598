"""Incidence and the undiagnosed, from HIV diagnoses by CD4 count."""

from jaxhiv.analyses.cd4.analysis import cd4

__all__ = ["cd4"]
