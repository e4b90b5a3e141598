"""Correcting recent counts for the cases that have not yet been reported."""

from jaxhiv.analyses.delays.analysis import delays

__all__ = ["delays"]
