"""Times from the start of treatment to AIDS: sums of Gumbel times, one for each leg of a path."""

import functools
import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.durations import Gumbel
from jaxhiv.numerics.special import bounded_exp
from jaxhiv.parameters import POSITIVE, Parametrised, Scalar, parameter

Sums = Literal["convolution", "moments"]

# The trapezoid rule converges geometrically on these densities: this step leaves under 1e-8.
_NODE_STEP = 0.4
_NODES = np.arange(-10, 66) * _NODE_STEP
_LEAST_WEIGHT = 1e-13


def gumbel_sum_cdf(t: ArrayLike, location: ArrayLike, scale: ArrayLike, legs: int) -> Array:
    """P(sum <= t) for `legs` Gumbel times of one scale, whose locations add up to `location`.

    For two legs this is 2 sqrt(u) K1(2 sqrt(u)), with u = exp(-(t - location) / scale).
    """
    nodes, weights = _standard_sum(legs - 1)
    standard = (jnp.asarray(t) - location) / scale
    return jnp.exp(-bounded_exp(-standard[..., None] + nodes)) @ weights


def matched_gumbel(location: ArrayLike, scale: ArrayLike, legs: int) -> Gumbel:
    """The Gumbel time with the mean and variance of that sum.

    A Gumbel time has mean location + euler_gamma scale, and variance (pi scale)^2 / 6.
    """
    root = math.sqrt(legs)
    return Gumbel(location + np.euler_gamma * (legs - root) * scale, root * scale)  # type: ignore[arg-type]


@functools.cache
def _standard_sum(legs: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the sum of this many standard Gumbel variables."""
    density = np.exp(-_NODES - np.exp(-_NODES))
    weights = functools.reduce(np.convolve, [density / density.sum()] * legs, np.ones(1))
    nodes = legs * _NODES[0] + _NODE_STEP * np.arange(len(weights))
    kept = weights > _LEAST_WEIGHT
    return nodes[kept], weights[kept]


class Pathways(Parametrised):
    """A leg's Gumbel location is its intercept plus the effect of the stage where treatment began.

    `routes` lists the legs of each pathway, and `shares` gives the part of each treatment class
    that follows each pathway.
    """

    intercepts: Float[Array, " leg"] = parameter(axes=("leg",))
    stage_effects: Float[Array, " stage"] = parameter(axes=("stage",))
    scale: Scalar = parameter(POSITIVE)
    shares: Float[Array, "treatment pathway"]  # type: ignore[misc]
    routes: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # type: ignore[misc]
    sums: Sums = eqx.field(static=True, default="convolution")

    def cdf(self, t: Float[ArrayLike, " time"]) -> Float[Array, "treatment stage time"]:
        """The chance of AIDS within each time of starting treatment."""
        curves = []
        for route in self.routes:
            location = self.intercepts[np.array(route)].sum() + len(route) * self.stage_effects
            since = jnp.asarray(t) - location[:, None]
            if self.sums == "moments":
                curves.append(matched_gumbel(0.0, self.scale, len(route)).cdf(since))
            else:
                curves.append(gumbel_sum_cdf(since, 0.0, self.scale, len(route)))
        return jnp.tensordot(self.shares, jnp.stack(curves), 1)
