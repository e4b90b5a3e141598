"""A compartment model with its file, from either; and a model written back as a file."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tomli_w

from jaxhiv.errors import InputError
from jaxhiv.io.compartments.builder import ModelBuilder
from jaxhiv.io.compartments.building import build_model
from jaxhiv.io.compartments.file import CompartmentFile, read_compartment_file
from jaxhiv.io.compartments.fitted import check_can_be_fitted, starting_values
from jaxhiv.io.compartments.schema import CompartmentSettings
from jaxhiv.io.durations import describe_duration
from jaxhiv.io.files.toml import validate
from jaxhiv.io.priors import PriorSource, prior_entries, read_prior, source_name
from jaxhiv.models.compartments import Compartments
from jaxhiv.priors.stated import NumPyroPrior, WrittenPrior

CompartmentSource: TypeAlias = (
    Compartments | ModelBuilder | CompartmentFile | str | os.PathLike[str] | Mapping[str, Any]
)

# The keys of a parameter that are written afresh from its present values.
_VALUE_KEYS = ("by", "value", "file", "column", "before")


class Loaded(NamedTuple):
    """A model, and the file that describes it."""

    model: Compartments
    file: CompartmentFile


def load(source: CompartmentSource) -> Loaded:
    """A model that is given as such keeps its present values."""
    if isinstance(source, ModelBuilder):
        source = source.build()
    if not isinstance(source, Compartments):
        file = read_compartment_file(source)
        return Loaded(build_model(file), file)
    if not source.description:
        raise InputError("This model has no description. Load its file again.")
    content, name, folder = json.loads(source.description)
    settings = validate(content, CompartmentSettings, name)
    return Loaded(source, CompartmentFile(settings, name, Path(folder)))


def with_given_priors(loaded: Loaded, source: PriorSource | None) -> Loaded:
    """The model with these priors, each in place of any that the parameter has."""
    if source is None:
        return loaded
    priors, starts = dict(loaded.model.priors), starting_values(loaded.model)
    for name, entry in prior_entries(source, source_name(source)).items():
        where = f"{source_name(source)}: {name}"
        try:
            check_can_be_fitted(name, starts, loaded.file)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        prior = read_prior(entry, where, starts[name])
        if isinstance(prior, NumPyroPrior):
            prior = prior.written() or prior
        priors[name] = prior
    # The model is built again, since the ranges of its parameters follow their priors.
    changed = Loaded(dataclasses.replace(loaded.model, priors=tuple(priors.items())), loaded.file)
    settings = validate(present_content(changed), CompartmentSettings, loaded.file.name)
    file = dataclasses.replace(loaded.file, settings=settings)
    return Loaded(build_model(file, unwritten_priors(changed.model)), file)


def unwritten_priors(model: Compartments) -> dict[str, NumPyroPrior]:
    """The model's priors that a file cannot state."""
    return {name: prior for name, prior in model.priors if isinstance(prior, NumPyroPrior)}


def present_content(loaded: Loaded) -> dict[str, Any]:
    """The file's keys with the model's present values, and with every table and prior in full."""
    model, content = loaded.model, loaded.file.content()
    for name, _, axes in model.declared:
        content["parameters"][name] = _present_entry(model, name, axes, content["parameters"][name])
    for name, entry in content.get("durations", {}).items():
        if name in model.durations:
            content["durations"][name] = describe_duration(model.durations[name])
        else:
            keys = [f"{name}.{label}" for label in model.axis_labels()[entry["by"]]]
            entry["value"] = [describe_duration(model.durations[key]) for key in keys]
    content["priors"] = {
        name: prior.table() for name, prior in model.priors if isinstance(prior, WrittenPrior)
    }
    return content


def _present_entry(model: Compartments, name: str, axes: tuple[str, ...], entry: Any) -> Any:
    """A parameter's entry in the file, with its present values."""
    value = np.asarray(model.values[name]).tolist()
    if not isinstance(entry, dict):
        return value
    table = {key: setting for key, setting in entry.items() if key not in _VALUE_KEYS}
    curve = dict(model.structure.curves).get(name)
    # A curve's first axis is that of its knots.
    strata = axes if curve is None else axes[1:]
    if strata:
        table["by"] = [axis.removeprefix("partner_") for axis in strata]
    if curve is None:
        table["value"] = value
    elif curve.kind == "spline":
        table["knots"] = value
    else:
        # A value at the end of a year has its knot at the start of the next.
        offset = 1 if entry.get("interpolate") == "end" else 0
        years = [int(knot - offset) for knot in curve.knots]
        table["table"] = dict(zip(map(str, years), value, strict=True))
        if years[0] > model.years[0]:
            table["before"] = table["table"].pop(str(years[0]))
    return table


def model_file_text(loaded: Loaded) -> str:
    """A model file that gives this very model, with a comment for each prior that it lacks."""
    comments = [
        f"# The prior of {name} is not recorded here: {' '.join(prior.text.split())}\n"
        for name, prior in unwritten_priors(loaded.model).items()
    ]
    return "".join(comments) + tomli_w.dumps(present_content(loaded))
