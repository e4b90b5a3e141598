"""Formulas as trees that know their strata and what they depend on."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jaxhiv.errors import InputError

Axes = frozenset[int]

# What a formula may depend on. SIGNED marks one that could be negative.
TIME, PEOPLE, FLOWS, SIGNED = "time", "people", "flows", "signed"
TIME_FUNCTIONS = ("after", "ramp", "scale_up")

# Of one formula, with those that it names written out; and of all a model's formulas together.
MAX_TERMS = 20_000
MAX_DEPTH = 150
MAX_TERMS_IN_MODEL = 200_000


@dataclasses.dataclass(frozen=True, repr=False)
class Node:
    """An operation on `args`. `axes` are the places of the stratifications along which it varies.

    The leaves are a "number", the "time", a "parameter", a "curve" in time, a mixing "matrix", a
    "count" of a compartment or flow, "weights" along one axis, the "strength" of a change, and an
    "input" of the time loop. Beside arithmetic and the functions of formulas, the operations are:

        named    marks a parameter, which a scenario may change
        valid    NaN where its argument is negative
        whole    NaN where its argument, a sum of shares, misses 1
        sum      over the axes in `detail`
        mix      a matrix times a vector, along the axis in `detail`
        mean     over the pieces of a step, by their shares
        midstep  a sum of people, as predicted for the middle of the step
        choose   of (default, strength, alternative, strength, ...), the alternative in force
    """

    op: str
    args: tuple["Node", ...] = ()
    detail: Any = None
    axes: Axes = frozenset()
    uses: frozenset[str] = frozenset()
    terms: int = 1
    depth: int = 1

    def __repr__(self) -> str:
        """Stored sweeps are recognised by a hash of this text, so its form must stay."""
        args = self._digest_of_args if self.op == "choose" else self.args
        return f"{self.op}({self.detail}, {sorted(self.axes)}, {args})"

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what is cached: the hash of a string differs between processes."""
        return Node, (self.op, self.args, self.detail, self.axes, self.uses, self.terms, self.depth)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.op, self.args, self.detail, self.axes))

    @functools.cached_property
    def _digest_of_args(self) -> str:
        return hashlib.sha256(repr(self.args).encode()).hexdigest()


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
    elif op in ("exp", "valid"):
        uses -= {SIGNED}
    elif op in TIME_FUNCTIONS:
        uses = (uses - {SIGNED}) | {TIME}
    if op == "sum":
        axes -= detail
    sizes = [arg.terms for arg in args]
    # Of several alternatives only one is in force.
    terms = 1 + (max(sizes) if op == "choose" else sum(sizes))
    depth = 1 + max(arg.depth for arg in args)
    if terms > MAX_TERMS or depth > MAX_DEPTH:
        raise InputError(
            "the formula is too long, with those that it names and any changes to them: the limits "
            f"are {MAX_TERMS:,} terms, nested {MAX_DEPTH} deep. Simplify it."
        )
    return Node(op, args, detail, axes, uses, terms, depth)


def check_terms_in_model(terms: int) -> None:
    """Refuse a model whose formulas have, so far, this many terms."""
    if terms > MAX_TERMS_IN_MODEL:
        raise InputError(
            f"the model's formulas come to more than the limit of {MAX_TERMS_IN_MODEL:,} terms, "
            "where a named one counts at each use. Simplify those that many flows share."
        )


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
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    return apply(node.op, *args, detail=node.detail)


def rewriter(rule: Callable[[Node], Node]) -> Callable[[Node], Node]:
    """A function that applies `rule` to every node of a tree, from the leaves up.

    What several trees share is rewritten once, and stays shared.
    """

    @functools.cache
    def rewritten(node: Node) -> Node:
        return rule(with_args(node, [rewritten(arg) for arg in node.args]))

    return rewritten


def walk(*roots: Node) -> Iterator[Node]:
    """The distinct nodes of these trees, in the order in which they are written."""
    visited, pending = set[Node](), list(reversed(roots))
    while pending:
        node = pending.pop()
        if node not in visited:
            visited.add(node)
            pending += reversed(node.args)
            yield node


def from_leaves_up(node: Node, visited: set[Node]) -> Iterator[Node]:
    """The nodes that are not yet among the `visited`, each after its arguments."""
    if node not in visited:
        visited.add(node)
        for arg in reversed(node.args):
            yield from from_leaves_up(arg, visited)
        yield node


ONE = number(1)
