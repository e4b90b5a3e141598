"""Evaluating a model at many draws of its parameters."""

from jaxhiv.analyses.sweep.analysis import sweep

__all__ = ["sweep"]
