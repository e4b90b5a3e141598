"""The interface through which every model is fitted, bootstrapped and swept."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxhiv.models.coordinates import Coordinates
from jaxhiv.models.labels import element_labels
from jaxhiv.models.tallies import Labels, Tally
from jaxhiv.parameters import Constraint, Parametrised, Scalar

PREDICTION = "(prediction)"


class Order(NamedTuple):
    """What holds of derived quantities whatever the parameters, and so must hold of their limits.

    Those in `rising` never fall along their first axis. In each pair of `at_most` the first never
    exceeds the second. `floors` are values below which the data rule a quantity out.
    """

    rising: tuple[str, ...] = ()
    at_most: tuple[tuple[str, str], ...] = ()
    floors: Mapping[str, ArrayLike] = {}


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
        """The ranges of derived quantities, which their limits respect."""
        return {}

    def derived_order(self, data: Any) -> Order:
        """The order that derived quantities keep. Limits that break it are never reported."""
        return Order()

    def derived_axes(self, name: str) -> tuple[str, ...]:
        """The names of a derived array's axes, which `axis_labels` may label."""
        return ()

    def starting_values(self, data: Any) -> dict[str, Array]:
        """Where a fit starts, worked out from the data. Other parameters start as they are."""
        return {}

    def preliminary_models(self) -> tuple[Self, ...]:
        """Easier versions, such as with stiffer priors, that lead a fit towards the best optimum.

        A fit takes a few steps on each in turn, from where the last one ended.
        """
        return ()

    def linear_predictor(self, data: Any) -> Array | None:
        """The costly part of a likelihood that equals `log_likelihood_at` of it, or else None.

        A fit then takes Gauss-Newton steps, which need only first derivatives of this part.
        """
        return None

    def log_likelihood_at(self, predictor: Array, data: Any) -> Scalar:
        """The log-likelihood, given what `linear_predictor` returned."""
        raise NotImplementedError

    def sampling_coordinates(self, data: Any, free: tuple[str, ...]) -> Coordinates | None:
        """Coordinates in which one of the `free` parameters is easier to sample, near this fit."""
        return None

    def derived_with_prediction(self, data: Any) -> dict[str, Array]:
        """`derived`, and `predict` under the name `PREDICTION` if one simulation gives both."""
        return self.derived(data)

    def observed(self, data: Any) -> Array | None:
        """What `predict` is compared with, in its shape: by default the data's `counts`, if any."""
        return getattr(data, "counts", None)

    def predictive_checks(self, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
        """Counts by which a posterior is checked against the data, named by what they count."""
        if not hasattr(data, "counts"):
            return {}
        cells = element_labels(self, "count", self.derived_axes("expected"), data.counts.shape)
        expected = self.predict(data)
        replicated = self.simulate_data(key, data).counts
        return {
            "counts": Tally(Labels(cells), *map(jnp.ravel, (data.counts, expected, replicated)))
        }

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        """Labels along the axes that parameters declare, such as the names of groups."""
        return {}

    def data_labels(self, data: Any) -> dict[str, tuple[str, ...]]:
        """Labels along the axes that the data settle, such as calendar periods."""
        return {}
