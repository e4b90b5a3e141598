"""The age at AIDS that follows from an age at infection and a parametric incubation."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.durations import Duration
from jaxhiv.numerics.quadrature import gauss_legendre
from jaxhiv.numerics.special import Tails, Values, consistent_tails, safe_log
from jaxhiv.parameters import Scalar

CELLS = 512
# Keeps logs finite, so that they can be interpolated.
_NEGLIGIBLE = 1e-100


def _cell_rule() -> tuple[Float[np.ndarray, "cell node"], Float[np.ndarray, "cell node"]]:
    """Nodes and weights in each unit cell. The first cell's crowd towards a singular 0."""
    nodes, weights = (np.tile(part, (CELLS, 1)) for part in gauss_legendre(8))
    nodes[0], weights[0] = nodes[0] ** 4, weights[0] * 4 * nodes[0] ** 3
    return nodes + np.arange(CELLS)[:, None], weights


_WAITS, _WEIGHTS = _cell_rule()


class LaterAge(Duration):
    """age + wait, given that it is below `oldest`. One convolution serves any number of people.

    `Summed` is more precise, but its quadrature is repeated for every row and derivative.
    """

    age: Duration
    wait: Duration
    oldest: Scalar

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(
            self.age.rescaled(factor), self.wait.rescaled(factor), self.oldest * factor
        )

    def _table(self) -> tuple[Float[Array, " cell"], Float[Array, " cell"]]:
        """Ages, and the density at each."""
        step = self.oldest / CELLS
        ends = step * np.arange(CELLS + 1)
        logs = self.wait.log_density(step * _WAITS) + np.log(_WEIGHTS)
        wait_masses = jax.nn.softmax(logs.ravel()).reshape(logs.shape).sum(axis=1)
        age_density = self.age.density(ends[1:] - step / 2)
        # A direct sum, unlike an FFT, keeps its relative precision in the tails.
        density = jnp.convolve(wait_masses, age_density)[:CELLS]
        return ends[1:], density / (step * density.sum())

    def _log_density(self, t: Values) -> Values:
        ages, density = self._table()
        return jnp.interp(t, ages, safe_log(density + _NEGLIGIBLE), right=np.log(_NEGLIGIBLE))

    def _log_tails(self, t: Values) -> Tails:
        ages, density = self._table()
        masses = density * ages[0] + _NEGLIGIBLE
        step = ages[0]
        below = jnp.cumsum(masses)
        above = jnp.cumsum(masses[::-1])[::-1]
        return consistent_tails(
            jnp.interp(t, ages + step / 2, safe_log(below)),
            jnp.interp(t, ages - step / 2, safe_log(above)),
        )
