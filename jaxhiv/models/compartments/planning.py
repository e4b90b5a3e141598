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

# Years: the initial numbers are read over this short a period, centred on the model's start.
_START_WIDTH = 1e-6


class LoopInputs(eqx.Module):
    """The inputs of the loop, which adds the lane axis.

    In the formulas of `structure`, each part that was worked out beforehand is replaced by an
    "input" node: a key of `constants` or, if it varies in time, of `schedule`.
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
    """The loop's inputs for the first `years` years.

    `strengths` say how far each scenario or programme applies: 0 for not at all, and 1 in full.
    """
    steps = structure.steps_per_year
    dtype = jnp.result_type(*values.values(), float)
    starts = structure.first_year + np.arange(years * steps) / steps

    def evaluator(times: np.ndarray, width: float = 0.0) -> Evaluator:
        return Evaluator(
            structure, values, times=times, width=width, strengths=strengths, dtype=dtype
        )

    at_middles = evaluator(starts + 0.5 / steps, 1 / steps)
    at_ends = evaluator(starts + 1 / steps)
    stays = {str(flow.source): flow for flow in structure.flows if flow.kind == "stay"}
    # Ageing must not restart a stay, so the loop ages those people itself.
    flows = [
        flow for flow in structure.flows if not (flow.key == "ageing" and flow.source in stays)
    ]
    one_pass = None
    if scheme == "one-pass" and not stays:
        flows = [_per_step(flow, structure) for flow in flows]
        one_pass = _one_pass(flows, at_middles)
    hoister = Hoister(at_middles)
    flows = [hoister.flow(flow) for flow in flows]
    targets = [
        target._replace(
            flows=tuple(map(hoister.flow, target.flows)),
            wanted=hoister.hoisted(target.wanted, at_ends),
        )
        for target in structure.targets
    ]
    at_start = evaluator(starts[:1], _START_WIDTH)
    initial = {
        name: jnp.zeros(structure.shape(axes), dtype) for name, axes in structure.compartments
    }
    for name, node in structure.initial:
        initial[name] += at_start(node).reshape(structure.shape(node.axes))
    return LoopInputs(
        structure=dataclasses.replace(structure, flows=tuple(flows), targets=tuple(targets)),
        years=years,
        initial=initial,
        constants=hoister.constants,
        schedule={
            index: rows.reshape(years, steps, *rows.shape[1:])
            for index, rows in hoister.schedule.items()
        },
        kernels={
            source: _kernel(structure, flow, durations, years).astype(dtype)
            for source, flow in stays.items()
        },
        one_pass=one_pass,
    )


def _per_step(flow: Flow, structure: Structure) -> Flow:
    width = formulas.number(1 / structure.steps_per_year)
    return flow._replace(amount=formulas.multiply(width, flow.amount))


def _one_pass(flows: list[Flow], evaluate: Evaluator) -> OnePass:
    """The scheme, with each compartment's constant exit rates added up beforehand."""
    nothing = jnp.zeros(evaluate.structure.shape([]), evaluate.dtype)
    hazards = {name: nothing for name, _ in evaluate.structure.compartments}
    for flow in flows:
        if flow.source is not None and is_constant(flow):
            hazards[flow.source] += evaluate(flow.amount)[..., 0]
    return OnePass({name: Exits.of(hazard) for name, hazard in hazards.items()})


def _kernel(
    structure: Structure, flow: Flow, durations: Mapping[str, Duration], years: int
) -> Float[Array, "lag *stratum"]:
    """The share of a cohort whose stay ends in each step after its entry."""
    steps = structure.steps_per_year
    shares = [durations[name].discretise(1 / steps, (years + 1) * steps) for name in flow.stay]
    axes = () if flow.amount == ONE else flow.amount.axes
    return jnp.stack(shares, axis=-1).reshape(-1, *structure.shape(axes))
