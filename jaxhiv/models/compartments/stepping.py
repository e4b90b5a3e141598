"""One time step: second order, never negative, and conserving people at any rate.

Rates are those of the step's middle. Under them the people present at its start leave by
exponential decay. Those who thereby arrive somewhere do so evenly over the step, and may leave
again. Every term is positive, and every departure is an arrival.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.evaluation import ALMOST_NOBODY, Cells, Evaluator
from jaxhiv.models.compartments.formulas import ONE, Node
from jaxhiv.models.compartments.planning import LoopInputs
from jaxhiv.models.compartments.stays import Ageing, Cohorts, shifted
from jaxhiv.models.compartments.structure import Flow, FlowTarget, Structure
from jaxhiv.numerics.filters import not_negative

People = dict[str, Cells]
# The time that people spend in each compartment, in steps, and the people whose stays end.
Exposed = tuple[People, dict[Any, Cells]]

# The most moves that one person makes in a step. Two give second order; a third cuts the error
# in fast stages several times over.
MOVES = 3
# People: below this, counts are extrapolated along a line, and above it along an exponential.
_FEW = 1.0


class State(NamedTuple):
    """The compartments, and what the next step needs.

    `readings` are the last step's values of `midsteps`, and `drifts` what the other flows added to
    each target's shortfall.
    """

    people: People
    readings: tuple[Cells, ...]
    drifts: tuple[Cells, ...]
    cohorts: dict[str, Cohorts]


class _Decay(NamedTuple):
    """What a step's total hazard z leaves: e^-z, its mean over the step, and the mean of that."""

    kept: Cells
    once: Cells
    twice: Cells

    @classmethod
    def of(cls, z: Cells) -> "_Decay":
        # The inverse of a cubic is cheaper than an exponential, and as surely between 0 and 1.
        quadratic = 1 + z * (1 / 2 + z * (1 / 6))
        kept = 1 / (1 + z * quadratic)
        return cls(kept, kept * quadratic, kept * (1 / 2 + z * (1 / 3 + z * (1 / 6))))


def midsteps(structure: Structure) -> list[Node]:
    """The sums of people on which rates depend."""
    nodes = (node for flow in structure.flows for node in formulas.walk(flow.amount))
    return list(dict.fromkeys(node for node in nodes if node.op == "midstep"))


def evaluator(plan: LoopInputs, people: People, now: Mapping[int, Cells]) -> Evaluator:
    """Evaluates the plan's formulas for these people, in the step whose schedule is `now`."""
    dtype = next(iter(plan.initial.values())).dtype
    return Evaluator(plan.structure, plan.constants | dict(now), people, dtype=dtype)


def step(
    plan: LoopInputs, state: State, now: Mapping[int, Cells], earlier: People
) -> tuple[State, People]:
    """The next state and the named flows. `earlier` entered in past years, and are due to leave."""
    structure, value = plan.structure, evaluator(plan, state.people, now)
    readings = []
    for node, before in zip(midsteps(structure), state.readings, strict=True):
        readings.append(value(node.args[0]) + jnp.zeros_like(before))
        value.inputs[node] = _half_a_step_on(readings[-1], before)
    moves = _Moves(plan, state, now, value)
    # Half of what a target is expected to need moves first, and the rest last.
    for target, drift in zip(structure.targets, state.drifts, strict=True):
        moves.meet(target, (moves.shortfall(target) + drift) / 2)
    shortfalls = [moves.shortfall(target) for target in structure.targets]
    moves.age_cohorts()
    moves.flow(earlier)
    moves.age_cohorts()
    drifts = [moves.shortfall(t) - s for t, s in zip(structure.targets, shortfalls, strict=True)]
    for target in structure.targets:
        moves.meet(target, moves.shortfall(target))
    return State(moves.people, tuple(readings), tuple(drifts), moves.cohorts), moves.counted


def _half_a_step_on(now: Cells, before: Cells) -> Cells:
    """now * sqrt(now / before) by its Padé form, which is right in exponential growth."""
    return not_negative(now + 2 * (now - before) * (now + _FEW) / (now + 3 * before + 4 * _FEW))


class _Moves:
    """The people, cohorts and counts of flows, as one step changes them."""

    def __init__(
        self, plan: LoopInputs, state: State, now: Mapping[int, Cells], value: Evaluator
    ) -> None:
        self.plan, self.structure, self.now, self.value = plan, plan.structure, now, value
        self.people, self.cohorts = dict(state.people), dict(state.cohorts)
        self.stays = {str(f.source): f for f in plan.structure.flows if f.kind == "stay"}
        self.ageing = {name: Ageing.of(plan.structure, name) for name in state.cohorts}
        some = next(iter(state.people.values()))
        self.counted = {
            name: jnp.zeros((*plan.structure.shape(axes), some.shape[-1]), some.dtype)
            for name, axes in plan.structure.counted
        }

    def flow(self, earlier: People) -> None:
        """Move people by rates, entries and stays."""
        flows, width = self.structure.flows, 1 / self.structure.steps_per_year
        rates = {flow: self.value(flow.amount) for flow in flows if flow.kind == "rate"}
        hazards = {name: jnp.zeros_like(cells) for name, cells in self.people.items()}
        for flow, rate in rates.items():
            hazards[str(flow.source)] += rate
        decay = {name: _Decay.of(hazard * width) for name, hazard in hazards.items()}
        entrants = {name: jnp.zeros_like(self.people[name]) for name in self.stays}
        exposure, moved = self._expose_present(decay, earlier)
        moved |= {flow: self.value(flow.amount) * width for flow in flows if flow.kind == "entry"}
        for move in range(1, MOVES + 1):
            years = {name: cells * width for name, cells in exposure.items()}
            moved |= {f: r * years[f.source] for f, r in rates.items() if f.source in years}
            arrivals = self._arrivals(moved.items())
            if move < MOVES:
                exposure, moved = self._expose_arrivals(decay, arrivals, entrants)
        for name, arriving in arrivals.items():
            self.people[name] += arriving
        for name, cohorts in self.cohorts.items():
            last = arrivals.get(name, 0) + jnp.zeros_like(entrants[name])
            self.cohorts[name] = cohorts.after_step(decay[name].kept, entrants[name], last)

    def _expose_present(self, decay: Mapping[str, _Decay], earlier: People) -> Exposed:
        """Thin the people present at the start. Those who are due leave evenly over the step."""
        exposure, ended = People(), {}
        for name, present in self.people.items():
            (kept, once, twice), staying = decay[name], present
            exposure[name] = present * once
            if name in self.stays:
                kernel = self.plan.kernels[name]
                due = self.cohorts[name].due(kernel, earlier[name], self.ageing[name])
                due = jnp.where(due > present, present, due)
                staying, ended[self.stays[name]] = present - due, due * once
                exposure[name] = staying * once + due * twice
            self.people[name] = staying * kept
        return exposure, ended

    def _expose_arrivals(
        self, decay: Mapping[str, _Decay], arrivals: People, entrants: People
    ) -> Exposed:
        """Add those arrivals who remain to the people, and to the `entrants` of timed stays."""
        exposure, ended = People(), {}
        for name, arriving in arrivals.items():
            left, exposure[name] = arriving * decay[name].once, arriving * decay[name].twice
            if name in self.stays:
                entrants[name] += left
                ended[self.stays[name]] = left * self.plan.kernels[name][0] / 2
                left -= ended[self.stays[name]]
            self.people[name] += left
        return exposure, ended

    def shortfall(self, target: FlowTarget) -> Cells:
        """How many more people the target wants now."""
        value = evaluator(self.plan, self.people, self.now)
        return value(target.wanted) - value(target.held)

    def meet(self, target: FlowTarget, number: Cells) -> None:
        """Move so many people, if there are any, in proportion to their priority."""
        others = set(range(len(self.structure.strata))) - target.held.axes
        priority = {flow: self.value(flow.amount) for flow in target.flows}
        eligible = sum(
            self.value.summed(weight * self.people[str(flow.source)], others)
            for flow, weight in priority.items()
        )
        pressure = not_negative(number) / (eligible + ALMOST_NOBODY)
        moved = {}
        for flow, weight in priority.items():
            name, share = str(flow.source), jnp.minimum(pressure * weight, 1)
            moved[flow] = self.people[name] * share
            self.people[name] *= 1 - share
            if name in self.cohorts:
                self.cohorts[name] = self.cohorts[name].each((1 - share).__mul__)
        for name, arriving in self._arrivals(moved.items()).items():
            self.people[name] += arriving
            if (cohorts := self.cohorts.get(name)) is not None:
                self.cohorts[name] = cohorts._replace(waiting=cohorts.waiting + arriving)

    def age_cohorts(self) -> None:
        """Age by half a step those whose stays are timed. They keep their time in the stay."""
        for name, cohorts in self.cohorts.items():
            if (ageing := self.ageing[name]) is not None:
                self.people[name] = ageing.half_step(self.people[name])
                self.cohorts[name] = cohorts.each(ageing.half_step)

    def _arrivals(self, moved: Iterable[tuple[Flow, Cells]]) -> People:
        """Count these flows, and add them up by where they arrive."""
        arrivals, counted_axes = People(), dict(self.structure.counted)
        every_axis = set(range(len(self.structure.strata)))
        for flow, number in moved:
            for route in flow.routes:
                part = self._times(number, route.share)
                for name in route.names:
                    self.counted[name] += self.value.summed(part, every_axis - counted_axes[name])
                if route.target is None:
                    continue
                arriving = self._times(self.value.summed(part, route.dropped), route.placing)
                if route.along is not None:
                    arriving = shifted(arriving, self.structure.place(route.along))
                before = arrivals.get(route.target)
                arrivals[route.target] = arriving if before is None else before + arriving
        return arrivals

    def _times(self, cells: Array, factor: Node) -> Array:
        return cells if factor == ONE else cells * self.value(factor)
