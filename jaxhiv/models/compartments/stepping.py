"""One time step: second order, never negative, and conserving people at any rate.

Rates are those of the step's middle, and a scheme (`one_pass.py`, `three_moves.py`) moves people by
them. Flows that meet a target come before and after that, half each (Strang splitting).
"""

import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxhiv.models.compartments.evaluation import ALMOST_NOBODY, Cells, Evaluator
from jaxhiv.models.compartments.midsteps import Extrapolation, midsteps
from jaxhiv.models.compartments.planning import LoopInputs
from jaxhiv.models.compartments.routing import People, Router
from jaxhiv.models.compartments.stays import Cohorts
from jaxhiv.models.compartments.structure import FlowTarget
from jaxhiv.models.compartments.three_moves import ThreeMoves
from jaxhiv.numerics.filters import not_negative


class State(NamedTuple):
    """The compartments, and what the next step needs.

    There is one of `predictors` for each of `midsteps`. `drifts` are what the other flows added to
    each target's shortfall.
    """

    people: People
    predictors: tuple[Any, ...]
    drifts: tuple[Cells, ...]
    cohorts: dict[str, Cohorts]


def evaluator(plan: LoopInputs, people: People, now: Mapping[int, Cells]) -> Evaluator:
    """Evaluates the plan's formulas for these people, in the step whose schedule is `now`."""
    dtype = next(iter(plan.initial.values())).dtype
    return Evaluator(plan.structure, plan.constants | dict(now), people, dtype=dtype)


def step(
    plan: LoopInputs, state: State, now: Mapping[int, Cells], due_from_past_years: People
) -> tuple[State, People]:
    """The next state, and the named flows."""
    targets = plan.structure.targets
    evaluate = evaluator(plan, state.people, now)
    predictors = dict(zip(midsteps(plan.structure), state.predictors, strict=True))
    for node, predictor in predictors.items():
        evaluate.inputs[node] = predictor.predicted(evaluate(node.args[0]))
    router = Router(evaluate, state.people)
    people, cohorts = state.people, state.cohorts

    def shortfall(target: FlowTarget, people: People) -> Cells:
        at_present = evaluator(plan, people, now)
        return at_present(target.wanted) - at_present(target.held)

    # Half of the shortfall that is expected at the step's end is met beforehand.
    for target, drift in zip(targets, state.drifts, strict=True):
        half = (shortfall(target, people) + drift) / 2
        people, cohorts = _meet(target, half, people, cohorts, router)
    shortfalls_before = [shortfall(target, people) for target in targets]

    next_predictors: list[Any]
    if plan.one_pass is None:
        people, cohorts = ThreeMoves(people, cohorts, plan.kernels, router).run(due_from_past_years)
        next_predictors = [Extrapolation(evaluate(node.args[0])) for node in predictors]
    else:
        people, means = plan.one_pass.run(people, router)
        at_means = evaluator(plan, means, now)
        next_predictors = [
            predictor.after_step(evaluate(node.args[0]), at_means(node.args[0]))
            for node, predictor in predictors.items()
        ]

    drifts = [
        shortfall(target, people) - before
        for target, before in zip(targets, shortfalls_before, strict=True)
    ]
    for target in targets:
        people, cohorts = _meet(target, shortfall(target, people), people, cohorts, router)
    return State(people, tuple(next_predictors), tuple(drifts), cohorts), router.counted


def _meet(
    target: FlowTarget, number: Cells, people: People, cohorts: dict[str, Cohorts], router: Router
) -> tuple[People, dict[str, Cohorts]]:
    """Move so many people towards the target, if there are any, in proportion to their priority."""
    people, cohorts = dict(people), dict(cohorts)
    pooled_axes = set(range(len(router.structure.strata))) - target.held.axes
    priorities = {flow: router.evaluate(flow.amount) for flow in target.flows}
    eligible = sum(
        router.evaluate.summed(priority * people[str(flow.source)], pooled_axes)
        for flow, priority in priorities.items()
    )
    share_per_priority = not_negative(number) / (eligible + ALMOST_NOBODY)
    arrivals = People()
    for flow, priority in priorities.items():
        source = str(flow.source)
        share = jnp.minimum(share_per_priority * priority, 1)
        router.move(flow, people[source] * share, arrivals)
        people[source] *= 1 - share
        if source in cohorts:
            cohorts[source] = cohorts[source].mapped(functools.partial(operator.mul, 1 - share))
    for name, arriving in arrivals.items():
        people[name] += arriving
        if name in cohorts:
            cohorts[name] = cohorts[name]._replace(waiting=cohorts[name].waiting + arriving)
    return people, cohorts
