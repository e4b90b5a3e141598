"""Several data sets fitted in one likelihood."""

from jaxhiv.analyses.joint.analysis import joint

__all__ = ["joint"]
