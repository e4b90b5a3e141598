"""Transmission rates by stage of infection, from the partners of people with AIDS."""

from jaxhiv.analyses.partners.analysis import partners

__all__ = ["partners"]
