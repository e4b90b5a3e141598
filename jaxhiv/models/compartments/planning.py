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
from jaxhiv.models.compartments.formulas import ONE, PEOPLE, SIGNED, TIME, Node
from jaxhiv.models.compartments.structure import Flow, Structure


class LoopInputs(eqx.Module):
    """The inputs of the loop, which adds the lane axis.

    The formulas of `structure` refer to `constants` and `schedule` through leaves "input".
    `kernels` hold, by compartment, the share of a cohort whose stay ends in each step.
    """

    structure: Structure = eqx.field(static=True)
    years: int = eqx.field(static=True)
    initial: dict[str, Float[Array, "*stratum"]]
    constants: dict[int, Float[Array, "*stratum"]]
    schedule: dict[int, Float[Array, "year step *stratum"]]
    kernels: dict[str, Float[Array, "lag *stratum"]]


def plan(
    structure: Structure,
    values: Mapping[str, Array],
    durations: Mapping[str, Duration],
    years: int,
    strengths: Any = None,
) -> LoopInputs:
    """The plan for the first `years` years."""
    steps, dtype = structure.steps_per_year, jnp.result_type(*values.values(), float)
    starts = structure.first_year + np.arange(years * steps) / steps

    def evaluator(times: np.ndarray, width: float = 0.0) -> Evaluator:
        return Evaluator(structure, values, {}, {}, times, width, strengths, dtype=dtype)

    middle, end = evaluator(starts + 0.5 / steps, 1 / steps), evaluator(starts + 1 / steps)
    inputs = _Inputs()
    timed = {flow.source for flow in structure.flows if flow.kind == "stay"}
    prepared = structure.mapped(lambda node: inputs.hoisted(node, middle))
    flows = [
        flow._replace(amount=_at_midstep(flow.amount))
        for flow in prepared.flows
        # Ageing must not restart a stay, so the loop ages those people itself.
        if not (flow.key == "ageing" and flow.source in timed)
    ]
    targets = [t._replace(wanted=inputs.hoisted(t.wanted, end)) for t in prepared.targets]
    first = evaluator(starts[:1], 1e-6)
    initial = {name: jnp.zeros(structure.shape(a), dtype) for name, a in structure.compartments}
    for name, node in structure.initial:
        initial[name] += first(node).reshape(structure.shape(node.axes))
    return LoopInputs(
        dataclasses.replace(prepared, flows=tuple(flows), targets=tuple(targets)),
        years,
        initial,
        inputs.constants,
        {k: v.reshape(years, steps, *v.shape[1:]) for k, v in inputs.schedule.items()},
        {
            str(flow.source): _kernel(structure, flow, durations, years).astype(dtype)
            for flow in structure.flows
            if flow.kind == "stay"
        },
    )


class _Inputs:
    """Collects the parts of formulas that can be worked out before the loop."""

    def __init__(self) -> None:
        self.constants: dict[int, Array] = {}
        self.schedule: dict[int, Array] = {}
        self._leaves: dict[tuple[Node, float], Node] = {}

    def hoisted(self, node: Node, evaluator: Evaluator) -> Node:
        """The formula with those parts replaced by inputs."""
        if node.op in ("number", "weights", "count"):
            return node
        if PEOPLE in node.uses or _widens(node):
            return formulas.with_args(node, [self.hoisted(arg, evaluator) for arg in node.args])
        key = node, evaluator.width * (TIME in node.uses)
        if key not in self._leaves:
            index = len(self._leaves)
            self._leaves[key] = formulas.leaf("input", index, node.axes, node.uses)
            store = self.schedule if TIME in node.uses else self.constants
            store[index] = jnp.asarray(evaluator(node)[..., 0])
        return self._leaves[key]


def _widens(node: Node) -> bool:
    """Whether constants spread a curve over more strata. Steps do that faster than they read it."""
    if TIME not in node.uses or node.op not in ("+", "-", "*", "named", "valid"):
        return False
    curves = [arg for arg in node.args if TIME in arg.uses]
    return any(map(_widens, curves)) or all(arg.axes != node.axes for arg in curves)


def _at_midstep(node: Node) -> Node:
    """The formula with each weighted sum of people marked, to be extrapolated half a step on."""
    if PEOPLE not in node.uses:
        return node
    if not node.uses & {TIME, SIGNED} and _is_linear(node):
        return formulas.apply("midstep", node)
    return formulas.with_args(node, [_at_midstep(arg) for arg in node.args])


def _is_linear(node: Node) -> bool:
    counts = [arg for arg in node.args if PEOPLE in arg.uses]
    linear = node.op in ("count", "+", "sum") or (node.op == "*" and len(counts) == 1)
    return linear and all(map(_is_linear, counts))


def _kernel(
    structure: Structure, flow: Flow, durations: Mapping[str, Duration], years: int
) -> Float[Array, "lag *stratum"]:
    steps = structure.steps_per_year
    shares = [durations[name].discretise(1 / steps, (years + 1) * steps) for name in flow.stay]
    axes = () if flow.amount == ONE else flow.amount.axes
    return jnp.stack(shares, axis=-1).reshape(-1, *structure.shape(axes))
