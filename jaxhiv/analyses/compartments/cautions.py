"""What could make a compartment model's results wrong: its steps, its targets, its formulas."""

import dataclasses
import re
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.compartments.changes import parameters_in_flows
from jaxhiv.io.compartments.checks import check_numbers
from jaxhiv.io.compartments.loading import Loaded
from jaxhiv.models.compartments import Compartments, formulas
from jaxhiv.programs import jit

# The error from the length of steps, as a share of a quantity's largest value, and a target's.
_TOLERABLE_ERROR, _TOLERABLE_MISS = 0.02, 0.02


def cautions(loaded: Loaded) -> list[str]:
    """Warnings, from a second simulation in steps of half the length."""
    model, warnings = loaded.model, []
    (usual, _), (finer, targets) = (jax.device_get(_in_steps(model, parts)) for parts in (1, 2))
    # The error of a second-order method falls by three quarters.
    errors = {
        name: 4 / 3 * abs(usual[name] - values).max() / abs(values).max()
        for name, values in finer.items()
        if name in model.structure.shown and values.any()
    }
    if errors and (error := max(errors.values())) > _TOLERABLE_ERROR:
        steps = model.structure.steps_per_year
        enough = int(np.ceil(steps * np.sqrt(2 * error / _TOLERABLE_ERROR)))
        warnings.append(
            f"The steps are too long for these rates: {max(errors, key=errors.__getitem__)} is "
            f"wrong by about {error:.0%} of its peak. Raise steps_per_year to {enough}."
        )
    for target, (held, wanted) in zip(model.structure.targets, targets, strict=True):
        scale = _TOLERABLE_MISS * np.maximum(wanted, held)
        for missed, how in (
            (wanted - held > scale, "too few people are eligible, so the model falls short of it"),
            (held - wanted > scale, "more are there already, and the flow removes nobody"),
        ):
            if years := [y for y, row in zip(model.years, missed, strict=True) if row.any()]:
                warnings.append(f"{target.key} misses its target in {shortlist(years, 5)}: {how}.")
    return warnings + _unused(loaded)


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
    used |= {n.detail for r in roots for n in formulas.walk(r) if n.op in ("named", "matrix")}
    used |= set(re.findall(r"\w+", str([given.outputs, given.observations, given.budget])))
    unused = [n for n in [*given.parameters, *given.durations] if n not in used]
    return [f"No flow uses {shortlist(unused)}. Check the flows, or remove that."] * bool(unused)


@jit
def _in_steps(
    model: Compartments, parts: int
) -> tuple[dict[str, Array], list[tuple[Array, Array]]]:
    structure = model.structure
    reader = model.reader(
        dataclasses.replace(structure, steps_per_year=parts * structure.steps_per_year)
    )
    targets = [(reader.cells(t.held), reader.cells(t.wanted)) for t in structure.targets]
    return reader.table(), targets
