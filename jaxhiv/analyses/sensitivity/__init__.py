"""Which parameters a model's outputs depend on."""

from jaxhiv.analyses.sensitivity.analysis import sensitivity

__all__ = ["sensitivity"]
