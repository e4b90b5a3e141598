"""The age at AIDS that follows from an age at infection and a parametric incubation."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.durations import Duration
from jaxhiv.numerics.special import Tails, Values, consistent_tails, safe_log
from jaxhiv.parameters import Scalar

_CELLS = 512


class LaterAge(Duration):
    """age + wait, tabulated up to `oldest`: one convolution serves any number of people.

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
        step = self.oldest / _CELLS
        ends = step * np.arange(_CELLS + 1)
        waits = -jnp.diff(self.wait.survival(ends))
        earlier = self.age.density(ends[1:] - step / 2)
        # A direct sum, unlike an FFT, keeps its relative precision in the tails.
        return ends[1:], jnp.convolve(waits, earlier)[:_CELLS]

    def _log_density(self, t: Values) -> Values:
        ages, density = self._table()
        return jnp.interp(t, ages, jnp.log(density + 1e-200))

    def _log_tails(self, t: Values) -> Tails:
        ages, density = self._table()
        masses, step = density * ages[0] + 1e-200, ages[0]
        below = jnp.cumsum(masses)
        above = jnp.maximum(1 - below[-1], 0) + jnp.cumsum(masses[::-1])[::-1]
        return consistent_tails(
            jnp.interp(t, ages + step / 2, safe_log(below)),
            jnp.interp(t, ages - step / 2, safe_log(above)),
        )
