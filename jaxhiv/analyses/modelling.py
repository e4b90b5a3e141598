"""`simulate` and `calibrate`, for the transmission model and for compartment models."""

import dataclasses
from typing import Any

from jaxhiv.analyses.command import command
from jaxhiv.io.compartments.file import is_compartment_model
from jaxhiv.options.calibrate import CalibrateOptions
from jaxhiv.options.simulate import SimulateOptions
from jaxhiv.result import Result


@command(SimulateOptions)
def simulate(args: SimulateOptions) -> Result:
    result = _analysis(args.model).simulate(args.model, cases=args.cases)
    if args.uncertainty in (None, "none") and args.draws is None:
        return result
    note = (
        "simulate runs one model and has no intervals. For the uncertainty of a fit use "
        "calibrate, and for that of parameters use sweep."
    )
    return dataclasses.replace(result, warnings=[*result.warnings, note])


@command(CalibrateOptions)
def calibrate(args: CalibrateOptions) -> Result:
    return _analysis(args.model).calibrate(args)


def _analysis(model: Any) -> Any:
    if is_compartment_model(model):
        from jaxhiv.analyses.compartments import analysis as compartments

        return compartments
    from jaxhiv.analyses.transmission import analysis

    return analysis
