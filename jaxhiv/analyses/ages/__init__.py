"""The incubation time from two age distributions."""

from jaxhiv.analyses.ages.analysis import ages

__all__ = ["ages"]
