"""Taking out of the time loop the parts of formulas that do not depend on its state."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxhiv.models.compartments import formulas, midsteps
from jaxhiv.models.compartments.evaluation import ALMOST_NOBODY, Evaluator
from jaxhiv.models.compartments.formulas import PEOPLE, TIME, Node, multiply
from jaxhiv.models.compartments.pieces import piece_evaluator
from jaxhiv.models.compartments.structure import Flow, Route


class Hoister:
    """Replaces those parts by leaves "input", and collects their values.

    `constants` and `schedule`, which has a row for each step, are keyed by the leaves' numbers.
    `middle` evaluates formulas in the middle of each step.
    """

    def __init__(self, middle: Evaluator) -> None:
        self.middle = middle
        self.constants: dict[int, Array] = {}
        self.schedule: dict[int, Array] = {}
        self._hoisted: dict[tuple[Node, Evaluator | None], Node] = {}

    def flow(self, flow: Flow) -> Flow:
        """The flow with each formula as its mean over a step."""
        amount = self._step_mean(flow.amount)
        if flow.kind != "target":
            amount = midsteps.marked(amount)
        routes = tuple(self._route(flow, route) for route in flow.routes)
        return flow._replace(amount=amount, routes=routes)

    def hoisted(self, node: Node, evaluator: Evaluator) -> Node:
        """The formula at the evaluator's times."""
        if node.op in ("number", "weights", "count"):
            return node
        # A constant is the same under every evaluator.
        key = (node, evaluator if TIME in node.uses else None)
        if key not in self._hoisted:
            if PEOPLE in node.uses or _scales_a_curve(node):
                args = [self.hoisted(arg, evaluator) for arg in node.args]
                self._hoisted[key] = formulas.with_args(node, args)
            else:
                self._hoisted[key] = self._input(node, evaluator(node))
        return self._hoisted[key]

    def _input(self, node: Node, value: Array) -> Node:
        index = len(self.constants) + len(self.schedule)
        store = self.schedule if TIME in node.uses else self.constants
        store[index] = jnp.asarray(value[..., 0])
        return formulas.leaf("input", index, node.axes, node.uses)

    def _step_mean(self, node: Node) -> Node:
        pieces = piece_evaluator(node, self.middle)
        if pieces is None:
            return self.hoisted(node, self.middle)
        shares = self._input(formulas.leaf("time", uses=[TIME]), pieces.shares)
        return formulas.apply("mean", shares, self.hoisted(node, pieces))

    def _route(self, flow: Flow, route: Route) -> Route:
        """A share that changes within a step is averaged over the people who move in it."""
        weight = formulas.add([flow.amount, formulas.number(ALMOST_NOBODY)])

        def averaged(share: Node) -> Node:
            weighted = multiply(weight, share)
            if TIME not in share.uses or piece_evaluator(weighted, self.middle) is None:
                return self._step_mean(share)
            return formulas.apply("/", self._step_mean(weighted), self._step_mean(weight))

        share = averaged(route.share)
        # People are placed after they have lost strata, so the weight must not vary by those.
        if route.dropped & flow.amount.axes:
            return route._replace(share=share, placing=self._step_mean(route.placing))
        return route._replace(share=share, placing=averaged(route.placing))


def _scales_a_curve(node: Node) -> bool:
    """Whether constants scale a curve or spread it over more strata.

    A step does that faster than it would read the result, which would differ between draws.
    """
    if TIME not in node.uses or node.op not in ("+", "-", "*", "named", "valid"):
        return False
    curves = [arg for arg in node.args if TIME in arg.uses]
    has_parameter = any(arg.op == "named" and TIME not in arg.uses for arg in node.args)
    adds_strata = all(arg.axes != node.axes for arg in curves)
    return has_parameter or adds_strata or any(map(_scales_a_curve, curves))
