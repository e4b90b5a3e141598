"""The sum X + Y of two durations, by quadrature.

A time t is cut into a + b. Each part is integrated from its own start up to its share of the cut,
so that a density which is singular at 0 is always met at an exactly known distance from 0:

    density(t)  = int^a f_X(x) f_Y(t - x) dx + int^b f_Y(y) f_X(t - y) dy
    survival(t) = int^a f_X(x) S_Y(t - x) dx + int^b f_Y(y) S_X(t - y) dy + S_X(a) S_Y(b)
    cdf(t)      = int^a f_X(x) F_Y(t - x) dx + int^b f_Y(y) F_X(t - y) dy - F_X(a) F_Y(b)

Panels end at the quantiles and jumps of both parts, so narrow peaks and steps are resolved.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.durations.base import Duration
from jaxhiv.durations.composites import is_unbounded
from jaxhiv.numerics.quadrature import gauss_legendre
from jaxhiv.numerics.special import Tails, Values, consistent_tails, log_diff_exp, log_sum_exp

_NODES = 12
# Panels end at these quantiles of each part, and at these fractions of the range of integration.
_SHARES = (1e-12, 1e-5, 0.02, 0.5, 0.98, 1 - 1e-5, 1 - 1e-12)
_FRACTIONS = (1e-7, 1e-4, 3e-3, 0.05, 0.25, 0.5, 0.75)
# Places in `_SHARES`.
_LOWEST, _LOW, _MEDIAN, _HIGH = 0, 2, 3, 5
# The first three fractions resolve a singularity at 0, which an unbounded part does not have.
_FRACTIONS_NEAR_ZERO = 3
# Below this fraction of its range, a part's mass is treated as one lump.
_LUMP = 1e-11
# Not a half, so that round times do not put the cut on a jump.
_CUT = 0.4871


class _Half(NamedTuple):
    """One of the two integrals: the sum of weights * exp(log_mass) * other(remaining)."""

    log_mass: Float[Array, "... node"]
    weights: Float[Array, "... node"]
    remaining: Float[Array, "... node"]


class Convolved(Duration):
    """The engine of `Summed`, for parts that each start at 0 or reach down to -inf."""

    first: Duration
    second: Duration

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.first.rescaled(factor), self.second.rescaled(factor))

    def _start(self) -> float:
        return -math.inf if is_unbounded(self.first) or is_unbounded(self.second) else 0.0

    def _log_density(self, t: Values) -> Values:
        over_x, over_y = self._halves(t)
        log_density_y = self.second.log_density(over_x.remaining)
        log_density_x = self.first.log_density(over_y.remaining)
        return _integrate(over_x, over_y, log_density_y, log_density_x)

    def _log_tails(self, t: Values) -> Tails:
        over_x, over_y = self._halves(t)
        log_cdf_y, log_survival_y = self.second.log_tails(over_x.remaining)
        log_cdf_x, log_survival_x = self.first.log_tails(over_y.remaining)
        below = _integrate(over_x, over_y, log_cdf_y, log_cdf_x)
        above = _integrate(over_x, over_y, log_survival_y, log_survival_x)
        # Each half's last node lies on the cut, which gives F_X(a) F_Y(b) and S_X(a) S_Y(b).
        both_below = log_cdf_x[..., -1] + log_cdf_y[..., -1]
        both_above = log_survival_x[..., -1] + log_survival_y[..., -1]
        return consistent_tails(
            log_diff_exp(below, both_below), log_sum_exp(jnp.stack([above, both_above], axis=-1))
        )

    def _halves(self, t: Values) -> tuple[_Half, _Half]:
        """The integrals over x up to a (`cut`), and over y up to b (`rest`)."""
        first, second = self.first, self.second
        limits = jnp.finfo(t.dtype)
        shares = np.minimum(np.array(_SHARES, t.dtype), 1 - limits.epsneg)
        quantiles = [jax.lax.stop_gradient(part).quantile(shares) for part in (first, second)]
        medians = [jnp.nan_to_num(times[_MEDIAN], posinf=1.0) for times in quantiles]
        if is_unbounded(first) and is_unbounded(second):
            cut = medians[0] + _CUT * (t - medians[0] - medians[1])
            rest = t - cut
        elif is_unbounded(second):
            cut = jnp.maximum(_CUT * (t - medians[1]), medians[0])
            rest = t - cut
        elif is_unbounded(first):
            rest = jnp.maximum(_CUT * (t - medians[0]), medians[1])
            cut = t - rest
        else:
            t = jnp.maximum(t, float(limits.tiny) ** 0.4)
            cut, rest = _CUT * t, (1 - _CUT) * t
        first_edges, second_edges = (
            jnp.append(times, np.array(part._jumps(), t.dtype))
            for times, part in zip(quantiles, (first, second), strict=True)
        )
        return _half(first, cut, rest, first_edges, second_edges), _half(
            second, rest, cut, second_edges, first_edges
        )


def _half(
    part: Duration, limit: Values, rest: Values, part_edges: Values, other_edges: Values
) -> _Half:
    """Gauss-Legendre panels over one part, up to `limit`, for the time t = limit + rest.

    The edges are the quantiles at `_SHARES` and then the jumps, of this part and of the other.
    """
    limit, rest = limit[..., None], rest[..., None]
    t = limit + rest
    fractions = np.array(_FRACTIONS, limit.dtype)
    unbounded = is_unbounded(part)
    if unbounded:
        lowest = jnp.minimum(part_edges[_LOWEST], limit) - (part_edges[_LOW] - part_edges[_LOWEST])
        regular = lowest + (limit - lowest) * fractions[_FRACTIONS_NEAR_ZERO:]
    else:
        lowest = _LUMP * jnp.minimum(limit, jnp.maximum(part_edges[_HIGH], _LUMP * limit))
        regular = limit * fractions
    part_edges = jnp.broadcast_to(part_edges, (*t.shape[:-1], len(part_edges)))
    edges = jnp.concatenate([lowest, regular, part_edges, t - other_edges, limit], axis=-1)
    edges = jnp.sort(jnp.where(edges < lowest, lowest, jnp.where(edges > limit, limit, edges)))

    # On the log scale, a power of x at the origin is a smooth exponential.
    edges = edges if unbounded else jnp.log(edges)
    nodes, weights = (values.astype(t.dtype) for values in gauss_legendre(_NODES))
    widths = jnp.diff(edges)[..., None]
    points = (edges[..., :-1, None] + widths * nodes).reshape(*t.shape[:-1], -1)
    times = points if unbounded else jnp.exp(points)
    log_mass = part.log_density(times) + (0 if unbounded else points)
    ones = jnp.ones_like(t)
    # The first node is the lump below `lowest`. The last has no mass, and marks the cut.
    return _Half(
        jnp.concatenate([part.log_cdf(lowest), log_mass, -jnp.inf * ones], axis=-1),
        jnp.concatenate([ones, (widths * weights).reshape(points.shape), ones], axis=-1),
        jnp.concatenate([t - lowest, t - times, rest], axis=-1),
    )


def _integrate(over_x: _Half, over_y: _Half, log_second: Values, log_first: Values) -> Values:
    logs = jnp.concatenate([over_x.log_mass + log_second, over_y.log_mass + log_first], axis=-1)
    return log_sum_exp(logs, jnp.concatenate([over_x.weights, over_y.weights], axis=-1))
