"""How a file is understood, shown without fitting anything."""

from jaxhiv.analyses.check.analysis import check

__all__ = ["check"]
