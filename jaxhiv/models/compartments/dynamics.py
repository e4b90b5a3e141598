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
    """The model as a `Stepper`.

    Its `past` holds, for each compartment with a timed stay, the people due to leave in each
    coming step. `zero` has one 0 for each lane, which is a draw that is simulated beside others.
    """

    plan: LoopInputs

    def start(self, zero: Float[Array, " lane"]) -> State:
        structure = self.plan.structure

        def nobody(axes: Axes) -> Array:
            return jnp.broadcast_to(zero, (*structure.shape(axes), len(zero)))

        people = {name: cells + zero for name, cells in self.plan.initial.items()}
        evaluate = evaluator(self.plan, people, {})
        predictor = Extrapolation if self.plan.one_pass is None else CorrectedExtrapolation
        sums = [evaluate(node.args[0]) + nobody(node.axes) for node in midsteps(structure)]
        return State(
            people=people,
            predictors=tuple(map(predictor.starting_at, sums)),
            drifts=tuple(nobody(target.held.axes) for target in structure.targets),
            cohorts={name: self._new_year(name, people[name]) for name in self.plan.kernels},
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
        inputs, due_from_past_years = now
        return Step(*step(self.plan, state, inputs, due_from_past_years))

    def close_year(self, state: State, past: People) -> tuple[State, People]:
        due_later = {
            name: cohorts.due_later(self.plan.kernels[name], past[name], self._ageing(name))
            for name, cohorts in state.cohorts.items()
        }
        new_cohorts = {
            name: self._new_year(name, cohorts.waiting) for name, cohorts in state.cohorts.items()
        }
        return state._replace(cohorts=new_cohorts), due_later

    def summarise(self, state: State, flows: People) -> People:
        """Each compartment and named flow, summed over all strata."""
        summed = evaluator(self.plan, {}, {}).summed
        every_axis = range(len(self.plan.structure.strata))
        return {name: summed(cells, every_axis) for name, cells in (state.people | flows).items()}

    def _ageing(self, name: str) -> Ageing | None:
        return Ageing.of(self.plan.structure, name)

    def _new_year(self, name: str, waiting: Array) -> Cohorts:
        return Cohorts.at_new_year(waiting, self.plan.structure.steps_per_year, self._ageing(name))
