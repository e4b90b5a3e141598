"""What the parametric families share."""

import abc
from typing import Self

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxhiv.durations.base import Duration
from jaxhiv.parameters import Scalar


class Family(Duration):
    """A duration with a few scalar parameters, which can be guessed from data."""

    @classmethod
    def from_typical(cls, time: ArrayLike, spread: ArrayLike) -> Self:
        """Starting values for a fit, from a typical time and a standard deviation in its unit.

        The guess follows a change of unit. A spread that is missing or extreme is moderated.
        """
        time = jnp.asarray(time, dtype=float)
        return cls._guess(time, jnp.clip(jnp.nan_to_num(spread / time, nan=1.0), 0.05, 2.0))

    @classmethod
    @abc.abstractmethod
    def _guess(cls, time: Scalar, variation: Scalar) -> Self:
        """A member near this time, with about this coefficient of variation."""
