"""Reading a compartment model for a command that also takes the transmission model."""

from pathlib import Path
from typing import Any

from jaxhiv.cli.reading import Reading
from jaxhiv.cli.size import Size
from jaxhiv.errors import InputError


def compartment_file(model: Path, reading: Reading, size: Size) -> Any:
    """The checked file, or None if it describes another kind of model."""
    from jaxhiv.io.compartments.file import is_compartment_model, read_compartment_file

    if not is_compartment_model(model):
        return None
    if reading != Reading():
        raise InputError(
            f"{model} may name several tables, so options for reading one do not apply. Give "
            "columns, where or sheet under [observations.NAME] instead."
        )
    return read_compartment_file(model, **vars(size))
