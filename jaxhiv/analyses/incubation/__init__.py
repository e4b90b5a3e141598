"""The time from exposure to onset, from censored and truncated observations."""

from jaxhiv.analyses.incubation.analysis import incubation

__all__ = ["incubation"]
