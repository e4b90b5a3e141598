"""Several models and their data sets in one likelihood."""

from jaxhiv.models.joint.links import Link, SameDuration, SameInfectivity, SameValue
from jaxhiv.models.joint.model import JointModel

__all__ = ["JointModel", "Link", "SameDuration", "SameInfectivity", "SameValue"]
