"""Any model, from its data to a report."""

from jaxhiv.analyses.general.analysis import analyse

__all__ = ["analyse"]
