"""The interface through which every model is fitted, bootstrapped and swept."""

import abc
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxhiv.parameters import Constraint, Parametrised, Scalar


class Model(Parametrised):
    """Named parameters and pure functions of them. `data` is any pytree of arrays.

    Every method except those that return names must be traceable by `jax.jit`.
    """

    @abc.abstractmethod
    def predict(self, data: Any) -> Array:
        """What the model expects at each observation."""

    @abc.abstractmethod
    def log_likelihood(self, data: Any) -> Scalar:
        """The log probability of the data."""

    @abc.abstractmethod
    def simulate_data(self, key: PRNGKeyArray, data: Any) -> Any:
        """A replicate of `data` with the same design and the same array shapes."""

    def log_prior(self) -> Scalar:
        """A smoothing penalty or other prior that belongs to the model, in free coordinates."""
        return jnp.zeros(())

    def perturb_prior(self, key: PRNGKeyArray) -> Self:
        """The model with its prior's centre redrawn, so that a bootstrap covers the prior too."""
        return self

    def derived(self, data: Any) -> dict[str, Array]:
        """The quantities, other than parameters, that get intervals and that sweeps can keep."""
        return {}

    def derived_constraints(self) -> dict[str, Constraint]:
        """The ranges of derived quantities, which Wald intervals respect."""
        return {}

    def derived_axes(self, name: str) -> tuple[str, ...]:
        """The names of a derived array's axes, which `axis_labels` may label."""
        return ()

    def starting_values(self, data: Any) -> dict[str, Array]:
        """Where a fit starts, worked out from the data. Other parameters start as they are."""
        return {}

    def free_parameters(self) -> tuple[str, ...]:
        """The parameters that a fit estimates unless told otherwise."""
        return tuple(self.parameters())

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        """Labels along the axes that parameters declare, such as the names of groups."""
        return {}

    def data_labels(self, data: Any) -> dict[str, tuple[str, ...]]:
        """Labels along the axes that the data settle, such as calendar periods."""
        return {}
