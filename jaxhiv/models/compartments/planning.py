"""Working out beforehand all that the time loop needs and that does not depend on its state."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.durations import Duration
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.evaluation import Evaluator
from jaxhiv.models.compartments.formulas import ONE
from jaxhiv.models.compartments.hoisting import Hoister
from jaxhiv.models.compartments.one_pass import Exits, OnePass, is_constant
from jaxhiv.models.compartments.structure import Flow, Scheme, Structure


class LoopInputs(eqx.Module):
    """The inputs of the loop, which adds the lane axis.

    The formulas of `structure` refer to `constants` and `schedule` through leaves "input".
    `kernels` hold, by compartment, the share of a cohort whose stay ends in each step. Without
    `one_pass`, the scheme is that of three moves.
    """

    structure: Structure = eqx.field(static=True)
    years: int = eqx.field(static=True)
    initial: dict[str, Float[Array, "*stratum"]]
    constants: dict[int, Float[Array, "*stratum"]]
    schedule: dict[int, Float[Array, "year step *stratum"]]
    kernels: dict[str, Float[Array, "lag *stratum"]]
    one_pass: OnePass | None


def plan(
    structure: Structure,
    values: Mapping[str, Array],
    durations: Mapping[str, Duration],
    years: int,
    strengths: Any,
    scheme: Scheme,
) -> LoopInputs:
    """The plan for the first `years` years."""
    steps, dtype = structure.steps_per_year, jnp.result_type(*values.values(), float)
    starts = structure.first_year + np.arange(years * steps) / steps

    def evaluator(times: np.ndarray, width: float = 0.0) -> Evaluator:
        return Evaluator(structure, values, {}, {}, times, width, strengths, dtype=dtype)

    middle, end = evaluator(starts + 0.5 / steps, 1 / steps), evaluator(starts + 1 / steps)
    timed = {flow.source for flow in structure.flows if flow.kind == "stay"}
    # Ageing must not restart a stay, so the loop ages those people itself.
    flows = [f for f in structure.flows if not (f.key == "ageing" and f.source in timed)]
    hoister, one_pass = Hoister(middle), None
    if scheme == "one-pass" and not timed:
        flows = [_per_step(flow, structure) for flow in flows]
        one_pass = _one_pass(flows, middle)
    flows = [hoister.flow(flow) for flow in flows]
    targets = [
        target._replace(
            flows=tuple(map(hoister.flow, target.flows)), wanted=hoister.hoisted(target.wanted, end)
        )
        for target in structure.targets
    ]
    first = evaluator(starts[:1], 1e-6)
    initial = {name: jnp.zeros(structure.shape(a), dtype) for name, a in structure.compartments}
    for name, node in structure.initial:
        initial[name] += first(node).reshape(structure.shape(node.axes))
    return LoopInputs(
        dataclasses.replace(structure, flows=tuple(flows), targets=tuple(targets)),
        years,
        initial,
        hoister.constants,
        {k: v.reshape(years, steps, *v.shape[1:]) for k, v in hoister.schedule.items()},
        {
            str(flow.source): _kernel(structure, flow, durations, years).astype(dtype)
            for flow in structure.flows
            if flow.kind == "stay"
        },
        one_pass,
    )


def _per_step(flow: Flow, structure: Structure) -> Flow:
    width = formulas.number(1 / structure.steps_per_year)
    return flow._replace(amount=formulas.multiply(width, flow.amount))


def _one_pass(flows: list[Flow], value: Evaluator) -> OnePass:
    nothing = jnp.zeros(value.structure.shape([]), value.dtype)
    hazards = {name: nothing for name, _ in value.structure.compartments}
    for flow in flows:
        if flow.source is not None and is_constant(flow):
            hazards[flow.source] += value(flow.amount)[..., 0]
    return OnePass({name: Exits.of(hazard) for name, hazard in hazards.items()})


def _kernel(
    structure: Structure, flow: Flow, durations: Mapping[str, Duration], years: int
) -> Float[Array, "lag *stratum"]:
    steps = structure.steps_per_year
    shares = [durations[name].discretise(1 / steps, (years + 1) * steps) for name in flow.stay]
    axes = () if flow.amount == ONE else flow.amount.axes
    return jnp.stack(shares, axis=-1).reshape(-1, *structure.shape(axes))
