"""Coordinates that a model offers a sampler, in which its posterior is closer to normal."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxhiv.parameters import Scalar


class Recovered(NamedTuple):
    """A parameter's free coordinates, and the log Jacobian of the map that gave them.

    Where the map had to simulate the model, it passes on the log-likelihood too.
    """

    free: Float[Array, " element"]
    log_jacobian: Scalar
    log_likelihood: Scalar | None = None


class Coordinates(eqx.Module):
    """A smooth, one-to-one map of one parameter, which may depend on all the others.

    `prior_sd` names any positive parameter that is the SD of a normal prior on this one.
    """

    parameter: eqx.AbstractClassVar[str]
    prior_sd: ClassVar[str | None] = None

    @abc.abstractmethod
    def of(self, model: Any, data: Any) -> Float[Array, " element"]:
        """The sampler's coordinates of the model's present value."""

    @abc.abstractmethod
    def recover(self, model: Any, data: Any, point: Float[Array, " element"]) -> Recovered:
        """The inverse of `of`. The model's present value of this parameter means nothing."""
