"""The scheme "one-pass": each flow moves people once a step.

Compartments are taken in the order in which people pass through them, as in the Gauss-Seidel
method. Let z be a compartment's exit rate times the step, with the shares `Decay.of(z)`. If it has
y people, and A arrive from earlier compartments, its mean occupancy over the step is

    m = y mean_survival + (A + P) arrival_stay,

and each flow out moves its rate times the step times m. Flows back from later compartments, or from
other strata of this one, are not known yet, so P predicts them from the people at the step's start.
P moves nobody: those who really come back join at the step's end. So people are conserved, the
error is of second order, and a steady state is exact. A cap on m, at (y + A) / z, keeps everyone at
0 or more. It binds where people come back to a compartment that they leave within about a step.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx

from jaxhiv.models.compartments.decay import Decay
from jaxhiv.models.compartments.evaluation import Cells
from jaxhiv.models.compartments.formulas import PEOPLE, TIME
from jaxhiv.models.compartments.routing import People, Router
from jaxhiv.models.compartments.structure import Flow, Structure
from jaxhiv.numerics.compiler.cheap_slopes import capped, reciprocal, without_rounding_below_zero
from jaxhiv.numerics.compiler.fusion import added

# Keeps 1 / z finite for a compartment that nobody leaves.
_LEAST_HAZARD = 1e-9


class Exits(NamedTuple):
    """A compartment's z, its two shares of `Decay`, and 1 / z."""

    hazard: Cells
    mean_survival: Cells
    arrival_stay: Cells
    inverse_hazard: Cells

    @classmethod
    def of(cls, hazard: Cells) -> "Exits":
        decay = Decay.of(hazard)
        inverse = reciprocal(hazard + _LEAST_HAZARD)
        return cls(hazard, decay.mean_survival, decay.arrival_stay, inverse)


def is_constant(flow: Flow) -> bool:
    """Whether the flow's rate is the same in every step."""
    return not flow.amount.uses & {TIME, PEOPLE}


class OnePass(eqx.Module):
    """The scheme for flows whose amounts are per step, and not per year.

    `constant_exits` are those of each compartment by its constant rates alone.
    """

    constant_exits: Mapping[str, Exits]

    def run(self, people: People, router: Router) -> tuple[People, People]:
        """The people at the step's end, and their mean over the step."""
        evaluate, flows = router.evaluate, router.structure.flows
        order = flow_order(router.structure)
        predicted = _predicted_returns(people, order, router)
        arrivals, remaining, means = People(), People(), People()
        for flow in flows:
            if flow.kind == "entry":
                router.move(flow, evaluate(flow.amount), arrivals)
        for name in order:
            outflows = [flow for flow in flows if flow.source == name]
            exits = self.constant_exits[name]
            varying_rates = [evaluate(flow.amount) for flow in outflows if not is_constant(flow)]
            if varying_rates:
                exits = Exits.of(sum(varying_rates, exits.hazard))
            # A and P of the formula above, as lists that are empty if there is no such flow.
            arrived = [arrivals.pop(name)] if name in arrivals else []
            returning = [predicted[name]] if name in predicted else []
            available = added([people[name], *arrived])
            mean = people[name] * exits.mean_survival
            if arrived or returning:
                mean += added(arrived + returning) * exits.arrival_stay
            if returning:
                mean = capped(mean, available * exits.inverse_hazard)
            means[name] = mean
            remaining[name] = without_rounding_below_zero(available - exits.hazard * mean)
            for flow in outflows:
                router.move(flow, evaluate(flow.amount) * mean, arrivals)
        for name, returned in arrivals.items():
            remaining[name] += returned
        return remaining, means


def flow_order(structure: Structure) -> list[str]:
    """The compartments, each before those that it feeds. In a cycle the first declared leads.

    This is the reverse postorder of a depth-first search.
    """
    declared = [name for name, _ in structure.compartments]
    links = {(flow.source, route.target) for flow in structure.flows for route in flow.routes}
    visited, finished = set(), []

    def visit(name: str) -> None:
        visited.add(name)
        for target in reversed(declared):
            if (name, target) in links and target not in visited:
                visit(target)
        finished.append(name)

    for name in declared:
        if name not in visited:
            visit(name)
    return finished[::-1]


def _predicted_returns(people: People, order: list[str], router: Router) -> People:
    """P: the people who would come back in a step, if their sources stayed as they are."""
    predicted = People()
    for flow in router.structure.flows:
        if flow.source is None:
            continue
        done_by_then = order[: order.index(flow.source) + 1]
        for route in flow.routes:
            if route.target in done_by_then:
                router.deliver(route, router.evaluate(flow.amount) * people[flow.source], predicted)
    return predicted
