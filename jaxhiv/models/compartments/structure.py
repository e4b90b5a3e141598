"""All that is fixed about a compartment model: its strata, compartments, flows and outputs."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.formulas import ONE, Axes, Node
from jaxhiv.models.compartments.ranges import Range

# How a step moves people: see `one_pass.py` and `three_moves.py`.
Scheme = Literal["one-pass", "three-moves"]


class Stratification(NamedTuple):
    """A way to divide people, such as by sex. `widths` are the years spent in each age band."""

    name: str
    labels: tuple[str, ...]
    widths: tuple[float, ...] = ()


class Route(NamedTuple):
    """Where a `share` of a flow goes: to the compartment `target`, or out of the model.

    People keep their strata, except that they move to the next one `along` an axis, or lose those
    in `dropped` and are spread by `placing`. They are counted under each of `names`.
    """

    target: str | None
    names: tuple[str, ...] = ()
    share: Node = ONE
    dropped: Axes = frozenset()
    placing: Node = ONE
    along: int | None = None


class Flow(NamedTuple):
    """A flow from one compartment, or from outside. `key` is its place in the model file.

    `amount` is a yearly "rate", the yearly number of an "entry", or the priority of these people
    for a "target". A "stay" ends after the durations in `stay`: one, or one for each stratum along
    the axis of `amount`.
    """

    key: str
    kind: Literal["rate", "entry", "stay", "target"]
    source: str | None
    amount: Node
    routes: tuple[Route, ...]
    stay: tuple[str, ...] = ()

    @property
    def formulas(self) -> list[Node]:
        """The amount, and each route's share and placing."""
        parts = [part for route in self.routes for part in (route.share, route.placing)]
        return [self.amount, *parts]

    def mapped(self, rule: Callable[[Node], Node]) -> "Flow":
        """The flow with `rule` applied to each of its formulas."""
        routes = [
            route._replace(share=rule(route.share), placing=rule(route.placing))
            for route in self.routes
        ]
        return self._replace(amount=rule(self.amount), routes=tuple(routes))


class FlowTarget(NamedTuple):
    """Flows that raise the people `held` to the number `wanted`."""

    key: str
    flows: tuple[Flow, ...]
    held: Node
    wanted: Node


class KnotCurve(NamedTuple):
    """How a parameter's values at `knots` give its value at any time. The last one continues.

    "steps" hold from each knot to the next, and "lines" join them. A "spline" is a cubic B-spline
    on the free scale of `limits`, whose values follow a random walk with a yearly `change_sd`.
    """

    kind: Literal["steps", "lines", "spline"]
    knots: tuple[float, ...]
    limits: Range | None = None
    change_sd: float = 0.0

    def basis(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time knot"]:
        """The weight of each value at each time."""
        knots = np.array(self.knots)
        identity = np.eye(len(knots))
        if self.kind == "steps":
            return identity[np.maximum(np.searchsorted(knots, times, side="right") - 1, 0)]
        if self.kind == "lines":
            return np.stack([np.interp(times, knots, column) for column in identity], axis=1)
        # Knots are evenly spaced. One more at each end continues the line through its neighbours.
        place = np.interp(times, knots, np.arange(len(knots)))
        distance = abs(place[:, None] - np.arange(-1, len(knots) + 1))
        # The uniform cubic B-spline, at a distance d in knots: ((2 - d)+^3 - 4 (1 - d)+^3) / 6.
        cubic = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        before_first = 2 * identity[0] - identity[1]
        after_last = 2 * identity[-1] - identity[-2]
        return cubic @ np.vstack([before_first, identity, after_last])

    def through(self, basis: np.ndarray, values: Any, xp: Any) -> Any:
        """The curve through `values`, which have a row for each knot."""
        if self.limits is None:
            return xp.matmul(basis, values)
        constraint = self.limits.constraint()
        return constraint.from_free(xp.matmul(basis, constraint.to_free(values)))

    def log_random_walk(self, free_values: Any) -> Any:
        """The log density of a spline's changes from knot to knot, up to a constant.

        On the free scale each change is normal, with variance change_sd^2 times the years between.
        """
        sd = self.change_sd * math.sqrt(self.knots[1] - self.knots[0])
        z_scores = (free_values[1:] - free_values[:-1]) / sd
        return -0.5 * (z_scores**2).sum()


class Change(NamedTuple):
    """What a scenario or programme makes of a parameter: a formula in the leaf `BEFORE`."""

    parameter: str
    formula: Node


BEFORE = formulas.leaf("before")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Structure:
    """The model without its parameters' values. `counted` are the named flows.

    `definitions` are the parameters and forces, which `outputs` may name. `shown` are the
    quantities that reports feature and that scenarios compare.
    """

    first_year: int
    last_year: int
    steps_per_year: int
    strata: tuple[Stratification, ...]
    compartments: tuple[tuple[str, Axes], ...]
    curves: tuple[tuple[str, KnotCurve], ...] = ()
    initial: tuple[tuple[str, Node], ...] = ()
    flows: tuple[Flow, ...] = ()
    targets: tuple[FlowTarget, ...] = ()
    counted: tuple[tuple[str, Axes], ...] = ()
    definitions: tuple[tuple[str, Node], ...] = ()
    outputs: tuple[tuple[str, str], ...] = ()
    shown: tuple[str, ...] = ()
    scenarios: tuple[tuple[str, tuple[Change, ...]], ...] = ()

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the whole, so that each compiled call need not compare every formula.

        Stored sweeps are recognised by it too, so the names of the classes and fields must stay.
        """
        return hashlib.sha256(repr(self).encode()).hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        """Stored programs are found by the pickle, which must not depend on what was cached."""
        return vars(self) | {"digest": self.digest}

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.digest == other.digest

    @property
    def years(self) -> range:
        """The calendar years that are simulated."""
        return range(self.first_year, self.last_year + 1)

    @property
    def every_flow(self) -> tuple[Flow, ...]:
        """The flows, with those that meet targets."""
        return self.flows + tuple(flow for target in self.targets for flow in target.flows)

    @property
    def smooth_curves(self) -> dict[str, KnotCurve]:
        """The splines, which are always fitted."""
        return {name: curve for name, curve in self.curves if curve.kind == "spline"}

    def shape(self, axes: Iterable[int]) -> tuple[int, ...]:
        """The shape of an array that varies along these axes only."""
        varying = set(axes)
        return tuple(
            len(stratification.labels) if axis in varying else 1
            for axis, stratification in enumerate(self.strata)
        )

    def size(self, axes: Iterable[int]) -> int:
        """The number of combinations of strata along these axes."""
        return math.prod(self.shape(axes))

    def place(self, axis: int) -> int:
        """Where the axis lies in an array, counted from the end, which is the lanes."""
        return axis - len(self.strata) - 1

    def curve(self, name: str) -> KnotCurve:
        """How this parameter varies in time."""
        return dict(self.curves)[name]

    def flow_formulas(self) -> Iterator[tuple[str, Node]]:
        """Every formula on which the flows depend, with its key in the model file."""
        for target in self.targets:
            yield target.key, target.wanted
        for flow in self.every_flow:
            yield from ((flow.key, node) for node in flow.formulas)

    def changed(self, changes: Iterable[Change]) -> "Structure":
        """The structure with these changes, in order, wherever their parameters are used."""
        return self._mapped(_changer(changes))

    def with_scenarios(self) -> "Structure":
        """The structure in which the one scenario whose strength is 1, if any, is in force.

        A parameter that several scenarios change becomes a choice among its versions, so that its
        formula grows no deeper with their number.
        """
        changers = [_changer(changes) for _, changes in self.scenarios]
        changed_in: dict[str, list[int]] = {}
        for place, (_, changes) in enumerate(self.scenarios):
            for parameter in {change.parameter for change in changes}:
                changed_in.setdefault(parameter, []).append(place)

        @functools.cache
        def combined(node: Node) -> Node:
            default = formulas.with_args(node, [combined(arg) for arg in node.args])
            if node.op != "named" or node.detail not in changed_in:
                return default
            places = changed_in[node.detail]
            if len(places) == 1 and default == node:
                return changers[places[0]](node)
            choices = list(default.args)
            for place in places:
                choices += [formulas.leaf("strength", place), *changers[place](node).args]
            return formulas.with_args(node, [formulas.apply("choose", *choices)])

        return self._mapped(combined)

    def _mapped(self, rule: Callable[[Node], Node]) -> "Structure":
        """The structure with `rule` applied to each formula of its flows and definitions."""
        targets = [
            target._replace(
                flows=tuple(flow.mapped(rule) for flow in target.flows), wanted=rule(target.wanted)
            )
            for target in self.targets
        ]
        structure = dataclasses.replace(
            self,
            flows=tuple(flow.mapped(rule) for flow in self.flows),
            targets=tuple(targets),
            definitions=tuple((name, rule(node)) for name, node in self.definitions),
        )
        formulas.check_terms_in_model(sum(node.terms for _, node in structure.flow_formulas()))
        return structure


def _changer(changes: Iterable[Change]) -> Callable[[Node], Node]:
    """A function that makes these changes to a formula, in order."""
    rewriters = [formulas.rewriter(functools.partial(_changed, change)) for change in changes]

    def changed(node: Node) -> Node:
        for rewritten in rewriters:
            node = rewritten(node)
        return node

    return changed


def _changed(change: Change, node: Node) -> Node:
    if node.op != "named" or node.detail != change.parameter:
        return node
    (before,) = node.args
    with_before = formulas.rewriter(lambda part: before if part == BEFORE else part)
    return formulas.with_args(node, [with_before(change.formula)])
