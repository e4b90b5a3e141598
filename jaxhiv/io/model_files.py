"""The model that a file describes, of whichever kind."""

from typing import Any

from jaxhiv.io.compartments.file import is_compartment_model
from jaxhiv.io.compartments.loading import CompartmentSource, load
from jaxhiv.io.transmission import building
from jaxhiv.io.transmission.file import ModelSource


def load_model(source: ModelSource | CompartmentSource) -> Any:
    """The `Transmission` or `Compartments` of a TOML file, to simulate, differentiate or sweep."""
    given: Any = source
    return load(given).model if is_compartment_model(given) else building.load_model(given)
