"""Rates of moving between stages, from people who are seen from time to time."""

from jaxhiv.analyses.stages.analysis import stages

__all__ = ["stages"]
