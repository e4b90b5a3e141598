"""Probabilities of an onset, averaged over the window in which exposure happened.

Exposure x lies between 0 and `window`, with density proportional to exp(growth x).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.numerics.quadrature import gauss_legendre
from jaxhiv.numerics.special import exprel, log_sum_exp
from jaxhiv.parameters import Scalar

Times = Float[Array, "*stack row"]
LogInterval = Callable[[Array, Array], Array]
"""log P(lower < T <= upper), for arrays whose last axis is the row."""


def averaged_log_interval(
    log_interval: LogInterval,
    lower: Times,
    upper: Times,
    window: Float[Array, " row"],
    *,
    shift: Scalar,
    growth: Scalar | None,
    nodes: int,
) -> Times:
    """log P(lower < x + T <= upper).

    The integrand has a kink where each end, less x, meets the least possible T. So one panel runs
    up to the first kink and another between the two.
    """
    first_kink = _share_before(lower - shift, window)
    second_kink = _share_before(upper - shift, window)
    early, early_weights = _panel(jnp.zeros_like(first_kink), first_kink, nodes)
    late, late_weights = _panel(first_kink, second_kink, nodes)
    exposure = jnp.concatenate([early, late]) * window
    lowers = jnp.concatenate([lower - early * window, jnp.full_like(late, -jnp.inf)])
    logs = log_interval(lowers, upper - exposure)
    if growth is not None:
        logs += growth * exposure - jnp.log(exprel(growth * window))
    return log_sum_exp(logs, jnp.concatenate([early_weights, late_weights]), axis=0)


def averaged_log_density(
    log_interval: LogInterval,
    onset: Times,
    window: Float[Array, " row"],
    *,
    shift: Scalar,
    growth: Scalar | None,
    nodes: int,
) -> Times:
    """The log density of x + T, for windows wider than 0.

    Integrating by parts leaves only probabilities, which stay finite where a density does not.

    With onset t, window w, growth g and G(x) = P(t - w < T <= t - x), the density is

        (G(0) + g integral over (0, w) of exp(g x) G(x) dx) / integral over (0, w) of exp(g x) dx
    """
    shortest = jnp.where(onset - window > shift, onset - window, -jnp.inf)
    log_total = log_interval(shortest, onset)
    if growth is None:
        return log_total - jnp.log(window)
    shares, weights = _panel(jnp.zeros_like(onset), _share_before(onset - shift, window), nodes)
    log_later = log_interval(shortest, onset - shares * window)
    log_later -= jnp.where(log_total == -jnp.inf, 0, log_total)
    window_growth = growth * window
    growth_factor = 1 + window_growth * (weights * jnp.exp(window_growth * shares + log_later)).sum(
        axis=0
    )
    return log_total + jnp.log(growth_factor / (window * exprel(window_growth)))


def _share_before(time: Times, window: Float[Array, " row"]) -> Times:
    """time / window, kept between 0 and 1, and with finite derivatives where the window is 0."""
    inside = (time > 0) & (time < window)
    return jnp.where(inside, jnp.where(inside, time, 0) / jnp.where(inside, window, 1), time > 0)


def _panel(start: Times, end: Times, count: int) -> tuple[Array, Array]:
    """Nodes and weights along a new first axis, crowded towards the kink at `end`."""
    nodes, weights = (part.reshape(-1, *[1] * start.ndim) for part in gauss_legendre(count))
    return end - (end - start) * nodes**2, (end - start) * 2 * nodes * weights
