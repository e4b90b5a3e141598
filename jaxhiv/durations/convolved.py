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
_SHARES = (1e-12, 1e-5, 0.02, 0.5, 0.98, 1 - 1e-5, 1 - 1e-12)
_FRACTIONS = (1e-7, 1e-4, 3e-3, 0.05, 0.25, 0.5, 0.75)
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
        one, two = self._halves(t)
        logs = self.second.log_density(one.remaining), self.first.log_density(two.remaining)
        return _integrate(one, two, *logs)

    def _log_tails(self, t: Values) -> Tails:
        one, two = self._halves(t)
        second, first = self.second.log_tails(one.remaining), self.first.log_tails(two.remaining)
        below, above = (_integrate(one, two, second[side], first[side]) for side in (0, 1))
        # Each half's last node lies on the cut, where the other part is at its own limit.
        both_below, both_above = (first[side][..., -1] + second[side][..., -1] for side in (0, 1))
        return consistent_tails(
            log_diff_exp(below, both_below), log_sum_exp(jnp.stack([above, both_above], axis=-1))
        )

    def _halves(self, t: Values) -> tuple[_Half, _Half]:
        first, second = self.first, self.second
        limits = jnp.finfo(t.dtype)
        shares = np.minimum(np.array(_SHARES, t.dtype), 1 - limits.epsneg)
        marks = [jax.lax.stop_gradient(part).quantile(shares) for part in (first, second)]
        middles = [jnp.nan_to_num(mark[len(_SHARES) // 2], posinf=1.0) for mark in marks]
        if is_unbounded(first) and is_unbounded(second):
            cut = middles[0] + _CUT * (t - middles[0] - middles[1])
            rest = t - cut
        elif is_unbounded(second):
            cut = jnp.maximum(_CUT * (t - middles[1]), middles[0])
            rest = t - cut
        elif is_unbounded(first):
            rest = jnp.maximum(_CUT * (t - middles[0]), middles[1])
            cut = t - rest
        else:
            t = jnp.maximum(t, float(limits.tiny) ** 0.4)
            cut, rest = _CUT * t, (1 - _CUT) * t
        own, other = (
            jnp.append(mark, np.array(part._jumps(), t.dtype))
            for mark, part in zip(marks, (first, second), strict=True)
        )
        return _half(first, cut, rest, own, other), _half(second, rest, cut, other, own)


def _half(part: Duration, limit: Values, rest: Values, own: Values, other: Values) -> _Half:
    limit, rest = limit[..., None], rest[..., None]
    t, fractions = limit + rest, np.array(_FRACTIONS, limit.dtype)
    if unbounded := is_unbounded(part):
        lowest = jnp.minimum(own[0], limit) - (own[2] - own[0])
        regular = lowest + (limit - lowest) * fractions[3:]
    else:
        lowest = _LUMP * jnp.minimum(limit, jnp.maximum(own[len(_SHARES) - 2], _LUMP * limit))
        regular = limit * fractions
    own = jnp.broadcast_to(own, (*t.shape[:-1], len(own)))
    edges = jnp.concatenate([lowest, regular, own, t - other, limit], axis=-1)
    edges = jnp.sort(jnp.where(edges < lowest, lowest, jnp.where(edges > limit, limit, edges)))

    # On the log scale, a power of x at the origin is a smooth exponential.
    edges = edges if unbounded else jnp.log(edges)
    nodes, weights = (values.astype(t.dtype) for values in gauss_legendre(_NODES))
    widths = jnp.diff(edges)[..., None]
    points = (edges[..., :-1, None] + widths * nodes).reshape(*t.shape[:-1], -1)
    times = points if unbounded else jnp.exp(points)
    log_mass = part.log_density(times) + (0 if unbounded else points)
    ones = jnp.ones_like(t)
    return _Half(
        jnp.concatenate([part.log_cdf(lowest), log_mass, -jnp.inf * ones], axis=-1),
        jnp.concatenate([ones, (widths * weights).reshape(points.shape), ones], axis=-1),
        jnp.concatenate([t - lowest, t - times, rest], axis=-1),
    )


def _integrate(one: _Half, two: _Half, log_second: Values, log_first: Values) -> Values:
    logs = jnp.concatenate([one.log_mass + log_second, two.log_mass + log_first], axis=-1)
    return log_sum_exp(logs, jnp.concatenate([one.weights, two.weights], axis=-1))
