"""The vector of free coordinates in which a model's parameters are optimised and sampled."""

import itertools
import math
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhiv.errors import InputError
from jaxhiv.models.base import Model
from jaxhiv.models.labels import element_labels
from jaxhiv.parameters import Constraint, check_name

Position = Float[Array, "free"]
AnyModel = TypeVar("AnyModel", bound=Model)


class FreeSpace(eqx.Module):
    """Converts between the named parameters of a model and one vector."""

    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    constraints: tuple[Constraint, ...] = eqx.field(static=True)

    def __init__(self, model: Model, names: Iterable[str]) -> None:
        declared = model.declarations()
        self.names = tuple(check_name(name, declared) for name in dict.fromkeys(names))
        if not self.names:
            raise InputError("Every parameter is fixed, so there is nothing to fit. Free one.")
        self.constraints = tuple(declared[name].constraint for name in self.names)
        self.shapes = tuple(
            jax.eval_shape(declared[name].constraint.to_free, declared[name].value).shape
            for name in self.names
        )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def slices(self) -> dict[str, slice]:
        """Where each parameter lies in the vector."""
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        return dict(zip(self.names, map(slice, ends, ends[1:]), strict=True))

    def position(self, model: Model) -> Position:
        """The model's free coordinates."""
        values = model.parameters()
        pairs = zip(self.names, self.constraints, strict=True)
        return jnp.concatenate([rule.to_free(values[name]).ravel() for name, rule in pairs])

    def guess(self, model: Model, data: Any) -> Position:
        """The coordinates of the model's starting values for these data."""
        starts = model.starting_values(data)
        free_starts = {name: starts[name] for name in self.names if name in starts}
        return self.position(model.replace(free_starts))

    def values(self, position: Position) -> dict[str, Array]:
        """The free parameters at `position`, on their natural scales."""
        parts = zip(self.slices().items(), self.shapes, self.constraints, strict=True)
        return {
            name: rule.from_free(position[where].reshape(shape))
            for (name, where), shape, rule in parts
        }

    def place(self, model: AnyModel, position: Position) -> AnyModel:
        """The model with its free parameters moved to `position`."""
        return model.replace(self.values(position))

    def by_constraint(self, method: Callable[[Constraint, Array], Array], vector: Array) -> Array:
        """The vector with `method` of each parameter's constraint applied to its coordinates."""
        pairs = zip(self.constraints, self.slices().values(), strict=True)
        return jnp.concatenate([method(rule, vector[where]) for rule, where in pairs])

    def per_coordinate(self, value_of: Callable[[Constraint], Any]) -> np.ndarray:
        """Something about each parameter's constraint, repeated for its coordinates."""
        return np.repeat(list(map(value_of, self.constraints)), list(map(math.prod, self.shapes)))

    def mask(self, names: Iterable[str]) -> Bool[np.ndarray, " free"]:
        """The coordinates of those of the named parameters that are free."""
        return np.repeat(np.isin(self.names, list(names)), list(map(math.prod, self.shapes)))

    def bounds(self) -> tuple[Float[np.ndarray, "free"], Float[np.ndarray, "free"]]:
        """The lower and upper bound of each coordinate."""
        return self.per_coordinate(attrgetter("lower")), self.per_coordinate(attrgetter("upper"))

    def labels(self, model: Model) -> list[str]:
        """A readable name for each coordinate."""
        return [
            label
            for name, shape in zip(self.names, self.shapes, strict=True)
            for label in element_labels(model, name, model.declarations()[name].axes, shape)
        ]
