"""Reading formulas, which are parsed and never run, and giving their names a meaning."""

import ast
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.formulas import FLOWS, PEOPLE, TIME, TIME_FUNCTIONS, Axes, Node
from jaxhiv.models.compartments.structure import Stratification, Structure

Formula = float | str
# The chosen strata along some axes.
Selection = Mapping[int, frozenset[int]]

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
# The number of arguments that each takes.
FUNCTIONS = {
    "exp": 1,
    "log": 1,
    "sqrt": 1,
    "min": 2,
    "max": 2,
    "after": 1,
    "ramp": 2,
    "scale_up": 2,
}
MAX_CHARACTERS = 2_000
# How deep formulas may name one another.
MAX_NAME_DEPTH = 20
_ALLOWED = f"Use numbers, names, + - * / ^, brackets and {shortlist(FUNCTIONS)}."


class View(NamedTuple):
    """Whom a name counts: the `chosen` strata, summed over all axes but `by`.

    `within` are the names whose formulas led here, by which a circular definition is noticed.
    """

    by: Axes = frozenset()
    chosen: Selection = MappingProxyType({})
    within: tuple[str, ...] = ()


@dataclasses.dataclass
class Names:
    """What each name stands for: `counts` of people, other `leaves`, or a formula in others."""

    strata: Sequence[Stratification]
    counts: dict[str, Node] = dataclasses.field(default_factory=dict)
    leaves: dict[str, Node] = dataclasses.field(default_factory=dict)
    parameters: dict[str, Formula] = dataclasses.field(default_factory=dict)
    outputs: dict[str, str] = dataclasses.field(default_factory=dict)
    forces: dict[str, Callable[[View], Node]] = dataclasses.field(default_factory=dict)
    _cache: dict[tuple, Node] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, structure: Structure) -> "Names":
        """The names of a finished model."""
        names = cls(structure.strata, outputs=dict(structure.outputs))
        names.add_counts(structure.compartments, PEOPLE)
        names.add_counts(structure.counted, FLOWS)
        names.forces = {
            name: functools.partial(_defined_as, node) for name, node in structure.definitions
        }
        return names

    def add_counts(self, counts: Iterable[tuple[str, Axes]], kind: str) -> None:
        """Name these compartments or flows."""
        for name, axes in counts:
            self.counts[name] = formulas.leaf("count", name, axes, {kind, PEOPLE})

    def output(self, formula: str, view: View | None = None) -> Node:
        """A formula that has one value for each of the view's strata."""
        view = view or View()
        node = self.read(formula, view)
        if extra := node.axes - view.by:
            label = self.strata[min(extra)].labels[0]
            raise InputError(
                f"'{formula}' has a parameter that varies by {self.called(extra)}, where people "
                f"are counted in total. Choose a stratum of each, as in name[{label}]."
            )
        return node

    def read(self, formula: Formula, view: View | None = None) -> Node:
        """The formula as a tree."""
        if not isinstance(formula, str):
            return formulas.number(formula)
        if len(formula) > MAX_CHARACTERS:
            raise InputError(
                f"a formula has at most {MAX_CHARACTERS:,} characters. Name its parts."
            )
        try:
            tree = ast.parse(" ".join(formula.replace("^", "**").split()), mode="eval")
            return self._convert(tree.body, view or View())
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
            raise InputError(f"'{formula[:80]}' is not a formula. {_ALLOWED}") from None

    def axes(self, names: str | Iterable[str]) -> Axes:
        """The places of these stratifications."""
        known = [stratification.name for stratification in self.strata]
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in known:
                hint = suggestion(name, known) if known else "Add it under [strata]."
                raise InputError(f"there is no stratification '{name}'. {hint}")
        return frozenset(map(known.index, names))

    def called(self, axes: Iterable[int]) -> str:
        """The names of these stratifications."""
        return " and ".join(self.strata[axis].name for axis in sorted(axes))

    def selection(self, where: Mapping[str, object]) -> Selection:
        """The strata that a table of labels by stratification chooses."""
        chosen = {}
        for name, entry in where.items():
            (axis,) = self.axes(name)
            labels = self.strata[axis].labels
            wanted = [str(label) for label in (entry if isinstance(entry, list) else [entry])]
            for label in wanted:
                if label not in labels:
                    raise InputError(f"there is no {name} '{label}'. {suggestion(label, labels)}")
            chosen[axis] = frozenset(map(labels.index, wanted))
        return chosen

    def mask(self, chosen: Selection) -> Node:
        """1 in the chosen strata, and 0 elsewhere."""
        factors = []
        for axis, places in sorted(chosen.items()):
            is_chosen = [place in places for place in range(len(self.strata[axis].labels))]
            factors.append(formulas.weights(axis, is_chosen))
        return formulas.multiply(*factors)

    def _convert(self, tree: ast.expr, view: View) -> Node:
        match tree:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return formulas.number(value)
            case ast.Name(id=name):
                return self._named(name, view)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                sides = self._convert(left, view), self._convert(right, view)
                return formulas.apply(_OPERATORS[type(op)], *sides)
            case ast.UnaryOp(ast.USub(), operand):
                return formulas.apply("-", formulas.number(0), self._convert(operand, view))
            case ast.Call(ast.Name(id=name), args, []):
                return _call(name, [self._convert(arg, view) for arg in args])
            case ast.Subscript(ast.Name(id=name), index):
                return self._subscripted(name, index, view)
        raise InputError(f"'{ast.unparse(tree)[:80]}' cannot stand in a formula. {_ALLOWED}")

    def _subscripted(self, name: str, index: ast.expr, view: View) -> Node:
        """A name in some strata, as in infected[men, late]."""
        labels = index.elts if isinstance(index, ast.Tuple) else [index]
        chosen = self.labelled([ast.unparse(label).strip("'\"") for label in labels])
        is_count = name in self.counts or name in self.outputs
        if not is_count and set(chosen) - self._named(name, View(within=view.within)).axes:
            raise InputError(f"'{name}' does not vary by {self.called(chosen)}. Omit that.")
        narrowed = view._replace(by=view.by - set(chosen), chosen={**view.chosen, **chosen})
        return self._named(name, narrowed)

    def labelled(self, labels: Iterable[str]) -> Selection:
        """The strata with these labels: any of those in one stratification, and all across."""
        where: dict[str, list[str]] = {}
        for label in labels:
            owners = [name for name, its_labels, _ in self.strata if label in its_labels]
            if not owners:
                known = [other for stratification in self.strata for other in stratification.labels]
                raise InputError(f"there is no stratum '{label}'. {suggestion(label, known)}")
            if len(owners) > 1:
                raise InputError(f"'{label}' is in {' and '.join(owners)}. Rename one of them.")
            where.setdefault(owners[0], []).append(label)
        return self.selection(where)

    def _named(self, name: str, view: View) -> Node:
        chain = " > ".join([*view.within, name])
        if name in view.within:
            raise InputError(f"the formulas {chain} never end. Define one without the others.")
        if len(view.within) > MAX_NAME_DEPTH:
            raise InputError(
                f"the formulas {chain} name one another more than {MAX_NAME_DEPTH} deep, which is "
                "the limit. Merge some."
            )
        key = name, view.by, tuple(sorted(view.chosen.items()))
        if key not in self._cache:
            self._cache[key] = self._meaning(name, view._replace(within=(*view.within, name)))
        return self._cache[key]

    def _meaning(self, name: str, view: View) -> Node:
        if name == "time":
            return formulas.leaf("time", uses=[TIME])
        if name in self.counts:
            count = self.counts[name]
            if missing := (view.by | set(view.chosen)) - count.axes:
                raise InputError(
                    f"'{name}' is not divided by {self.called(missing)}. Count it in total."
                )
            return formulas.total(formulas.multiply(self.mask(view.chosen), count), view.by)
        if name in self.outputs:
            return self.read(self.outputs[name], view)
        # Parameters and forces are the same whoever is being counted.
        unrestricted = View(within=view.within)
        if name in self.forces:
            return self._picked(name, self.forces[name](unrestricted), view)
        if name not in self.leaves and name not in self.parameters:
            known = [*self.counts, *self.leaves, *self.parameters, *self.outputs, *self.forces]
            raise InputError(f"nothing is named '{name}'. {suggestion(name, known)}")
        node = self.leaves.get(name) or self.read(self.parameters[name], unrestricted)
        if node.op == "matrix":
            raise InputError(f"'{name}' is a matrix. Use it as a force's mixing or transmission.")
        return self._picked(name, formulas.apply("named", node, detail=name), view)

    def _picked(self, name: str, node: Node, view: View) -> Node:
        """A quantity that is no count, in the one chosen stratum of each axis."""
        open_axes = node.axes - view.by
        chosen = {axis: places for axis, places in view.chosen.items() if axis in open_axes}
        if several := [axis for axis, places in chosen.items() if len(places) > 1]:
            raise InputError(f"'{name}' cannot be added over {self.called(several)}. Choose one.")
        return formulas.total(formulas.multiply(self.mask(chosen), node), node.axes - set(chosen))


def _defined_as(node: Node, view: View) -> Node:
    return node


def _call(name: str, args: list[Node]) -> Node:
    if name not in FUNCTIONS:
        raise InputError(f"there is no function '{name}'. {suggestion(name, FUNCTIONS)}")
    if len(args) != FUNCTIONS[name]:
        raise InputError(f"{name} takes {FUNCTIONS[name]} values, not {len(args)}. Correct it.")
    if name in TIME_FUNCTIONS and any(arg.uses & {TIME, PEOPLE, FLOWS} for arg in args):
        raise InputError(f"the years in {name} may not change. Give numbers or constants.")
    return formulas.apply(name, *args)
