"""Reading the files that a command names, under its options for reading.

Nothing here loads JAX, so that a wrong file or header is refused at once. Each function imports its
own readers, since a command should not wait for those of the others.
"""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from jaxhiv import options
from jaxhiv.errors import InputError
from jaxhiv.options.cd4 import SETTINGS
from jaxhiv.options.common import Command, ReadingOptions, SizeLimits
from jaxhiv.options.sweep import Sweeping

if TYPE_CHECKING:
    from jaxhiv.io.tables import Table

Args = TypeVar("Args", bound=Command)
# The inputs that were read, by the names of their options.
Inputs = dict[str, Any]


class Reader:
    """`read_table` under a command's options. The warnings of its `tables` may explain an error."""

    def __init__(self, args: Command) -> None:
        self.options = args.given(ReadingOptions) if isinstance(args, ReadingOptions) else {}
        self.tables: list[Table] = []

    def __call__(self, source: Any, **changes: Any) -> "Table":
        from jaxhiv.io.tables import read_table

        self.tables.append(read_table(source, **self.options | changes))
        return self.tables[-1]


def read_inputs(args: Args, read: Reader) -> Args:
    """The options with the inputs in place of their paths, and without the options for reading."""
    defaults = {name: getattr(ReadingOptions, name) for name in read.options}
    return dataclasses.replace(args, **_inputs(args, read) | defaults)


@functools.singledispatch
def _inputs(args: Command, read: Reader) -> Inputs:
    raise NotImplementedError(args.name)


@_inputs.register
def _ages(args: options.AgesOptions, read: Reader) -> Inputs:
    """The files differ in their headers, so each takes the --column options that fit it."""
    from jaxhiv.io.ages import is_duration, is_grouped
    from jaxhiv.io.tables.headers import spelt

    columns = dict(args.columns) if isinstance(args.columns, Mapping) else {}
    tables, unused = {}, dict(columns)
    for name in ("infected", "cases", "cd4"):
        if (source := getattr(args, name)) is None or is_duration(source):
            continue
        if columns:
            headers = read(source, columns=None).headers
            read.tables.pop()
            present = {key: header for key, header in columns.items() if spelt(header, headers)}
            unused = {key: header for key, header in unused.items() if key not in present}
            tables[name] = read(source, columns=present)
        else:
            tables[name] = read(source)
    if unused:
        raise InputError(
            f"--column {'='.join(min(unused.items()))} names a header of none of the files. Write "
            "NAME=HEADER."
        )
    for name, table in tables.items():
        is_grouped(table, "cd4" if name == "cd4" else "age")
    return tables


@_inputs.register
def _backcalc(args: options.BackcalcOptions, read: Reader) -> Inputs:
    from jaxhiv.io.backcalc.series import read_period_counts

    read_period_counts(table := read(args.data))
    return {"data": table}


@_inputs.register
def _calibrate(args: options.CalibrateOptions, read: Reader) -> Inputs:
    from jaxhiv.io.transmission.aids_counts import Cases, case_file, read_aids_counts
    from jaxhiv.io.transmission.file import ModelFile

    file = _model_file(args, read)
    if not isinstance(file, ModelFile) or isinstance(args.cases, Cases):
        return {"model": file} | _table_of_cases(args, read)
    if args.cases is None and not file.settings.cases and file.settings.observations:
        return {"model": file}
    table = read(case_file(file) if args.cases is None else args.cases)
    return {"model": file, "cases": read_aids_counts(file, table)}


@_inputs.register
def _simulate(args: options.SimulateOptions, read: Reader) -> Inputs:
    file = _model_file(args, read)
    # Otherwise the analysis reads the file's own cases, and only warns if it cannot.
    if read.options and args.cases is None and (path := _own_cases(file)):
        return {"model": file, "cases": read(path)}
    return {"model": file} | _table_of_cases(args, read)


def _own_cases(file: Any) -> Any:
    return getattr(getattr(file, "settings", None), "cases", None)


def _table_of_cases(args: Any, read: Reader) -> Inputs:
    return {"cases": read(args.cases)} if read.options and args.cases is not None else {}


def _model_file(args: Any, read: Reader) -> Any:
    """The checked file of either kind of model. A model that is built already stays as it is."""
    from jaxhiv.io.compartments.file import is_compartment_model, read_compartment_file

    has_compartments = is_compartment_model(args.model)
    if has_compartments and read.options:
        name = args.model if isinstance(args.model, str | os.PathLike) else "The model"
        raise InputError(
            f"{name} may name several tables, so options for reading one do not apply. Give "
            "columns, where or sheet under [observations.NAME] instead."
        )
    if not _is_unread(args.model):
        return args.model
    if has_compartments:
        return read_compartment_file(args.model, **args.given(SizeLimits))
    from jaxhiv.io.transmission.file import read_model_file

    return read_model_file(args.model, **args.given(SizeLimits))


def _is_unread(model: Any) -> bool:
    return isinstance(model, str | os.PathLike | Mapping)


@_inputs.register
def _cd4(args: options.CD4Options, read: Reader) -> Inputs:
    from jaxhiv.io.cd4.read import read_cd4

    return {"data": read_cd4(args, read)} | dict.fromkeys(["settings", "counts", *SETTINGS])


@_inputs.register
def _check(args: options.CheckOptions, read: Reader) -> Inputs:
    from jaxhiv.io.file_kinds import file_kind

    if file_kind(args.source) == "table":
        return {"source": read(args.source)}
    if read.options:
        raise InputError(f"{args.source} is not a table. Leave out the options for reading one.")
    return {}


@_inputs.register
def _delays(args: options.DelaysOptions, read: Reader) -> Inputs:
    from jaxhiv.io.delays import check_header

    check_header(table := read(args.data))
    return {"data": table}


@_inputs.register
def _epp(args: options.EppOptions, read: Reader) -> Inputs:
    from jaxhiv.io.epp.spectrum import read_spectrum
    from jaxhiv.io.tables import read_table

    limits: Inputs = {"max_file_mb": args.max_file_mb, "max_unpacked_mb": args.max_unpacked_mb}
    inputs: Inputs = {"data": read_spectrum(args.data, **limits)}
    if args.surveillance is not None:
        sources = args.surveillance if isinstance(args.surveillance, list) else [args.surveillance]
        inputs["surveillance"] = [read(source) for source in sources]
    if args.populations is not None:
        # --column and --where are about the surveillance tables.
        inputs["populations"] = read_table(args.populations, encoding=args.encoding, **limits)
    return inputs


@_inputs.register
def _incubation(args: options.IncubationOptions, read: Reader) -> Inputs:
    from jaxhiv.io.incubation.layouts import fitting_layouts

    fitting_layouts(table := read(args.data))
    return {"data": table}


@_inputs.register
def _joint(args: options.JointOptions, read: Reader) -> Inputs:
    from jaxhiv.io.joint import read_study

    return {"study": read_study(args.study)}


@_inputs.register
def _optimise(args: options.OptimiseOptions, read: Reader) -> Inputs:
    from jaxhiv.io.compartments.file import is_compartment_model

    if isinstance(args.model, str | os.PathLike) and not is_compartment_model(args.model):
        raise InputError(
            f"{args.model} has no [compartments], and optimise needs a compartment model. See "
            "budget.toml of: jaxhiv example care-cascade"
        )
    return {"model": _model_file(args, read)}


@_inputs.register
def _partners(args: options.PartnersOptions, read: Reader) -> Inputs:
    table = read(args.data)
    table.require("exposure_before", "exposure_after", "last_negative", "first_positive")
    return {"data": table}


@_inputs.register
def _stages(args: options.StagesOptions, read: Reader) -> Inputs:
    table = read(args.data)
    table.require("subject", "time", "state")
    return {"data": table}


@_inputs.register
def _sweep(args: Sweeping, read: Reader) -> Inputs:
    from jaxhiv.io.sweep.file import read_sweep_file

    model: Any = args.model
    return {"model": read_sweep_file(model, **args.given(SizeLimits))} if _is_unread(model) else {}


@_inputs.register
def _treatment(args: options.TreatmentOptions, read: Reader) -> Inputs:
    from jaxhiv.io.backcalc.cohort import check_header

    check_header(table := read(args.data))
    return {"data": table}
