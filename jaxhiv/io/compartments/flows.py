"""A model file's flows and forces of infection, checked against the strata that they join."""

from collections.abc import Iterable, Mapping

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.compartments import schema
from jaxhiv.io.compartments.parameters import each_stratum
from jaxhiv.io.compartments.schema import EVERYONE, listed
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.formulas import FLOWS, ONE, PEOPLE, Axes, Node, multiply, total
from jaxhiv.models.compartments.names import Formula, Names, View
from jaxhiv.models.compartments.structure import Flow, FlowTarget, Route


class FlowReader:
    """Turns flows into the model's terms. `durations` gives each one's axis, if any, and parts."""

    def __init__(
        self,
        names: Names,
        compartments: Mapping[str, Axes],
        durations: Mapping[str, tuple[int | None, tuple[str, ...]]],
    ) -> None:
        self.names, self.compartments, self.durations = names, compartments, durations

    def known(self, given: schema.Several | None) -> list[str]:
        """These compartments, each once."""
        chosen = list(self.compartments) if given == EVERYONE else listed(given)
        for name in chosen:
            if name not in self.compartments:
                hint = suggestion(name, self.compartments)
                raise InputError(f"there is no compartment '{name}'. {hint}")
            if chosen.count(name) > 1:
                raise InputError(f"'{name}' is listed twice. Remove one.")
        return chosen

    def flows(self, key: str, given: schema.FlowSection) -> list[Flow]:
        """One flow for each compartment that people leave."""
        mask = self.names.mask(self.names.selection(given.where))
        view = View(self.names.axes(given.by))
        if given.number is not None:
            number = multiply(self.amount(given.number, view), mask)
            routes = self._routes(given, None, number.axes)
            return [Flow(key, "entry", None, number, routes)]
        flows = []
        for source in self.known(given.from_):
            axes, routes = self.compartments[source], self._routes(given, source)
            if given.after is not None:
                flows.append(self._stay(key, given.after, source, routes))
                continue
            formula = given.rate if given.form == "rate" else given.priority
            amount = multiply(self.amount(1.0 if formula is None else formula, view), mask)
            for axis in self.names.axes(listed(given.along)):
                amount = multiply(amount, self.all_but_last(axis))
            self._require_strata(source, amount.axes - axes)
            flows.append(
                Flow(key, "rate" if given.form == "rate" else "target", source, amount, routes)
            )
        return flows

    def target(self, key: str, given: schema.FlowSection) -> FlowTarget:
        """The flows that meet a number or coverage, in each stratum by which that varies."""
        flows, by = self.flows(key, given), self.names.axes(given.by)
        formula = given.coverage if given.reach is None else given.reach
        assert formula is not None
        wanted = self.amount(formula, View(by))
        view = View(by | wanted.axes, self.names.selection(given.where))
        sources = self.known(given.from_)
        holding = self.known(given.holding or [*dict.fromkeys(r.target for r in flows[0].routes)])  # type: ignore[list-item]
        if both := set(sources) & set(holding):
            raise InputError(f"'{min(both)}' is in from and counts towards the target. Remove it.")
        for source in sources:
            self._require_strata(source, view.by - self.compartments[source])
        if given.coverage is not None:
            among = self.known(given.among or sources + holding)
            wanted = multiply(wanted, self._people(among, view))
        wanted = multiply(
            wanted, self.names.mask({a: c for a, c in view.chosen.items() if a in view.by})
        )
        return FlowTarget(key, tuple(flows), self._people(holding, view), wanted)

    def force(self, given: schema.ForceSection, view: View) -> Node:
        """sum over j of mixing[i, j] transmission[i, j] infectious[j] / people[j]."""
        weights = given.infectious
        weights = weights if isinstance(weights, dict) else dict.fromkeys(self.known(weights), 1.0)
        mixing = [self._matrix(name) for name in listed(given.mixing)]
        matrices = {min(matrix.axes): matrix for matrix in mixing}
        within = self.names.axes(given.within)
        if len(matrices) < len(mixing) or within & set(matrices):
            raise InputError("a stratification mixes in two ways. Keep one matrix, or within.")
        pooled = within | set(matrices)
        if given.transmission is not None:
            matrix = self._matrix(given.transmission)
            if matrix.axes & within:
                raise InputError("transmission between strata does not go with within. Remove one.")
            matrices[min(matrix.axes)] = multiply(matrices.get(min(matrix.axes), ONE), matrix)
        activity = self.amount(given.activity, view)

        def weighted(name: str, weight: Formula, by: Axes) -> Node:
            factor = multiply(activity, self.amount(weight, view))
            self._require_strata(name, (factor.axes | by) - self.compartments[name])
            return total(multiply(factor, self.names.counts[name]), by)

        by = within | set(matrices)
        among = self.known(given.among)
        if outside := set(self.known(list(weights))) - set(among):
            raise InputError(f"'{min(outside)}' is infectious. Add it to among.")
        infectious = formulas.add(weighted(name, weight, by) for name, weight in weights.items())
        risk = formulas.apply(
            "/", infectious, formulas.add(weighted(n, 1.0, pooled) for n in among)
        )
        for axis, matrix in matrices.items():
            risk = formulas.apply("mix", matrix, risk, detail=axis)
        return risk

    def amount(self, formula: Formula, view: View | None = None, *, fixed: bool = False) -> Node:
        """A formula that is never negative; if `fixed`, one that does not depend on people."""
        node = self.names.read(formula, view)
        if FLOWS in node.uses or (fixed and PEOPLE in node.uses):
            remedy = "parameters" if fixed else "parameters and compartments"
            raise InputError(f"'{formula}' depends on what the model works out. Use only {remedy}.")
        return formulas.not_below_zero(node)

    def placing(self, target: str, have: Axes, into: schema.Into) -> tuple[Axes, Node]:
        """The axes that people lose on joining a compartment, and their shares in its strata."""
        axes, placed = self.compartments[target], self.names.axes(into)
        self._require_strata(target, placed - axes)
        if missing := axes - have - placed:
            one = self.names.strata[min(missing)]
            raise InputError(
                f"people who join '{target}' have no {one.name}. Add into = {{ {one.name} = "
                f'"{one.labels[0]}" }}, or give shares in place of the label.'
            )
        shares = [self._shares(name, given) for name, given in into.items()]
        placing = multiply(*shares)
        self._require_strata(target, placing.axes - axes)
        return (have - axes) | (have & placed), placing

    def all_but_last(self, axis: int) -> Node:
        """1 in the strata that have a next one."""
        return self.names.mask({axis: frozenset(range(len(self.names.strata[axis].labels) - 1))})

    def _routes(
        self, given: schema.FlowSection, source: str | None, axes: Axes = frozenset()
    ) -> tuple[Route, ...]:
        have = axes if source is None else self.compartments[source]
        to = source if given.to is None and (given.along or given.into) else given.to
        branches = given.split or [schema.Branch(share=1.0, to=to, into=given.into)]
        shares = [self.amount(branch.share, fixed=True) for branch in branches]
        if given.split:
            whole = formulas.apply("whole", formulas.add(shares))
            shares = [formulas.apply("/", share, whole) for share in shares]
        along = min(self.names.axes(given.along)) if given.along else None
        routes = []
        for branch, share in zip(branches, shares, strict=True):
            if share.axes - have:
                raise InputError(
                    f"a share varies by {self.names.called(share.axes - have)}, and the flow does "
                    "not. Give shares that suit it."
                )
            names = tuple(dict.fromkeys(listed(given.name) + listed(branch.name)))
            if branch.to is None:
                routes.append(Route(None, names, share))
                continue
            (target,) = self.known([branch.to])
            if target == source and along is None and not branch.into and given.after is None:
                raise InputError(f"the flow leads from '{source}' to itself. Add along or into.")
            dropped, placing = self.placing(target, have, branch.into)
            if along is not None and along in dropped:
                raise InputError(f"people cannot move along {given.along} and lose it. Remove one.")
            if source is None and not dropped:
                # Entries are counted in the strata that they join.
                share, placing = multiply(share, placing), ONE
            routes.append(Route(target, names, share, dropped, placing, along))
        return tuple(routes)

    def _stay(self, key: str, name: str, source: str, routes: tuple[Route, ...]) -> Flow:
        if name not in self.durations:
            hint = suggestion(name, self.durations) if self.durations else "Add it to [durations]."
            raise InputError(f"there is no duration '{name}'. {hint}")
        axis, parts = self.durations[name]
        if axis is None:
            return Flow(key, "stay", source, ONE, routes, parts)
        self._require_strata(source, {axis} - self.compartments[source])
        if self.names.strata[axis].widths:
            raise InputError("a duration cannot change as people age. Use a rate by age instead.")
        return Flow(key, "stay", source, formulas.weights(axis, [1] * len(parts)), routes, parts)

    def _shares(self, name: str, given: schema.Label | list[float]) -> Node:
        (axis,) = self.names.axes(name)
        stratification = self.names.strata[axis]
        if isinstance(given, list):
            shares = formulas.weights(axis, each_stratum(given, stratification))
            if min(given) < 0:
                raise InputError(f"a share of {name} is negative. Give shares of 0 or more.")
        elif str(given) in stratification.labels or not self._is_formula(given):
            return self.names.mask(self.names.selection({name: given}))
        else:
            shares = self.amount(str(given), fixed=True)
        if axis not in shares.axes:
            raise InputError(f"'{given}' does not vary by {name}. Give a share for each stratum.")
        whole = formulas.apply("whole", total(shares, shares.axes - {axis}))
        return formulas.apply("/", shares, whole)

    def _is_formula(self, given: schema.Label) -> bool:
        named = given in self.names.leaves or given in self.names.parameters
        return named or bool(set(str(given)) & set("*/("))

    def _people(self, compartments: Iterable[str], view: View) -> Node:
        return formulas.add(self.names.read(name, view) for name in compartments)

    def _matrix(self, name: str) -> Node:
        if name not in self.names.leaves or self.names.leaves[name].op != "matrix":
            raise InputError(
                f"'{name}' is not a matrix. Add it to [parameters], with a stratification twice "
                'in by, as in by = ["group", "group"].'
            )
        return self.names.leaves[name]

    def _require_strata(self, compartment: str, missing: Iterable[int]) -> None:
        if missing := list(missing):
            raise InputError(
                f"'{compartment}' is not divided by {self.names.called(missing)}, on which this "
                "depends. Add that to its strata, or use values that do not vary by it."
            )
