"""The inputs of the treatment era, estimated from a cohort."""

from jaxhiv.analyses.treatment.analysis import treatment

__all__ = ["treatment"]
