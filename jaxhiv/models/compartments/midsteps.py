"""Predicting, before a step, the mean over it of the sums of people on which rates depend.

A force of infection is a ratio of two such sums. Predicting them spares a second evaluation of the
flows in every step.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.evaluation import Cells
from jaxhiv.models.compartments.formulas import PEOPLE, SIGNED, TIME, Node
from jaxhiv.models.compartments.structure import Structure
from jaxhiv.numerics.compiler.cheap_slopes import reciprocal
from jaxhiv.numerics.filters import not_negative

# People: below this, counts are extrapolated along a line, and above it along an exponential.
_FEW = 1.0
# Bounds the growth that is extrapolated when people first appear.
_MOST_GROWTH = 2.0


def marked(node: Node) -> Node:
    """The formula with each weighted sum of people marked as a "midstep"."""
    if PEOPLE not in node.uses:
        return node
    if not node.uses & {TIME, SIGNED} and _is_linear(node):
        return formulas.apply("midstep", formulas.rewriter(_with_fewer_products)(node))
    return formulas.with_args(node, [marked(arg) for arg in node.args])


def _with_fewer_products(node: Node) -> Node:
    """sum(w x) as w sum(x) if w is the same in the summed strata, so that sums can be shared."""
    if node.op == "sum" and node.args[0].op == "*":
        weight, people = sorted(node.args[0].args, key=lambda factor: PEOPLE in factor.uses)
        if not weight.axes & node.detail:
            return formulas.multiply(weight, formulas.with_args(node, [people]))
    return node


def _is_linear(node: Node) -> bool:
    """Whether the formula is a weighted sum of people."""
    counts = [arg for arg in node.args if PEOPLE in arg.uses]
    is_linear = node.op in ("count", "+", "sum") or (node.op == "*" and len(counts) == 1)
    return is_linear and all(map(_is_linear, counts))


def midsteps(structure: Structure) -> list[Node]:
    """The marked sums in a structure's flows."""
    nodes = formulas.walk(*(flow.amount for flow in structure.flows))
    return [node for node in nodes if node.op == "midstep"]


class Extrapolation(NamedTuple):
    """Predicts from the sum at the start of this step and of the one `before`."""

    before: Cells

    @classmethod
    def starting_at(cls, first: Cells) -> "Extrapolation":
        return cls(first)

    def predicted(self, now: Cells) -> Cells:
        """now sqrt(now / before) by its Padé form, which is right in exponential growth."""
        change = 2 * (now - self.before) * (now + _FEW) / (now + 3 * self.before + 4 * _FEW)
        return not_negative(now + change)


class CorrectedExtrapolation(NamedTuple):
    """Extrapolates from the last step's true mean, and adds the last extrapolation's `error`.

    So the errors of successive steps cancel, and the prediction is of third order.
    """

    last_mean: Cells
    error: Cells

    @classmethod
    def starting_at(cls, first: Cells) -> "CorrectedExtrapolation":
        return cls(first, jnp.zeros_like(first))

    def predicted(self, now: Cells) -> Cells:
        return not_negative(self._extrapolated(now) + self.error)

    def after_step(self, now: Cells, mean: Cells) -> "CorrectedExtrapolation":
        """For the next step, given this one's sum at its start and its true mean."""
        return CorrectedExtrapolation(mean, mean - self._extrapolated(now))

    def _extrapolated(self, now: Cells) -> Cells:
        """About now^2 / last_mean, which continues exponential growth for half a step."""
        growth = jnp.minimum((now + _FEW) * reciprocal(self.last_mean + _FEW), _MOST_GROWTH)
        return now + (now - self.last_mean) * growth
