"""Coordinates for a parameter whose normal prior has an estimated standard deviation.

Directions that the data leave open widen with that SD, which makes a funnel, and NUTS then moves
the SD very slowly. Each direction is therefore measured in units of its own approximate
conditional SD: wholly non-centred where only the prior acts, and unchanged where the data decide.
The approximation affects the speed of sampling, and not the posterior. This is partial
non-centring (Papaspiliopoulos, Roberts and Skold 2007).
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import eigh

from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.models.base import Model
from jaxhiv.models.coordinates import Coordinates, Recovered
from jaxhiv.parameters import Scalar
from jaxhiv.programs import jit

Elements = Float[Array, " element"]


class NonCentred(Coordinates):
    """The `inner` coordinates along the columns of `basis` from `centre`, standardised.

    At the SD `first_sd`, each direction has precision 1, of which the prior gives `shares`. The log
    prior's gradient there is `pulls`. At another SD, with excess = (first_sd / SD)**2 - 1:

        precision = 1 + shares * excess
        mean = pulls * excess / precision
    """

    inner: Coordinates
    centre: Elements
    basis: Float[Array, "element element"]
    shares: Elements
    pulls: Elements
    first_sd: Scalar

    @property
    def parameter(self) -> str:  # type: ignore[override]
        return self.inner.parameter

    def of(self, model: Any, data: Any) -> Elements:
        mean, precision = self._conditional(model)
        along = jnp.linalg.solve(self.basis, self.inner.of(model, data) - self.centre)
        return (along - mean) * jnp.sqrt(precision)

    def recover(self, model: Any, data: Any, standardised: Elements) -> Recovered:
        mean, precision = self._conditional(model)
        along = mean + standardised * jax.lax.rsqrt(precision)
        inner = self.inner.recover(model, data, self.centre + self.basis @ along)
        return inner._replace(log_jacobian=inner.log_jacobian - jnp.log(precision).sum() / 2)

    def centred(self) -> "NonCentred":
        """The inner coordinates from `centre` whatever the SD, in the same compiled form."""
        zeros = np.zeros(len(self.centre))
        basis, zeros = jax.device_put((np.eye(len(zeros)), zeros))
        return dataclasses.replace(self, basis=basis, shares=zeros, pulls=zeros)

    def _conditional(self, model: Any) -> tuple[Elements, Elements]:
        """Each direction's approximate mean and precision, given the model's SD."""
        excess = (self.first_sd / model.parameters()[self.inner.prior_sd]) ** 2 - 1
        precision = 1 + self.shares * excess
        return self.pulls * excess / precision, precision


def non_centred(
    inner: Coordinates,
    model: Model,
    space: FreeSpace,
    position: Position,
    information: Float[np.ndarray, "free free"],
    centre: Float[np.ndarray, " element"],
    slopes: Float[np.ndarray, "element element"],
) -> NonCentred:
    """`centre` is `position` in the inner coordinates, and `slopes` are their derivatives there."""
    slices = space.slices()
    where = slices[inner.parameter]
    sd_index = slices[inner.prior_sd or ""].start
    gradient, precision = jax.device_get(_scaled_part(model, space, position, np.asarray(sd_index)))
    # In this basis the information is the identity, and the prior's precision is diagonal.
    shares, basis = eigh(precision[where, where], information[where, where])
    fields = {
        "centre": centre,
        "basis": slopes @ basis,
        "shares": shares.clip(0, 1),
        "pulls": gradient[where] @ basis,
        "first_sd": np.exp(np.asarray(position)[sd_index]),
    }
    return NonCentred(inner, **jax.device_put(fields))


@partial(jit, brief=True)
def _scaled_part(
    model: Model, space: FreeSpace, position: Any, sd_index: Any
) -> tuple[Array, Array]:
    """The gradient and the precision of the terms of the log prior that go as 1 / SD**2."""

    def part(at: Position) -> Scalar:
        # The derivative of such a term by log SD is -2 times the term.
        direction = (jnp.arange(len(at)) == sd_index).astype(at.dtype)
        return -jax.jvp(lambda x: space.place(model, x).log_prior(), (at,), (direction,))[1] / 2

    return jax.grad(part)(position), -jax.hessian(part)(position)
