"""The covariance of a fit's free coordinates, of which the data may leave some directions flat."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhiv.inference.newton import Mask, Matrix

# Eigenvalues of the information, scaled to a unit diagonal, below which a direction is flat.
_FLAT = 1e-9
# A quantity is unbounded if it moves along flat directions by this share of its standard error.
_EXPOSED = 1e-4


class Covariance(eqx.Module):
    """`root @ root.T`, and infinite variance along the columns of `flat`."""

    root: Matrix
    flat: Matrix

    @classmethod
    def of(cls, information: Matrix, known: Mask) -> Self:
        """The inverse of the information, with no variance in the `known` coordinates.

        With the information scaled to a unit diagonal by S, and then equal to V diag(e) V', the
        root is S V diag(e)^(-1/2). Directions whose eigenvalue e is about 0 go to `flat` instead.
        """
        diagonal = jnp.diag(information)
        scale = jnp.where(known | (diagonal <= 0), 1.0, jax.lax.rsqrt(diagonal))
        scaled = information * scale * scale[:, None]
        scaled = jnp.where(known | known[:, None], jnp.eye(known.size), scaled)
        eigenvalues, directions = jnp.linalg.eigh(scaled)
        flat = eigenvalues < _FLAT
        directions *= jnp.where(known, 0.0, scale)[:, None]
        root = jnp.where(flat, 0.0, directions * jax.lax.rsqrt(jnp.where(flat, 1.0, eigenvalues)))
        return cls(root, jnp.where(flat, directions, 0.0))

    def standard_error(self, slope: Float[Array, "free *shape"]) -> Float[Array, "*shape"]:
        """The standard error of quantities with these derivatives, by the delta method."""
        finite = jnp.linalg.norm(jnp.tensordot(self.root.T, slope, 1), axis=0)
        exposure = jnp.linalg.norm(jnp.tensordot(self.flat.T, slope, 1), axis=0)
        return jnp.where(exposure > _EXPOSED * finite, jnp.inf, finite)

    def unidentified(self) -> Bool[np.ndarray, " free"]:
        """The coordinates whose own standard error is infinite. Not traceable."""
        finite, exposure = np.linalg.norm([self.root, self.flat], axis=2)
        return exposure > _EXPOSED * finite
