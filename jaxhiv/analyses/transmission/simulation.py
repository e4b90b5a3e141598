"""`simulate`: the epidemic that a model file describes."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxhiv import runtime
from jaxhiv.analyses.compartments import analysis as compartments
from jaxhiv.analyses.transmission import cautions, presenting
from jaxhiv.analyses.transmission.tables import Epidemic
from jaxhiv.errors import InputError
from jaxhiv.inference.options import Interval
from jaxhiv.io.compartments.file import is_compartment_model
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.tables import TableSource
from jaxhiv.io.transmission.building import load_model
from jaxhiv.io.transmission.cases import Cases, read_cases
from jaxhiv.io.transmission.file import ModelSource, read_model_file
from jaxhiv.models.transmission import Transmission
from jaxhiv.result import Result


@records_inputs
def simulate(model: ModelSource, *, cases: TableSource | None = None) -> Result:
    """Run a transmission or compartment model at the values in its file.

    Args:
        model: A TOML model file, a mapping with the same keys, or a compartment model.
        cases: AIDS counts to set beside the expected ones, in place of the file's own.
    """
    if is_compartment_model(model):
        return compartments.simulate(model, cases=cases)
    runtime.require_float64()
    file, warnings = read_model_file(model), []
    built = load_model(file)
    counts: Cases | None = None
    try:
        if cases is not None or file.settings.cases is not None:
            counts = read_cases(file, cases)
            warnings += counts.warnings
    except InputError as error:
        if cases is not None:
            raise
        warnings.append(f"The simulation is not compared with observed cases. {error}")
    quantities = {name: Interval.bare(value) for name, value in jax.device_get(_run(built)).items()}
    if not all(np.isfinite(found.value).all() for found in quantities.values()):
        raise InputError(f"{file.name}: the simulation overflows. Check the size of every rate.")
    epidemic = Epidemic(file.settings, quantities, counts.adjusted if counts else None)
    return Result(
        model="transmission",
        title=file.settings.title,
        warnings=warnings + cautions.about_dynamics(epidemic, np.asarray(built.at_risk)),
        settings={"uncertainty": "none"} | file.summary(),
        input_hash=counts.digest if counts else file.digest,
        device=runtime.device_description(),
        **presenting.contents(epidemic, 0.95),
    )


@eqx.filter_jit
def _run(model: Transmission) -> dict[str, Array]:
    return model.derived() | {"contact_rates": model.yearly_contact_rates()}
