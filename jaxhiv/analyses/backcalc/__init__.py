"""Back-calculation of infections from AIDS counts."""

from jaxhiv.analyses.backcalc.analysis import backcalc

__all__ = ["backcalc"]
