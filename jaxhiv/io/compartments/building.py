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
from jaxhiv.io.compartments.flows import FlowReader
from jaxhiv.io.compartments.parameters import Given, each_stratum, read_parameter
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
    given = file.settings
    _check_names(file)
    names = Names(_strata(file), outputs={EVERYONE: " + ".join(file.compartments)} | given.outputs)
    compartments = {}
    for name, strata in file.compartments.items():
        with file.blaming(f"compartments.{name}"):
            compartments[name] = names.axes(strata)
    names.add_counts(compartments.items(), PEOPLE)
    parameters = _parameters(file, names)
    durations, parts = _durations(file, names)
    structure = _structure(file, FlowReader(names, compartments, parts), parameters)
    parameters |= _as_shares(file, parameters)
    values = {name: one.value for name, one in parameters.items()}
    check_numbers(file, structure, values)
    model = Compartments(
        structure=_with_scenarios(file, structure, values),
        values={name: as_floats(value) for name, value in values.items()},
        durations=durations,
        declared=tuple((name, one.limits, one.axes) for name, one in parameters.items()),
        scheme=given.chosen_scheme,
        description=json.dumps([file.content(), file.name, str(file.folder.resolve())]),
    )
    return with_priors(model, file, unwritten_priors or {})


def _check_names(file: CompartmentFile) -> None:
    given, seen = file.settings, dict.fromkeys(_RESERVED, "a word that formulas or tables use")
    flows = [n for flow in given.flows for n in flow.names]
    tables: dict[str, Iterable[str]] = {"strata": given.strata, "compartments": given.compartments}
    tables |= {key: getattr(given, key) for key in ("parameters", "durations", "forces", "outputs")}
    for key, names in (tables | {"flows": dict.fromkeys(flows)}).items():
        for name in names:
            with file.blaming(key):
                if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name):
                    raise InputError(f"'{name}' cannot stand in a formula. Use a name like on_art.")
                if name in seen:
                    raise InputError(f"'{name}' is already {seen[name]}. Rename it.")
                if name.endswith(("_lower", "_upper")):
                    raise InputError(f"'{name}' would read as a limit in tables. Rename it.")
            seen[name] = f"a name in {key}"


def _strata(file: CompartmentFile) -> tuple[Stratification, ...]:
    strata: list[Stratification] = []
    for name, given in file.settings.strata.items():
        ages = isinstance(given, schema.AgeBands)
        labels = tuple(map(str, getattr(given, "labels", given)))
        widths = tuple(getattr(given, "widths", ()))
        with file.blaming(f"strata.{name}"):
            if len(set(labels)) < len(labels):
                raise InputError("two strata have the same label. Rename one.")
            if ages and len(widths) != len(labels) - 1:
                raise InputError(
                    f"there are {len(widths)} widths for {len(labels)} bands. Give one for each "
                    "but the last, which people leave only by a flow."
                )
            if ages and any(one.widths for one in strata):
                raise InputError("people age along one stratification. Use along for others.")
        strata.append(Stratification(name, labels, widths))
    return tuple(strata)


def _parameters(file: CompartmentFile, names: Names) -> dict[str, Given]:
    parameters, value_count = {}, 0
    for name, given in file.settings.parameters.items():
        if isinstance(given, str):
            names.parameters[name] = given
            continue
        with file.blaming(f"parameters.{name}"):
            whole = given if isinstance(given, schema.Parameter) else schema.Parameter(value=given)
            parameters[name] = read_parameter(name, whole, names, file.settings)
        names.leaves[name] = parameters[name].leaf
        value_count += parameters[name].value.size
        where, remedy = (
            f"{file.name}: parameters, up to {name}",
            "Use fewer strata, years or knots.",
        )
        check_count(where, value_count, MAX_PARAMETER_VALUES, remedy, "values")
    return parameters


def _as_shares(file: CompartmentFile, parameters: Mapping[str, Given]) -> dict[str, Given]:
    """The parameters whose last axis sums to 1, which fits and sweeps must keep so."""
    given, shares = file.settings, {}
    parts = [
        *given.flows,
        *(b for flow in given.flows for b in flow.split),
        *given.initial.values(),
    ]
    used = [pair for part in parts for pair in getattr(part, "into", {}).items()]
    used += [("", name) for force in given.forces.values() for name in listed(force.mixing)]
    for axis, name in used:
        one = parameters.get(name) if isinstance(name, str) else None
        if one is None or one.curve or (axis and one.axes[-1:] != (axis,)):
            continue
        totals = np.ravel(one.value.sum(axis=-1))
        if not axis and (missed := abs(totals - 1) > SHARES_TOLERANCE).any():
            raise InputError(
                f"{file.name}: parameters.{name}: row {missed.argmax() + 1} sums to "
                f"{totals[missed][0]:.7g}. Give the shares of its contacts, which sum to 1."
            )
        shares[str(name)] = one._replace(limits=Range("shares"))
    return shares


def _durations(
    file: CompartmentFile, names: Names
) -> tuple[dict[str, Duration], dict[str, tuple[int | None, tuple[str, ...]]]]:
    """Every duration, and for each name of the file its axis, if any, and its parts."""
    durations, parts = dict[str, Duration](), {}
    for name, spec in file.settings.durations.items():
        with file.blaming(f"durations.{name}"):
            axis, own = None, {name: spec}
            if isinstance(spec, Mapping) and "by" in spec:
                by = validate(spec, schema.DurationsBy, "its table")
                (axis,) = names.axes(by.by)
                specs = each_stratum(by.value, names.strata[axis])
                labels = (f"{name}.{label}" for label in names.strata[axis].labels)
                own = dict(zip(labels, specs, strict=True))
            durations |= {key: read_duration(one, base_dir=file.folder) for key, one in own.items()}
            parts[name] = axis, tuple(own)
    return durations, parts


def _structure(
    file: CompartmentFile, reader: FlowReader, parameters: Mapping[str, Given]
) -> Structure:
    given, names = file.settings, reader.names

    def force(name: str, view: View) -> Node:
        with file.blaming(f"forces.{name}"):
            return reader.force(given.forces[name], view)

    names.forces = {name: functools.partial(force, name) for name in given.forces}
    # Until the flows have been read, their names serve only to be refused in rates.
    names.add_counts(((n, frozenset()) for flow in given.flows for n in flow.names), FLOWS)
    definitions, terms = {}, _TermCount()
    for name in [*given.parameters, *given.forces]:
        if name not in parameters or parameters[name].leaf.op != "matrix":
            with file.blaming(f"parameters.{name}"):
                definitions[name] = names.read(name)
                terms.add([definitions[name]])
    flows, targets = _flows(file, reader, terms)
    counted = _counted([*flows, *(f for t in targets for f in t.flows)], reader.compartments)
    structure = Structure(
        first_year=given.first_year,
        last_year=given.last_year,
        steps_per_year=given.steps_per_year,
        strata=tuple(names.strata),
        compartments=tuple(reader.compartments.items()),
        curves=tuple((name, one.curve) for name, one in parameters.items() if one.curve),
        initial=tuple(_initial(file, reader).items()),
        flows=tuple(flows),
        targets=tuple(targets),
        counted=tuple(counted.items()),
        definitions=tuple(definitions.items()),
        outputs=tuple(names.outputs.items()),
        shown=tuple(given.shown or [*counted, *given.outputs, *file.compartments][:DEFAULT_SHOWN]),
    )
    names = Names.of(structure)
    for name in given.outputs:
        with file.blaming(f"outputs.{name}"):
            terms.add([names.output(name)])
    for name in set(structure.shown) - {*names.counts, *names.outputs}:
        hint = suggestion(name, [*names.counts, *names.outputs])
        raise InputError(f"{file.name}: shown: no compartment, flow or output is '{name}'. {hint}")
    return structure


def _flows(
    file: CompartmentFile, reader: FlowReader, terms: _TermCount
) -> tuple[list[Flow], list[FlowTarget]]:
    flows, targets = list[Flow](), list[FlowTarget]()
    for number, given in enumerate(file.settings.flows, 1):
        key = f"flows[{number}]"
        with file.blaming(key):
            if given.form in ("reach", "coverage"):
                target = reader.target(key, given)
                terms.add([target.wanted, *(n for flow in target.flows for n in flow.formulas)])
                targets.append(target)
                continue
            for flow in reader.flows(key, given):
                terms.add(flow.formulas)
                flows.append(flow)
            timed = [flow.source for flow in flows if flow.kind == "stay"]
            if len(set(timed)) < len(timed):
                raise InputError("a compartment has one duration. Use split to share its exits.")
    for axis, one in enumerate(reader.names.strata):
        rates = formulas.weights(axis, [*(1 / width for width in one.widths), 0])
        flows += [
            Flow("ageing", "rate", name, rates, (Route(name, along=axis),))
            for name, axes in reader.compartments.items()
            if one.widths and axis in axes
        ]
    return flows, targets


def _counted(flows: Iterable[Flow], compartments: Mapping[str, Axes]) -> dict[str, Axes]:
    """Each named flow, by the strata that all its parts have."""
    counted: dict[str, Axes] = {}
    for flow in flows:
        for route in flow.routes:
            axes = compartments[flow.source] if flow.source else flow.amount.axes | route.share.axes
            counted |= {name: counted.get(name, axes) & axes for name in route.names}
    return counted


def _initial(file: CompartmentFile, reader: FlowReader) -> dict[str, Node]:
    initial = {}
    for name, given in file.settings.initial.items():
        with file.blaming(f"initial.{name}"):
            reader.known([name])
            whole = given if isinstance(given, schema.Initial) else schema.Initial(number=given)
            people = reader.amount(whole.number, fixed=True)
            if whole.number != 0:
                dropped, placing = reader.placing(name, people.axes, whole.into)
                people = formulas.total(people, people.axes - dropped)
                initial[name] = formulas.multiply(people, placing)
    return initial


def _with_scenarios(
    file: CompartmentFile, structure: Structure, values: Mapping[str, Any]
) -> Structure:
    scenarios, unit, terms = {}, np.eye(len(file.settings.scenarios)), _TermCount()
    for place, (name, given) in enumerate(file.settings.scenarios.items()):
        with file.blaming(f"scenarios.{name}"):
            if name == BASELINE:
                raise InputError("that is the name of the model without changes. Rename it.")
            scenarios[name] = scenario_changes(structure, place, given)
            terms.add(change.formula for change in scenarios[name])
            changed = structure.changed(scenarios[name])
        check_numbers(
            file,
            changed,
            values,
            strengths=unit[place],
            unchanged=structure,
            context=f"scenarios.{name}: ",
        )
    structure = dataclasses.replace(structure, scenarios=tuple(scenarios.items()))
    with file.blaming("scenarios"):
        # The scenarios are simulated by one program, which must be within the limits too.
        structure.with_scenarios()
    return structure
