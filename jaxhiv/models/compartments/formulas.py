"""Formulas as trees that know their strata and what they depend on."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxhiv.errors import InputError

Axes = frozenset[int]

# What a formula may depend on. SIGNED marks one that could be negative.
TIME, PEOPLE, FLOWS, SIGNED = "time", "people", "flows", "signed"
TIME_FUNCTIONS = ("after", "ramp", "scale_up")

_MOST_TERMS, _DEEPEST = 20_000, 150


class Node(NamedTuple):
    """An operation on `args`. `axes` are the places of the stratifications along which it varies.

    The leaves are a "number", the "time", a "parameter", a "curve" in time, a mixing "matrix", a
    "count" of a compartment or flow, "weights" along one axis, the "strength" of a change, and an
    "input" of the time loop. "named" marks where a scenario may change a parameter, and "mean"
    averages over the pieces of a step.
    """

    op: str
    args: tuple["Node", ...] = ()
    detail: Any = None
    axes: Axes = frozenset()
    uses: frozenset[str] = frozenset()
    terms: int = 1
    depth: int = 1

    def __repr__(self) -> str:
        return f"{self.op}({self.detail}, {sorted(self.axes)}, {self.args})"


def leaf(op: str, detail: Any = None, axes: Iterable[int] = (), uses: Iterable[str] = ()) -> Node:
    """A node without arguments."""
    return Node(op, (), detail, frozenset(axes), frozenset(uses))


def number(value: float) -> Node:
    """A constant."""
    return leaf("number", float(value), uses=[SIGNED] if value < 0 else [])


def weights(axis: int, values: Iterable[float]) -> Node:
    """A constant for each stratum along one axis."""
    return leaf("weights", tuple(map(float, values)), [axis])


def apply(op: str, *args: Node, detail: Any = None) -> Node:
    """The operation on these arguments. The `detail` of a "sum" is the axes that it removes."""
    axes = frozenset[int]().union(*(arg.axes for arg in args))
    uses = frozenset[str]().union(*(arg.uses for arg in args))
    if op in ("-", "log"):
        uses |= {SIGNED}
    elif op in ("exp", "valid", *TIME_FUNCTIONS):
        uses = uses - {SIGNED} | ({TIME} if op in TIME_FUNCTIONS else set())
    terms, depth = 1 + sum(arg.terms for arg in args), 1 + max(arg.depth for arg in args)
    if terms > _MOST_TERMS or depth > _DEEPEST:
        raise InputError("the formula is too long, with those that it names. Simplify it.")
    return Node(op, args, detail, axes - detail if op == "sum" else axes, uses, terms, depth)


def add(terms: Iterable[Node]) -> Node:
    """The sum of one or more terms."""
    return functools.reduce(functools.partial(apply, "+"), terms)


def multiply(*factors: Node) -> Node:
    """The product, without factors of 1."""
    kept = [factor for factor in factors if factor != ONE] or [ONE]
    return functools.reduce(functools.partial(apply, "*"), kept)


def total(node: Node, keep: Iterable[int] = ()) -> Node:
    """The sum over all strata but those along `keep`."""
    removed = node.axes - frozenset(keep)
    return apply("sum", node, detail=removed) if removed else node


def not_below_zero(node: Node) -> Node:
    """NaN where the formula is negative, so that a wrong rate cannot give a plausible result."""
    return apply("valid", node) if SIGNED in node.uses else node


def with_args(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    return apply(node.op, *args, detail=node.detail) if args else node


def rewritten(node: Node, rule: Callable[[Node], Node]) -> Node:
    """The tree with `rule` applied to every node, from the leaves up."""
    return rule(with_args(node, [rewritten(arg, rule) for arg in node.args]))


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it."""
    yield node
    for arg in node.args:
        yield from walk(arg)


ONE = number(1)
