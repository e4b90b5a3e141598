"""Elementwise roots of increasing functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxhiv.numerics.special import Values


def increasing_root(function: Callable[[Values], Values], like: Values) -> Values:
    """The least x with function(x) >= 0, for each element of an array shaped as `like`.

    It bisects the floating-point numbers themselves, so it needs no bracket or tolerance and
    cannot fail on flat stretches or jumps. The result is inf where the function stays negative.
    Derivatives, of any order, come from the implicit function theorem.
    """
    return jax.lax.custom_root(function, jax.lax.stop_gradient(like), _bisect, _divide_by_slope)


def _bisect(function: Callable[[Values], Values], like: Values) -> Values:
    """Positive floats are ordered as the integers with the same bits, so those are bisected."""
    limits = jnp.finfo(like.dtype)
    integers = jnp.dtype(f"int{limits.bits}")
    # Stopping well short of overflow leaves the function room for its own arithmetic.
    farthest = jnp.full_like(like, float(limits.max) ** 0.75)
    last_rank = jax.lax.bitcast_convert_type(farthest, integers)

    def number(rank: jax.Array) -> Values:
        size = jax.lax.bitcast_convert_type(jnp.abs(rank), like.dtype)
        return jnp.where(rank < 0, -size, size)

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        # The mean, rounded down, without the overflow of a sum.
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        reached = function(number(middle)) >= 0
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    _, high = jax.lax.fori_loop(0, limits.bits, halve, (-last_rank, last_rank))
    return jnp.where(high == last_rank, jnp.inf, number(high))


def _divide_by_slope(linear: Callable[[Values], Values], value: Values) -> Values:
    slope = linear(jnp.ones_like(value))
    return value * (1 / jnp.where(slope > 0, slope, 1))
