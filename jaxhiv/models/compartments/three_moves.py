"""The scheme "three-moves": a person may move three times in a step.

The people present at the step's start leave by exponential decay. Those who thereby arrive
somewhere do so evenly over the step, and may leave again. Every term is positive, and every
departure is an arrival. Two moves give second order; the third cuts the error in fast stages.
"""

from collections.abc import Mapping

import jax.numpy as jnp

from jaxhiv.models.compartments.decay import Decay
from jaxhiv.models.compartments.evaluation import Cells
from jaxhiv.models.compartments.routing import People, Router
from jaxhiv.models.compartments.stays import Ageing, ByStep, Cohorts
from jaxhiv.models.compartments.structure import Flow

MOVES = 3
# The time that people spend in each compartment, in steps, and the people whose stays end.
Exposed = tuple[People, dict[Flow, Cells]]


class ThreeMoves:
    """The people and the cohorts of timed stays, as one step moves them.

    `kernels` are the shares of a cohort whose stay ends in each step.
    """

    def __init__(
        self,
        people: People,
        cohorts: Mapping[str, Cohorts],
        kernels: Mapping[str, ByStep],
        router: Router,
    ) -> None:
        self.people, self.cohorts = dict(people), dict(cohorts)
        self.kernels = kernels
        self.router = router
        structure = router.structure
        self.stays = {str(flow.source): flow for flow in structure.flows if flow.kind == "stay"}
        self.ageing = {name: Ageing.of(structure, name) for name in cohorts}

    def run(self, due_from_past_years: People) -> tuple[People, dict[str, Cohorts]]:
        """The people and cohorts at the step's end."""
        self._age_cohorts()
        self._flow(due_from_past_years)
        self._age_cohorts()
        return self.people, self.cohorts

    def _flow(self, due_from_past_years: People) -> None:
        evaluate, flows = self.router.evaluate, self.router.structure.flows
        width = 1 / self.router.structure.steps_per_year
        rates = {flow: evaluate(flow.amount) for flow in flows if flow.kind == "rate"}
        hazards = {name: jnp.zeros_like(cells) for name, cells in self.people.items()}
        for flow, rate in rates.items():
            hazards[str(flow.source)] += rate
        decay = {name: Decay.of(hazard * width) for name, hazard in hazards.items()}
        entrants = {name: jnp.zeros_like(self.people[name]) for name in self.stays}
        exposure, moved = self._expose_present(decay, due_from_past_years)
        moved |= {flow: evaluate(flow.amount) * width for flow in flows if flow.kind == "entry"}
        for move in range(1, MOVES + 1):
            person_years = {name: cells * width for name, cells in exposure.items()}
            for flow, rate in rates.items():
                if flow.source in person_years:
                    moved[flow] = rate * person_years[flow.source]
            arrivals = People()
            for flow, number in moved.items():
                self.router.move(flow, number, arrivals)
            if move < MOVES:
                exposure, moved = self._expose_arrivals(decay, arrivals, entrants)
        # The last move's arrivals stay where they are until the next step.
        for name, arriving in arrivals.items():
            self.people[name] += arriving
        for name, cohorts in self.cohorts.items():
            last_entrants = arrivals.get(name, 0) + jnp.zeros_like(entrants[name])
            self.cohorts[name] = cohorts.after_step(
                decay[name].survival, entrants[name], last_entrants
            )

    def _expose_present(self, decay: Mapping[str, Decay], due_from_past_years: People) -> Exposed:
        """Thin the people present at the start. Those who are due leave evenly over the step."""
        exposure, ended = People(), {}
        for name, present in self.people.items():
            shares, staying = decay[name], present
            exposure[name] = present * shares.mean_survival
            if name in self.stays:
                earlier = due_from_past_years[name]
                due = self.cohorts[name].due(self.kernels[name], earlier, self.ageing[name])
                due = jnp.where(due > present, present, due)
                staying = present - due
                ended[self.stays[name]] = due * shares.mean_survival
                exposure[name] = staying * shares.mean_survival + due * shares.arrival_stay
            self.people[name] = staying * shares.survival
        return exposure, ended

    def _expose_arrivals(
        self, decay: Mapping[str, Decay], arrivals: People, entrants: People
    ) -> Exposed:
        """Add those arrivals who remain to the people, and to the `entrants` of timed stays."""
        exposure, ended = People(), {}
        for name, arriving in arrivals.items():
            remaining = arriving * decay[name].mean_survival
            exposure[name] = arriving * decay[name].arrival_stay
            if name in self.stays:
                entrants[name] += remaining
                ended[self.stays[name]] = remaining * self.kernels[name][0] / 2
                remaining -= ended[self.stays[name]]
            self.people[name] += remaining
        return exposure, ended

    def _age_cohorts(self) -> None:
        """Age by half a step those whose stays are timed. They keep their time in the stay."""
        for name, cohorts in self.cohorts.items():
            ageing = self.ageing[name]
            if ageing is not None:
                self.people[name] = ageing.half_step(self.people[name])
                self.cohorts[name] = cohorts.mapped(ageing.half_step)
