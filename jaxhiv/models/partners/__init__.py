"""Transmission within couples, by the stage of the partner who was infected first."""

from jaxhiv.models.partners.exposure import Couples, couples
from jaxhiv.models.partners.model import PartnerModel

__all__ = ["Couples", "PartnerModel", "couples"]
