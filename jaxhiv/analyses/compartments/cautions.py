"""What could make a compartment model's results wrong: its steps, its targets, its formulas."""

import re
from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from jaxhiv.analyses.compartments.step_length import scenario_step_warnings
from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.compartments.changes import parameters_in_flows
from jaxhiv.io.compartments.checks import check_numbers
from jaxhiv.io.compartments.loading import Loaded
from jaxhiv.models.compartments import Compartments, formulas
from jaxhiv.programs import jit

# As a share of a target, or of the people held if they are more.
_TOLERABLE_MISS = 0.02


def cautions(loaded: Loaded, draws: Mapping[str, np.ndarray] | None = None) -> list[str]:
    """Warnings about the model, and about its steps at any `draws` of its parameters."""
    model = loaded.model
    parameters = {name: rows for name, rows in (draws or {}).items() if name in model.parameters()}
    return scenario_step_warnings(model, parameters) + _missed_targets(model) + _unused(loaded)


def _missed_targets(model: Compartments) -> list[str]:
    warnings, targets = [], model.structure.targets
    courses = jax.device_get(_held_and_wanted(model)) if targets else []
    for target, (held, wanted) in zip(targets, courses, strict=True):
        scale = _TOLERABLE_MISS * np.maximum(wanted, held)
        for missed, how in (
            (wanted - held > scale, "too few people are eligible, so the model falls short of it"),
            (held - wanted > scale, "more are there already, and the flow removes nobody"),
        ):
            if years := [y for y, row in zip(model.years, missed, strict=True) if row.any()]:
                warnings.append(f"{target.key} misses its target in {shortlist(years, 5)}: {how}.")
    return warnings


def refuse_undefined(loaded: Loaded, derived: Mapping[str, np.ndarray]) -> None:
    """Name the key at fault if a simulation has values that are not finite."""
    model, file = loaded
    if not (wrong := [name for name, values in derived.items() if not np.isfinite(values).all()]):
        return
    people = jax.device_get(model.simulate())
    counts = {}
    for name, axes in model.structure.compartments:
        # Years after the fault take the last sound values, which lie nearest to it.
        sound = np.isfinite(people[name]).reshape(len(model.years), -1).all(axis=1)
        rows = np.minimum(np.arange(len(sound)), max(sound.cumprod().sum() - 1, 0))
        counts[name] = np.nan_to_num(people[name][rows]).reshape(-1, *model.structure.shape(axes))
    check_numbers(file, model.structure, model.values, people=counts)
    if all(np.isfinite(cells).all() for cells in people.values()):
        raise InputError(
            f"{file.name}: {shortlist(dict.fromkeys(n.split('.')[-1] for n in wrong), 3)} have no "
            "finite value. Check the formulas of the outputs and the scenarios."
        )
    year = min(
        model.years[np.argwhere(~np.isfinite(cells))[0, 0]]
        for cells in people.values()
        if not np.isfinite(cells).all()
    )
    signed = [
        flow.key
        for flow in model.structure.every_flow
        if any(n.op == "valid" and formulas.PEOPLE in n.uses for n in formulas.walk(flow.amount))
    ]
    cause = f"{shortlist(dict.fromkeys(signed))}: a formula turns negative" if signed else ""
    remedy = "Write it as max(0, ...)" if signed else "Check the size of every rate"
    raise InputError(f"{file.name}: {cause or 'the simulation overflows'} in {year}. {remedy}.")


def _unused(loaded: Loaded) -> list[str]:
    structure, given = loaded.model.structure, loaded.file.settings
    used = set(parameters_in_flows(structure)) | {f.after for f in given.flows}
    roots = [node for _, node in structure.initial] + [flow.amount for flow in structure.flows]
    roots += [change.formula for _, changes in structure.scenarios for change in changes]
    used |= {n.detail for n in formulas.walk(*roots) if n.op in ("named", "matrix")}
    used |= set(re.findall(r"\w+", str([given.outputs, given.observations, given.budget])))
    unused = [n for n in [*given.parameters, *given.durations] if n not in used]
    return [f"No flow uses {shortlist(unused)}. Check the flows, or remove that."] * bool(unused)


@partial(jit, brief=True)
def _held_and_wanted(model: Compartments) -> list[tuple[Array, Array]]:
    reader = model.reader()
    return [(reader.cells(t.held), reader.cells(t.wanted)) for t in model.structure.targets]
