"""Compartment models of the user's own design."""

from jaxhiv.models.compartments.model import Compartments

__all__ = ["Compartments"]
