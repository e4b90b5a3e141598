"""The product of several models' likelihoods, with links that make them share parameters.

log-likelihood = sum over parts of log-likelihood(linked model, its data)
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.base import Model, Order
from jaxhiv.models.counts import CountErrors, CountModel, suits_scoring
from jaxhiv.models.joint.links import Link
from jaxhiv.models.tallies import Tally
from jaxhiv.parameters import Constraint, Declaration, Scalar

Data = Mapping[str, Any]
Counts = Float[Array, " count"]

_SUMMED = ("infections", "cumulative", "living", "undiagnosed")


class JointModel(CountModel):
    """Independent data sets, by name, each with its model in `parts`. `links` apply in order.

    A parameter or derived quantity is named by its part, as in "study.duration.shape". `sums`
    names sets of parts, such as risk groups, whose infections are also derived in total.

    `predict` gives the expected counts of the parts that have counts, end to end, so that a fit
    uses Fisher scoring for those and the exact curvature for the rest.
    """

    parts: dict[str, Model] = eqx.field(converter=lambda models: dict(sorted(models.items())))
    links: tuple[Link, ...] = eqx.field(converter=tuple, default=())
    sums: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=())

    def __check_init__(self) -> None:
        for link in self.links:
            for name in {link.source, link.target} - set(self.parts):
                raise InputError(f"There is no data set '{name}'. {suggestion(name, self.parts)}")

    @property
    def curved(self) -> bool:  # type: ignore[override]
        return any(isinstance(part, CountModel) and part.curved for part in self.parts.values())

    def linked(self) -> dict[str, Model]:
        """Each part, with what it takes from the others in place."""
        parts = dict(self.parts)
        for link in self.links:
            parts[link.target] = link.model(parts[link.source], parts[link.target])
        return parts

    def pairs(self, data: Data) -> Iterator[tuple[str, Any, Any]]:
        """Each part's name, linked model and data."""
        parts = self.linked()
        linked_data = dict(data)
        for link in self.links:
            source, target = parts[link.source], parts[link.target]
            linked_data[link.target] = link.data(source, target, linked_data[link.target])
        return ((name, part, linked_data[name]) for name, part in parts.items())

    def declarations(self) -> dict[str, Declaration]:
        """Without the parameters that links replace, and with each axis named by its part."""
        replaced = tuple(
            f"{link.target}.{name}." for link in self.links for name in link.replaces()
        )
        return {
            f"{part}.{name}": declared._replace(
                axes=tuple(f"{part}.{axis}" for axis in declared.axes),
                route=("parts", part, *declared.route),
            )
            for part, model in self.parts.items()
            for name, declared in model.declarations().items()
            if not f"{part}.{name}.".startswith(replaced)
        }

    def predict(self, data: Data) -> Counts:
        return _end_to_end(part.predict(part_data) for part, part_data in self._counted(data))

    def count_errors(self) -> CountErrors:
        raise InputError("A joint model has no one distribution of counts. Ask one of its parts.")

    def log_likelihood_given(self, expected: Counts, data: Any) -> Scalar:
        pieces = self._split(expected, data)
        terms = [part.log_likelihood_given(means, part_data) for part, means, part_data in pieces]
        return jnp.array(terms).sum()

    def side_log_likelihood(self, data: Any) -> Scalar:
        terms = [
            part.side_log_likelihood(part_data)
            if suits_scoring(part)
            else part.log_likelihood(part_data)
            for _, part, part_data in self.pairs(data)
        ]
        return jnp.array(terms).sum()

    def side_parameters(self) -> tuple[str, ...]:
        owners = {
            name
            for name, part in self.parts.items()
            if not suits_scoring(part) or part.side_parameters()
        }
        for link in reversed(self.links):
            if link.target in owners:
                owners.add(link.source)
        return tuple(name for name in self.declarations() if self.owner(name) in owners)

    def fisher_weights(self, expected: Counts, data: Any) -> Counts:
        return _end_to_end(
            part.fisher_weights(means, part_data)
            for part, means, part_data in self._split(expected, data)
        )

    def simulate_data(self, key: PRNGKeyArray, data: Data) -> Data:
        keys = zip(self.pairs(data), jax.random.split(key, len(self.parts)), strict=True)
        return {
            name: part.simulate_data(part_key, part_data)
            for (name, part, part_data), part_key in keys
        }

    def predictive_checks(self, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
        keys = zip(self.pairs(data), jax.random.split(key, len(self.parts)), strict=True)
        return {
            f"{name}: {check}": tally
            for (name, part, part_data), part_key in keys
            for check, tally in part.predictive_checks(part_data, part_key).items()
        }

    def log_prior(self) -> Scalar:
        return jnp.array([part.log_prior() for part in self.linked().values()]).sum()

    def perturb_prior(self, key: PRNGKeyArray) -> Self:
        keyed = zip(self.parts.items(), jax.random.split(key, len(self.parts)), strict=True)
        parts = {name: part.perturb_prior(part_key) for (name, part), part_key in keyed}
        return dataclasses.replace(self, parts=parts)

    def derived(self, data: Data) -> dict[str, Array]:
        derived = {
            f"{name}.{key}": value
            for name, part, part_data in self.pairs(data)
            for key, value in part.derived(part_data).items()
        }
        return derived | {
            f"{total}.{key}": jnp.sum(jnp.stack([derived[f"{name}.{key}"] for name in members]), 0)
            for total, members in self.sums
            for key in _SUMMED
            if f"{members[0]}.{key}" in derived
        }

    def derived_constraints(self) -> dict[str, Constraint]:
        return {
            f"{name}.{key}": constraint
            for name, part in self._named().items()
            for key, constraint in part.derived_constraints().items()
        }

    def derived_order(self, data: Data) -> Order:
        orders = {name: part.derived_order(data[name]) for name, part in self.parts.items()}
        for total, members in self.sums:
            orders[total] = orders[members[0]]._replace(floors={})
        rising: list[str] = []
        at_most: list[tuple[str, str]] = []
        floors: dict[str, Any] = {}
        for part, order in orders.items():
            rising += [f"{part}.{name}" for name in order.rising]
            at_most += [
                (f"{part}.{lesser}", f"{part}.{greater}") for lesser, greater in order.at_most
            ]
            floors |= {f"{part}.{name}": floor for name, floor in order.floors.items()}
        return Order(tuple(rising), tuple(at_most), floors)

    def derived_axes(self, name: str) -> tuple[str, ...]:
        owner = self.owner(name)
        axes = self._named()[owner].derived_axes(name.removeprefix(f"{owner}."))
        return tuple(f"{owner}.{axis}" for axis in axes)

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {
            f"{name}.{axis}": labels
            for name, part in self._named().items()
            for axis, labels in part.axis_labels().items()
        }

    def data_labels(self, data: Data) -> dict[str, tuple[str, ...]]:
        first_members = {total: members[0] for total, members in self.sums}
        return {
            f"{name}.{axis}": labels
            for name, part in self._named().items()
            for axis, labels in part.data_labels(data[first_members.get(name, name)]).items()
        }

    def starting_values(self, data: Data) -> dict[str, Array]:
        return {
            f"{name}.{key}": value
            for name, part, part_data in self.pairs(data)
            for key, value in part.starting_values(part_data).items()
        }

    def free_parameters(self) -> tuple[str, ...]:
        declared = self.declarations()
        return tuple(
            f"{name}.{key}"
            for name, part in self.parts.items()
            for key in part.free_parameters()
            if f"{name}.{key}" in declared
        )

    def owner(self, name: str) -> str:
        """The part, or the sum of parts, to which a parameter or a derived quantity belongs."""
        return max((part for part in self._named() if name.startswith(f"{part}.")), key=len)

    def _named(self) -> dict[str, Model]:
        """The parts, and for each sum its first member, whose axes and ranges it shares."""
        return self.parts | {total: self.parts[members[0]] for total, members in self.sums}

    def _counted(self, data: Data) -> list[tuple[CountModel, Any]]:
        """The parts that Fisher scoring can fit, each with its data."""
        return [(part, part_data) for _, part, part_data in self.pairs(data) if suits_scoring(part)]

    def _split(self, expected: Counts, data: Data) -> Iterator[tuple[CountModel, Array, Any]]:
        """Each of those parts, with its piece of `expected` and its data."""
        for part, part_data in self._counted(data):
            yield part, expected[: part_data.counts.size].reshape(part_data.counts.shape), part_data
            expected = expected[part_data.counts.size :]


def _end_to_end(arrays: Iterator[Array]) -> Counts:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])
