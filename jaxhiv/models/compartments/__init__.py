"""Compartment models that users design."""

from jaxhiv.models.compartments.model import Compartments

__all__ = ["Compartments"]
