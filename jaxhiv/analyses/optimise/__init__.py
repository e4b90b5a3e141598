"""Sharing a budget among programmes."""

from jaxhiv.analyses.optimise.analysis import optimise

__all__ = ["optimise"]
