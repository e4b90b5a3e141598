"""A model file's flows and forces of infection, checked against the strata that they join."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.compartments import schema
from jaxhiv.io.compartments.parameters import each_stratum
from jaxhiv.io.compartments.schema import EVERYONE, listed
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.formulas import FLOWS, ONE, PEOPLE, Axes, Node, multiply, total
from jaxhiv.models.compartments.names import Formula, Names, View
from jaxhiv.models.compartments.structure import Flow, FlowTarget, Route


class DurationParts(NamedTuple):
    """The durations that a name stands for: one, or one for each stratum along `axis`."""

    axis: int | None
    names: tuple[str, ...]


class FlowReader:
    """Turns the tables of flows and forces into the model's flows and formulas."""

    def __init__(
        self, names: Names, compartments: Mapping[str, Axes], durations: Mapping[str, DurationParts]
    ) -> None:
        self.names = names
        self.compartments = compartments
        self.durations = durations

    def known(self, entry: schema.Several | None) -> list[str]:
        """The compartments that an entry names, if all exist and none comes twice."""
        chosen = list(self.compartments) if entry == EVERYONE else listed(entry)
        for name in chosen:
            if name not in self.compartments:
                hint = suggestion(name, self.compartments)
                raise InputError(f"there is no compartment '{name}'. {hint}")
            if chosen.count(name) > 1:
                raise InputError(f"'{name}' is listed twice. Remove one.")
        return chosen

    def flows(self, key: str, section: schema.FlowSection) -> list[Flow]:
        """One flow for each compartment that people leave."""
        mask = self.names.mask(self.names.selection(section.where))
        view = View(self.names.axes(section.by))
        if section.number is not None:
            number = multiply(self.amount(section.number, view), mask)
            routes = self._routes(section, None, number.axes)
            return [Flow(key, "entry", None, number, routes)]
        flows = []
        is_rate = section.form == "rate"
        for source in self.known(section.from_):
            axes = self.compartments[source]
            routes = self._routes(section, source, axes)
            if section.after is not None:
                flows.append(self._stay(key, section.after, source, routes))
                continue
            formula = section.rate if is_rate else section.priority
            amount = multiply(self.amount(1.0 if formula is None else formula, view), mask)
            for axis in self.names.axes(listed(section.along)):
                amount = multiply(amount, self.all_but_last(axis))
            self._require_strata(source, amount.axes - axes)
            flows.append(Flow(key, "rate" if is_rate else "target", source, amount, routes))
        return flows

    def target(self, key: str, section: schema.FlowSection) -> FlowTarget:
        """The flows that meet a number or coverage, in each stratum by which that varies."""
        flows = self.flows(key, section)
        by = self.names.axes(section.by)
        formula = section.coverage if section.reach is None else section.reach
        assert formula is not None
        wanted = self.amount(formula, View(by))
        view = View(by | wanted.axes, self.names.selection(section.where))
        sources = self.known(section.from_)
        destinations = list(dict.fromkeys(str(route.target) for route in flows[0].routes))
        holding = self.known(section.holding or destinations)
        if both := set(sources) & set(holding):
            raise InputError(f"'{min(both)}' is in from and counts towards the target. Remove it.")
        for source in sources:
            self._require_strata(source, view.by - self.compartments[source])
        if section.coverage is not None:
            among = self.known(section.among or sources + holding)
            wanted = multiply(wanted, self._people(among, view))
        # Nobody is wanted in the strata that `where` leaves out.
        chosen = {axis: places for axis, places in view.chosen.items() if axis in view.by}
        wanted = multiply(wanted, self.names.mask(chosen))
        return FlowTarget(key, tuple(flows), self._people(holding, view), wanted)

    def force(self, section: schema.ForceSection, view: View) -> Node:
        """sum over j of mixing[i, j] transmission[i, j] infectious[j] / people[j]."""
        if isinstance(section.infectious, dict):
            weights = section.infectious
        else:
            weights = dict.fromkeys(self.known(section.infectious), 1.0)
        mixing = [self._matrix(name) for name in listed(section.mixing)]
        matrices = {min(matrix.axes): matrix for matrix in mixing}
        within = self.names.axes(section.within)
        if len(matrices) < len(mixing) or within & set(matrices):
            raise InputError("a stratification mixes in two ways. Keep one matrix, or within.")
        # Along any other axis contacts are proportionate, so people are counted in total.
        people_axes = within | set(matrices)
        if section.transmission is not None:
            transmission = self._matrix(section.transmission)
            if transmission.axes & within:
                raise InputError("transmission between strata does not go with within. Remove one.")
            (axis,) = transmission.axes
            matrices[axis] = multiply(matrices.get(axis, ONE), transmission)
        infectious_axes = within | set(matrices)
        activity = self.amount(section.activity, view)

        def weighted(name: str, weight: Formula, by: Axes) -> Node:
            factor = multiply(activity, self.amount(weight, view))
            self._require_strata(name, (factor.axes | by) - self.compartments[name])
            return total(multiply(factor, self.names.counts[name]), by)

        among = self.known(section.among)
        if outside := set(self.known(list(weights))) - set(among):
            raise InputError(f"'{min(outside)}' is infectious. Add it to among.")
        infectious = formulas.add(
            weighted(name, weight, infectious_axes) for name, weight in weights.items()
        )
        people = formulas.add(weighted(name, 1.0, people_axes) for name in among)
        risk = formulas.apply("/", infectious, people)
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

    def placing(self, target: str, flow_axes: Axes, into: schema.Into) -> tuple[Axes, Node]:
        """The axes that people lose on joining a compartment, and their shares in its strata."""
        target_axes = self.compartments[target]
        placed_axes = self.names.axes(into)
        self._require_strata(target, placed_axes - target_axes)
        if missing := target_axes - flow_axes - placed_axes:
            name, labels, _ = self.names.strata[min(missing)]
            raise InputError(
                f"people who join '{target}' have no {name}. Add into = {{ {name} = "
                f'"{labels[0]}" }}, or give shares in place of the label.'
            )
        placing = multiply(*(self._shares(name, entry) for name, entry in into.items()))
        self._require_strata(target, placing.axes - target_axes)
        return (flow_axes - target_axes) | (flow_axes & placed_axes), placing

    def all_but_last(self, axis: int) -> Node:
        """1 in the strata that have a next one."""
        return self.names.mask({axis: frozenset(range(len(self.names.strata[axis].labels) - 1))})

    def _routes(
        self, section: schema.FlowSection, source: str | None, flow_axes: Axes
    ) -> tuple[Route, ...]:
        """One route for each part of a split, or else one for the whole flow."""
        moves_within_source = section.to is None and (section.along or section.into)
        to = source if moves_within_source else section.to
        branches = section.split or [schema.Branch(share=1.0, to=to, into=section.into)]
        shares = [self.amount(branch.share, fixed=True) for branch in branches]
        if section.split:
            checked_sum = formulas.apply("whole", formulas.add(shares))
            shares = [formulas.apply("/", share, checked_sum) for share in shares]
        along = min(self.names.axes(section.along)) if section.along else None
        routes = []
        for branch, share in zip(branches, shares, strict=True):
            if extra_axes := share.axes - flow_axes:
                raise InputError(
                    f"a share varies by {self.names.called(extra_axes)}, and the flow does "
                    "not. Give shares that suit it."
                )
            names = tuple(dict.fromkeys(listed(section.name) + listed(branch.name)))
            if branch.to is None:
                routes.append(Route(None, names, share))
                continue
            (target,) = self.known([branch.to])
            if target == source and along is None and not branch.into and section.after is None:
                raise InputError(f"the flow leads from '{source}' to itself. Add along or into.")
            dropped, placing = self.placing(target, flow_axes, branch.into)
            if along is not None and along in dropped:
                raise InputError(
                    f"people cannot move along {section.along} and lose it. Remove one."
                )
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

    def _shares(self, name: str, entry: schema.Label | list[float]) -> Node:
        """The share of people in each stratum of `name`, from a label, a list or a formula."""
        (axis,) = self.names.axes(name)
        stratification = self.names.strata[axis]
        if isinstance(entry, list):
            shares = formulas.weights(axis, each_stratum(entry, stratification))
            if min(entry) < 0:
                raise InputError(f"a share of {name} is negative. Give shares of 0 or more.")
        elif str(entry) in stratification.labels or not self._is_formula(entry):
            return self.names.mask(self.names.selection({name: entry}))
        else:
            shares = self.amount(str(entry), fixed=True)
        if axis not in shares.axes:
            raise InputError(f"'{entry}' does not vary by {name}. Give a share for each stratum.")
        checked_sum = formulas.apply("whole", total(shares, shares.axes - {axis}))
        return formulas.apply("/", shares, checked_sum)

    def _is_formula(self, entry: schema.Label) -> bool:
        """Labels such as "15-24" and "50+" hold signs too, so only * / and ( mark a formula."""
        is_parameter = entry in self.names.leaves or entry in self.names.parameters
        return is_parameter or any(sign in str(entry) for sign in "*/(")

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
