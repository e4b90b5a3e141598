"""Scenarios and programmes as changes to a model's parameters."""

from collections.abc import Callable, Iterator

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.compartments import schema
from jaxhiv.io.compartments.schema import listed
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.formulas import FLOWS, ONE, SIGNED, Node, apply, multiply, number
from jaxhiv.models.compartments.names import Names
from jaxhiv.models.compartments.structure import BEFORE, Change, Structure


def scenario_changes(
    structure: Structure, place: int, scenario: schema.Scenario | list[schema.Scenario]
) -> tuple[Change, ...]:
    """The changes of the scenario whose strength, 0 or 1, is at `place`."""
    changes: list[Change] = []
    for part in listed(scenario):
        _check_start(structure, part.start)
        weight = apply("ramp", number(part.start), number(part.start + part.over))
        if part.end is not None:
            if part.end <= part.start:
                raise InputError(f"end = {part.end:g} is not after start. Give a later time.")
            weight = multiply(weight, apply("-", ONE, apply("after", number(part.end))))
        weight = multiply(formulas.leaf("strength", place), weight)
        changes += _changes(structure, part, weight, _blended)
    return tuple(changes)


def programme_changes(
    structure: Structure, place: int, programme: schema.Programme, start: int, current: float
) -> list[Change]:
    """What the coverage at `place` changes. The model as it stands has the `current` coverage.

    At a coverage c, `add = v` adds v (c - current). `multiply = v` multiplies by
    (1 - c + c v) / (1 - current + current v), the mean effect relative to the present one.
    """
    _check_start(structure, start)
    coverage = formulas.leaf("strength", place)

    def changed(how: str, value: Node, weight: Node) -> Node:
        if how == "add":
            extra = multiply(value, apply("-", coverage, number(current)))
            return _blended("add", extra, weight)
        effect = _blended("multiply", value, coverage, ONE)
        current_effect = _blended("multiply", value, number(current), ONE)
        return _blended("multiply", apply("/", effect, current_effect), weight)

    return list(_changes(structure, programme, apply("after", number(start)), changed))


def _blended(how: str, value: Node, weight: Node, before: Node = BEFORE) -> Node:
    """The parameter when the change has come in by the share `weight`.

    With w for that, and a value v: before + w v, before (1 - w) + w v, or before (1 - w + w v).
    """
    if how == "add":
        return apply("+", before, multiply(weight, value))
    # Rounding may take a weight past 1, and the rest below 0.
    rest = apply("max", apply("-", ONE, weight), number(0))
    if how == "set":
        return apply("+", multiply(before, rest), multiply(weight, value))
    return multiply(before, apply("+", rest, multiply(weight, value)))


def _changes(
    structure: Structure,
    table: schema.Effects,
    weight: Node,
    changed: Callable[[str, Node, Node], Node],
) -> Iterator[Change]:
    names = Names.of(structure)
    in_use = parameters_in_flows(structure)
    mask = names.mask(names.selection(table.where))
    if not table.effects:
        raise InputError("nothing changes. Add a table such as multiply = { contacts = 0.8 }.")
    for how, name, formula in table.effects:
        if name not in in_use:
            raise InputError(f"no flow uses a parameter '{name}'. {suggestion(name, in_use)}")
        before, value = names.read(name), names.read(formula)
        if extra := (mask.axes | value.axes) - before.axes:
            raise InputError(
                f"'{name}' does not vary by {names.called(extra)}. Give it by = "
                f'"{names.strata[min(extra)].name}" under [parameters].'
            )
        if FLOWS in value.uses or (value.uses - before.uses) & {formulas.PEOPLE}:
            raise InputError(f"'{formula}' depends on what the model works out. Use parameters.")
        after = changed(how, value, multiply(weight, mask))
        yield Change(name, after if SIGNED in before.uses else formulas.not_below_zero(after))


def parameters_in_flows(structure: Structure) -> list[str]:
    """The parameters, other than matrices, on which the flows depend."""
    nodes = formulas.walk(*(root for _, root in structure.flow_formulas()))
    return list(dict.fromkeys(node.detail for node in nodes if node.op == "named"))


def _check_start(structure: Structure, start: float) -> None:
    if not structure.first_year <= start < structure.last_year + 1:
        raise InputError(
            f"start = {start:g} is outside the simulated years. Give a time from "
            f"{structure.first_year} to the end of {structure.last_year}."
        )
