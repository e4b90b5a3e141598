"""From a model file to a compartment model."""

import dataclasses
import functools
import json
import keyword
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.compartments import schema
from jaxhiv.io.compartments.changes import scenario_changes
from jaxhiv.io.compartments.checks import check_numbers
from jaxhiv.io.compartments.file import CompartmentFile
from jaxhiv.io.compartments.fitted import with_priors
from jaxhiv.io.compartments.flows import DurationParts, FlowReader
from jaxhiv.io.compartments.parameters import ParameterValues, each_stratum, read_parameter
from jaxhiv.io.compartments.schema import EVERYONE, listed
from jaxhiv.io.compartments.sizes import DEFAULT_SHOWN, MAX_PARAMETER_VALUES, check_count
from jaxhiv.io.durations import read_duration
from jaxhiv.io.files.toml import validate
from jaxhiv.models.compartments import Compartments, formulas
from jaxhiv.models.compartments.evaluation import SHARES_TOLERANCE
from jaxhiv.models.compartments.formulas import FLOWS, PEOPLE, Axes, Node
from jaxhiv.models.compartments.model import BASELINE
from jaxhiv.models.compartments.names import FUNCTIONS, Names, View
from jaxhiv.models.compartments.ranges import Range
from jaxhiv.models.compartments.structure import Flow, FlowTarget, Route, Stratification, Structure
from jaxhiv.parameters import as_floats
from jaxhiv.priors.stated import NumPyroPrior

_RESERVED = {"time", "year", "scenario", "observations", "flows", "fitted", EVERYONE, *FUNCTIONS}


class _TermCount:
    """The terms of the formulas read so far, so that a refusal names the key that is too many."""

    def __init__(self) -> None:
        self.total = 0

    def add(self, nodes: Iterable[Node]) -> None:
        self.total += sum(node.terms for node in nodes)
        formulas.check_terms_in_model(self.total)


def build_model(
    file: CompartmentFile, unwritten_priors: Mapping[str, NumPyroPrior] | None = None
) -> Compartments:
    """The model that the file describes, without its observations.

    `unwritten_priors` are further priors, of families that a file cannot state.
    """
    settings = file.settings
    _check_names(file)
    everyone = {EVERYONE: " + ".join(file.compartments)}
    names = Names(_strata(file), outputs=everyone | settings.outputs)
    compartments = {}
    for name, strata in file.compartments.items():
        with file.blaming(f"compartments.{name}"):
            compartments[name] = names.axes(strata)
    names.add_counts(compartments.items(), PEOPLE)
    parameters = _parameters(file, names)
    durations, duration_parts = _durations(file, names)
    structure = _structure(file, FlowReader(names, compartments, duration_parts), parameters)
    parameters |= _as_shares(file, parameters)
    values = {name: parameter.value for name, parameter in parameters.items()}
    check_numbers(file, structure, values)
    model = Compartments(
        structure=_with_scenarios(file, structure, values),
        values={name: as_floats(value) for name, value in values.items()},
        durations=durations,
        declared=tuple(
            (name, parameter.value_range, parameter.axes) for name, parameter in parameters.items()
        ),
        scheme=settings.chosen_scheme,
        description=json.dumps([file.content(), file.name, str(file.folder.resolve())]),
    )
    return with_priors(model, file, unwritten_priors or {})


def _check_names(file: CompartmentFile) -> None:
    """Every name must be able to stand in a formula, and mean one thing there."""
    settings = file.settings
    tables: dict[str, Iterable[str]] = {
        "strata": settings.strata,
        "compartments": settings.compartments,
        "parameters": settings.parameters,
        "durations": settings.durations,
        "forces": settings.forces,
        "outputs": settings.outputs,
        "flows": dict.fromkeys(name for flow in settings.flows for name in flow.names),
    }
    meanings = dict.fromkeys(_RESERVED, "a word that formulas or tables use")
    for key, names in tables.items():
        for name in names:
            with file.blaming(key):
                if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name):
                    raise InputError(f"'{name}' cannot stand in a formula. Use a name like on_art.")
                if name in meanings:
                    raise InputError(f"'{name}' is already {meanings[name]}. Rename it.")
                if name.endswith(("_lower", "_upper")):
                    raise InputError(f"'{name}' would read as a limit in tables. Rename it.")
            meanings[name] = f"a name in {key}"


def _strata(file: CompartmentFile) -> tuple[Stratification, ...]:
    strata: list[Stratification] = []
    for name, entry in file.settings.strata.items():
        if isinstance(entry, schema.AgeBands):
            labels, widths = tuple(map(str, entry.labels)), tuple(entry.widths)
        else:
            labels, widths = tuple(map(str, entry)), ()
        with file.blaming(f"strata.{name}"):
            if len(set(labels)) < len(labels):
                raise InputError("two strata have the same label. Rename one.")
            if widths and len(widths) != len(labels) - 1:
                raise InputError(
                    f"there are {len(widths)} widths for {len(labels)} bands. Give one for each "
                    "but the last, which people leave only by a flow."
                )
            if widths and any(earlier.widths for earlier in strata):
                raise InputError("people age along one stratification. Use along for others.")
        strata.append(Stratification(name, labels, widths))
    return tuple(strata)


def _parameters(file: CompartmentFile, names: Names) -> dict[str, ParameterValues]:
    """The parameters that are numbers. These and the formulas are added to `names`."""
    parameters, value_count = {}, 0
    for name, entry in file.settings.parameters.items():
        if isinstance(entry, str):
            names.parameters[name] = entry
            continue
        with file.blaming(f"parameters.{name}"):
            table = entry if isinstance(entry, schema.Parameter) else schema.Parameter(value=entry)
            parameters[name] = read_parameter(name, table, names, file.settings)
        names.leaves[name] = parameters[name].leaf
        value_count += parameters[name].value.size
        where = f"{file.name}: parameters, up to {name}"
        remedy = "Use fewer strata, years or knots."
        check_count(where, value_count, MAX_PARAMETER_VALUES, remedy, "values")
    return parameters


def _as_shares(
    file: CompartmentFile, parameters: Mapping[str, ParameterValues]
) -> dict[str, ParameterValues]:
    """The parameters whose last axis sums to 1, which fits and sweeps must keep so.

    They are those that place people `into` strata, and the mixing matrices.
    """
    settings = file.settings
    branches = [branch for flow in settings.flows for branch in flow.split]
    names = []
    for table in [*settings.flows, *branches, *settings.initial.values()]:
        for stratification, name in getattr(table, "into", {}).items():
            parameter = parameters.get(name) if isinstance(name, str) else None
            if parameter and not parameter.curve and parameter.axes[-1:] == (stratification,):
                names.append(name)
    for force in settings.forces.values():
        for name in listed(force.mixing):
            totals = parameters[name].value.sum(axis=-1)
            misses_1 = abs(totals - 1) > SHARES_TOLERANCE
            if misses_1.any():
                raise InputError(
                    f"{file.name}: parameters.{name}: row {misses_1.argmax() + 1} sums to "
                    f"{totals[misses_1][0]:.7g}. Give the shares of its contacts, which sum to 1."
                )
            names.append(name)
    return {name: parameters[name]._replace(value_range=Range("shares")) for name in names}


def _durations(
    file: CompartmentFile, names: Names
) -> tuple[dict[str, Duration], dict[str, DurationParts]]:
    """Every duration, and which of them each name in the file stands for."""
    durations, parts = dict[str, Duration](), {}
    for name, entry in file.settings.durations.items():
        with file.blaming(f"durations.{name}"):
            axis, specs = None, {name: entry}
            if isinstance(entry, Mapping) and "by" in entry:
                table = validate(entry, schema.DurationsBy, "its table")
                (axis,) = names.axes(table.by)
                keys = [f"{name}.{label}" for label in names.strata[axis].labels]
                specs = dict(zip(keys, each_stratum(table.value, names.strata[axis]), strict=True))
            for key, spec in specs.items():
                durations[key] = read_duration(spec, base_dir=file.folder)
            parts[name] = DurationParts(axis, tuple(specs))
    return durations, parts


def _structure(
    file: CompartmentFile, reader: FlowReader, parameters: Mapping[str, ParameterValues]
) -> Structure:
    settings, terms = file.settings, _TermCount()
    definitions = _definitions(file, reader, terms)
    flows, targets = _flows(file, reader, terms)
    flows += _ageing_flows(reader)
    target_flows = [flow for target in targets for flow in target.flows]
    counted = _counted(flows + target_flows, reader.compartments)
    shown = settings.shown or [*counted, *settings.outputs, *file.compartments][:DEFAULT_SHOWN]
    structure = Structure(
        first_year=settings.first_year,
        last_year=settings.last_year,
        steps_per_year=settings.steps_per_year,
        strata=tuple(reader.names.strata),
        compartments=tuple(reader.compartments.items()),
        curves=tuple(
            (name, parameter.curve) for name, parameter in parameters.items() if parameter.curve
        ),
        initial=tuple(_initial(file, reader).items()),
        flows=tuple(flows),
        targets=tuple(targets),
        counted=tuple(counted.items()),
        definitions=tuple(definitions.items()),
        outputs=tuple(reader.names.outputs.items()),
        shown=tuple(shown),
    )
    _check_outputs(file, structure, terms)
    return structure


def _definitions(file: CompartmentFile, reader: FlowReader, terms: _TermCount) -> dict[str, Node]:
    """The formula of each force, and of each parameter that is no matrix."""
    settings, names = file.settings, reader.names

    def force(name: str, view: View) -> Node:
        with file.blaming(f"forces.{name}"):
            return reader.force(settings.forces[name], view)

    names.forces = {name: functools.partial(force, name) for name in settings.forces}
    # Until the flows have been read, their names serve only to be refused in rates.
    flow_names = [name for flow in settings.flows for name in flow.names]
    names.add_counts([(name, frozenset()) for name in flow_names], FLOWS)
    definitions = {}
    for name in [*settings.parameters, *settings.forces]:
        if name not in names.leaves or names.leaves[name].op != "matrix":
            with file.blaming(f"parameters.{name}"):
                definitions[name] = names.read(name)
                terms.add([definitions[name]])
    return definitions


def _check_outputs(file: CompartmentFile, structure: Structure, terms: _TermCount) -> None:
    names = Names.of(structure)
    for name in file.settings.outputs:
        with file.blaming(f"outputs.{name}"):
            terms.add([names.output(name)])
    quantities = [*names.counts, *names.outputs]
    for name in structure.shown:
        if name not in quantities:
            raise InputError(
                f"{file.name}: shown: no compartment, flow or output is '{name}'. "
                f"{suggestion(name, quantities)}"
            )


def _flows(
    file: CompartmentFile, reader: FlowReader, terms: _TermCount
) -> tuple[list[Flow], list[FlowTarget]]:
    flows, targets = list[Flow](), list[FlowTarget]()
    for number, section in enumerate(file.settings.flows, 1):
        key = f"flows[{number}]"
        with file.blaming(key):
            if section.form in ("reach", "coverage"):
                targets.append(reader.target(key, section))
                terms.add([targets[-1].wanted])
                terms.add(node for flow in targets[-1].flows for node in flow.formulas)
                continue
            for flow in reader.flows(key, section):
                terms.add(flow.formulas)
                flows.append(flow)
            timed = [flow.source for flow in flows if flow.kind == "stay"]
            if len(set(timed)) < len(timed):
                raise InputError("a compartment has one duration. Use split to share its exits.")
    return flows, targets


def _ageing_flows(reader: FlowReader) -> list[Flow]:
    """People move to the next age band at the rate 1 / width, in every compartment with bands."""
    flows = []
    for axis, stratification in enumerate(reader.names.strata):
        if not stratification.widths:
            continue
        rates = formulas.weights(axis, [*(1 / width for width in stratification.widths), 0])
        for name, axes in reader.compartments.items():
            if axis in axes:
                flows.append(Flow("ageing", "rate", name, rates, (Route(name, along=axis),)))
    return flows


def _counted(flows: Iterable[Flow], compartments: Mapping[str, Axes]) -> dict[str, Axes]:
    """Each named flow, by the strata that all its parts have."""
    counted: dict[str, Axes] = {}
    for flow in flows:
        for route in flow.routes:
            axes = compartments[flow.source] if flow.source else flow.amount.axes | route.share.axes
            for name in route.names:
                counted[name] = counted.get(name, axes) & axes
    return counted


def _initial(file: CompartmentFile, reader: FlowReader) -> dict[str, Node]:
    """The formula for the people in each compartment that does not start empty."""
    initial = {}
    for name, entry in file.settings.initial.items():
        with file.blaming(f"initial.{name}"):
            reader.known([name])
            table = entry if isinstance(entry, schema.Initial) else schema.Initial(number=entry)
            people = reader.amount(table.number, fixed=True)
            if table.number != 0:
                dropped, placing = reader.placing(name, people.axes, table.into)
                people = formulas.total(people, people.axes - dropped)
                initial[name] = formulas.multiply(people, placing)
    return initial


def _with_scenarios(
    file: CompartmentFile, structure: Structure, values: Mapping[str, Any]
) -> Structure:
    """The structure with its scenarios, in each of which the rates must be valid."""
    scenarios, terms = {}, _TermCount()
    strengths = np.eye(len(file.settings.scenarios))
    for place, (name, entry) in enumerate(file.settings.scenarios.items()):
        with file.blaming(f"scenarios.{name}"):
            if name == BASELINE:
                raise InputError("that is the name of the model without changes. Rename it.")
            scenarios[name] = scenario_changes(structure, place, entry)
            terms.add(change.formula for change in scenarios[name])
            changed = structure.changed(scenarios[name])
        check_numbers(
            file,
            changed,
            values,
            strengths=strengths[place],
            unchanged=structure,
            context=f"scenarios.{name}: ",
        )
    structure = dataclasses.replace(structure, scenarios=tuple(scenarios.items()))
    with file.blaming("scenarios"):
        # The scenarios are simulated by one program, which must be within the limits too.
        structure.with_scenarios()
    return structure
