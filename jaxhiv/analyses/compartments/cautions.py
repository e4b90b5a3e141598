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

# As a share of the larger of a target and the number who are actually in its compartments.
_TOLERABLE_MISS = 0.02


def cautions(loaded: Loaded, draws: Mapping[str, np.ndarray] | None = None) -> list[str]:
    """Warnings about the model, and about its steps at any `draws` of its parameters."""
    model = loaded.model
    parameters = {name: rows for name, rows in (draws or {}).items() if name in model.parameters()}
    return scenario_step_warnings(model, parameters) + _missed_targets(model) + _unused(loaded)


def _missed_targets(model: Compartments) -> list[str]:
    targets = model.structure.targets
    if not targets:
        return []
    warnings = []
    courses = jax.device_get(_held_and_wanted(model))
    for target, (actual, wanted) in zip(targets, courses, strict=True):
        tolerance = _TOLERABLE_MISS * np.maximum(wanted, actual)
        misses = {
            "too few people are eligible, so the model falls short of it": wanted - actual,
            "more are there already, and the flow removes nobody": actual - wanted,
        }
        for cause, gap in misses.items():
            years = np.array(model.years)[(gap > tolerance).any(axis=1)]
            if years.size:
                warnings.append(
                    f"{target.key} misses its target in {shortlist(years, 5)}: {cause}."
                )
    return warnings


def refuse_undefined(loaded: Loaded, derived: Mapping[str, np.ndarray]) -> None:
    """Name the key at fault if a simulation has values that are not finite."""
    model, file = loaded
    undefined = [name for name, values in derived.items() if not np.isfinite(values).all()]
    if not undefined:
        return
    course = jax.device_get(model.simulate())
    check_numbers(file, model.structure, model.values, people=_last_finite_counts(model, course))
    failing_years = [
        model.years[np.argwhere(~np.isfinite(cells))[0, 0]]
        for cells in course.values()
        if not np.isfinite(cells).all()
    ]
    if not failing_years:
        quantities = dict.fromkeys(name.split(".")[-1] for name in undefined)
        raise InputError(
            f"{file.name}: {shortlist(quantities, 3)} have no finite value. Check the formulas of "
            "the outputs and the scenarios."
        )
    year = min(failing_years)
    suspects = [flow.key for flow in model.structure.every_flow if _may_turn_negative(flow.amount)]
    if suspects:
        raise InputError(
            f"{file.name}: {shortlist(dict.fromkeys(suspects))}: a formula turns negative in "
            f"{year}. Write it as max(0, ...)."
        )
    raise InputError(
        f"{file.name}: the simulation overflows in {year}. Check the size of every rate."
    )


def _last_finite_counts(
    model: Compartments, course: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each compartment by year. Years after a fault take the last finite values before it."""
    counts = {}
    for name, axes in model.structure.compartments:
        is_finite = np.isfinite(course[name]).reshape(len(model.years), -1).all(axis=1)
        years_before_fault = is_finite.cumprod().sum()
        rows = np.minimum(np.arange(len(model.years)), max(years_before_fault - 1, 0))
        counts[name] = np.nan_to_num(course[name][rows]).reshape(-1, *model.structure.shape(axes))
    return counts


def _may_turn_negative(rate: formulas.Node) -> bool:
    """Whether the sign of a rate depends on the people, so that loading could not check it."""
    # A "valid" node wraps a formula that could be negative, and gives NaN if it is.
    return any(node.op == "valid" and formulas.PEOPLE in node.uses for node in formulas.walk(rate))


def _unused(loaded: Loaded) -> list[str]:
    """A warning of parameters and durations that nothing names."""
    structure, settings = loaded.model.structure, loaded.file.settings
    roots = [node for _, node in structure.initial]
    roots += [flow.amount for flow in structure.flows]
    roots += [change.formula for _, changes in structure.scenarios for change in changes]
    used = {node.detail for node in formulas.walk(*roots) if node.op in ("named", "matrix")}
    used |= set(parameters_in_flows(structure))
    used |= {flow.after for flow in settings.flows}
    # Any word in these tables counts as a use.
    used |= set(re.findall(r"\w+", str([settings.outputs, settings.observations, settings.budget])))
    unused = [name for name in [*settings.parameters, *settings.durations] if name not in used]
    if not unused:
        return []
    return [f"No flow uses {shortlist(unused)}. Check the flows, or remove that."]


@partial(jit, brief=True)
def _held_and_wanted(model: Compartments) -> list[tuple[Array, Array]]:
    reader = model.reader()
    return [
        (reader.cells(target.held), reader.cells(target.wanted))
        for target in model.structure.targets
    ]
