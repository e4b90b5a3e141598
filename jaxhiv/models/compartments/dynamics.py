"""The time loop of a compartment model: years of steps."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.models.compartments.formulas import Axes
from jaxhiv.models.compartments.midsteps import CorrectedExtrapolation, Extrapolation, midsteps
from jaxhiv.models.compartments.planning import LoopInputs
from jaxhiv.models.compartments.routing import People
from jaxhiv.models.compartments.stays import Ageing, Cohorts
from jaxhiv.models.compartments.stepping import State, evaluator, step
from jaxhiv.numerics.compiler.stepping import run_loop
from jaxhiv.numerics.compiler.time_loop import Step, Stepper, TimeLoop
from jaxhiv.numerics.filters import Clock


class Course(NamedTuple):
    """Compartments at the end of each year and named flows during it: by strata, and in total."""

    cells: dict[str, Float[Array, "year *stratum"]]
    totals: dict[str, Float[Array, "year *stratum"]]


def run(plan: LoopInputs) -> Course:
    """The course of one draw or, under `vmap`, of many."""
    clock = Clock(plan.years, plan.structure.steps_per_year)
    steps = _Steps(dataclasses.replace(plan, schedule={}))
    course = run_loop(TimeLoop(clock, steps, {}, {}, by_step=plan.schedule))
    return Course(course.states.people | course.flows, course.summary)


class _Steps(Stepper):
    """The past is, for each timed compartment, the people due to leave in each step to come."""

    plan: LoopInputs

    def start(self, zero: Float[Array, " lane"]) -> State:
        structure = self.plan.structure

        def nobody(axes: Axes) -> Array:
            return jnp.broadcast_to(zero, (*structure.shape(axes), len(zero)))

        people = {name: cells + zero for name, cells in self.plan.initial.items()}
        value = evaluator(self.plan, people, {})
        predictor = Extrapolation if self.plan.one_pass is None else CorrectedExtrapolation
        sums = [value(node.args[0]) + nobody(node.axes) for node in midsteps(structure)]
        return State(
            people,
            tuple(map(predictor.starting_at, sums)),
            tuple(nobody(target.held.axes) for target in structure.targets),
            {name: self._new_year(name, people[name]) for name in self.plan.kernels},
        )

    def first_past(self, zero: Float[Array, " lane"]) -> People:
        length = self.plan.years * self.plan.structure.steps_per_year
        return {
            name: jnp.broadcast_to(zero, (length, *self.plan.initial[name].shape[:-1], len(zero)))
            for name in self.plan.kernels
        }

    def schedule(self, by_step: Any, past: People) -> Any:
        steps = self.plan.structure.steps_per_year
        return by_step, {name: due[:steps] for name, due in past.items()}

    def step(self, state: State, year: None, now: Any, through: Any) -> Step:
        return Step(*step(self.plan, state, *now))

    def close_year(self, state: State, past: People) -> tuple[State, People]:
        later = {
            name: own.due_later(self.plan.kernels[name], past[name], self._ageing(name))
            for name, own in state.cohorts.items()
        }
        cohorts = {name: self._new_year(name, own.waiting) for name, own in state.cohorts.items()}
        return state._replace(cohorts=cohorts), later

    def summarise(self, state: State, flows: People) -> People:
        value, strata = evaluator(self.plan, {}, {}), range(len(self.plan.structure.strata))
        return {name: value.summed(cells, strata) for name, cells in (state.people | flows).items()}

    def _ageing(self, name: str) -> Ageing | None:
        return Ageing.of(self.plan.structure, name)

    def _new_year(self, name: str, waiting: Array) -> Cohorts:
        return Cohorts.at_new_year(waiting, self.plan.structure.steps_per_year, self._ageing(name))
