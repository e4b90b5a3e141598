"""The model that a file describes, of whichever kind."""

from typing import Any

from jaxhiv.io.compartments.file import is_compartment_model
from jaxhiv.io.compartments.loading import CompartmentSource, load
from jaxhiv.io.transmission import building
from jaxhiv.io.transmission.file import ModelSource


def load_model(source: ModelSource | CompartmentSource) -> Any:
    """The `Transmission` or `Compartments` of a TOML file, to simulate, differentiate or sweep."""
    any_source: Any = source
    return (
        load(any_source).model
        if is_compartment_model(any_source)
        else building.load_model(any_source)
    )
