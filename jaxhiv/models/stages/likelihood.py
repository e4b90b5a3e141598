"""The probability of each stretch of a panel, one chunk at a time.

With Q the generator and P(t) = exp(Q t), a step of length t from state i has the likelihood

    P(t)[i, j]                                if j is seen at a visit
    sum over k != j of P(t)[i, k] Q[k, j]     if j is entered at exactly that time

A censored state is summed over the states that it allows (Kalbfleisch and Lawless 1985; Kay 1986).
"""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaln

from jaxhiv.models.stages.panel import Chunks
from jaxhiv.numerics.matrix_exponential import transition_matrix
from jaxhiv.numerics.special import safe_log

Generators = Float[Array, "step block state state"]
Sightings = Float[Array, "step block state"]
ByPlace = Float[Array, "block place"]

# Up to this many expected jumps, so many terms leave out less than 1e-13 of the Poisson series.
MOST_JUMPS, _TERMS = 30.0, 80


def over_chunks(function: Callable[[Chunks], Array], chunks: Chunks) -> Array:
    """Map over chunks, recomputing each for its derivatives so that memory stays bounded."""
    if np.shape(chunks.weight)[0] == 1:
        return function(jax.tree.map(lambda leaf: leaf[0], chunks))[None]
    return jax.lax.map(jax.checkpoint(function), chunks)


def log_chances(
    generators: Generators, possible: Sightings, chunk: Chunks, series_only: bool
) -> ByPlace:
    """The log probability of each stretch, or its log density where an entry is exact."""
    if len(generators) > 1:
        return _by_forward_algorithm(generators, possible, chunk)
    too_long = _fastest(generators[0])[:, None] * chunk.gap[0] > MOST_JUMPS
    if series_only:
        return jnp.where(too_long, jnp.nan, _by_series(generators, possible, chunk))
    # Under vmap the whole batch takes one branch, where it would otherwise take both.
    return jax.lax.cond(
        eqxi.unvmap_any(too_long.any()),
        jax.checkpoint(_by_forward_algorithm),
        _by_series,
        generators,
        possible,
        chunk,
    )


def _fastest(generators: Float[Array, "block state state"]) -> Float[Array, " block"]:
    """The greatest rate of leaving a state, which is the rate q of uniformisation."""
    leaving = jnp.max(-jnp.diagonal(jax.lax.stop_gradient(generators), 0, -2, -1), axis=-1)
    return jnp.where(leaving > 0, leaving, 1)


def _by_series(generators: Generators, possible: Sightings, chunk: Chunks) -> ByPlace:
    """Uniformisation of single steps: sum over k of Poisson(k; q t) start @ R**k @ end.

    R = I + Q / q (Jensen 1953). A block shares start, R and end, so that each step costs one short
    dot product.
    """
    generator = generators[0]
    identity = jnp.eye(generators.shape[-1])
    fastest = _fastest(generator)
    entering = (generator * (1 - identity) * possible[0][:, None]).sum(axis=-1)
    end = jnp.where(jnp.asarray(chunk.exact)[0, :, None], entering, possible[0])
    # Blocks go on the last axis, along which the small products vectorise.
    jump = jnp.moveaxis(identity + generator / fastest[:, None, None], 0, -1)

    def advance(shares: Float[Array, "state block"], _: None) -> tuple[Array, Array]:
        return (shares[:, None] * jump).sum(axis=0), shares

    # Reaching the farthest state takes up to one jump for each state.
    orders = np.arange(_TERMS + len(identity))
    _, shares = jax.lax.scan(advance, identity[chunk.start].T, length=len(orders))
    jumps = jnp.maximum(fastest[:, None] * chunk.gap[0], 1e-300)[..., None]
    poisson = jnp.exp(orders * jnp.log(jumps) - jumps - gammaln(orders + 1))
    return safe_log(jnp.einsum("bpk,kb->bp", poisson, (shares * end.T).sum(axis=1)))


def _by_forward_algorithm(generators: Generators, possible: Sightings, chunk: Chunks) -> ByPlace:
    """Carry the shares of the states from visit to visit. Holds for any rates and gaps."""
    identity = jnp.eye(generators.shape[-1])

    def visit(carried: tuple[Array, Array], step: tuple[Any, ...]) -> tuple[Any, None]:
        shares, log_chance = carried
        generator, allowed, gap, exact = step
        moved = (shares[..., None] * jax.vmap(transition_matrix)(generator, gap)).sum(axis=-2)
        entering = moved @ (generator * (1 - identity))
        shares = jnp.where(exact[:, None, None], entering, moved) * allowed[:, None]
        chance = shares.sum(axis=-1)
        shares /= jnp.where(chance > 0, chance, 1)[..., None]
        return (shares, log_chance + safe_log(chance)), None

    zeros = jnp.zeros(np.shape(chunk.weight))
    initial = (identity[chunk.start][:, None] + zeros[..., None], zeros)
    steps = (generators, possible, chunk.gap, chunk.exact)
    if len(generators) == 1:
        (_, log_chance), _ = visit(initial, jax.tree.map(lambda leaf: leaf[0], steps))
    else:
        (_, log_chance), _ = jax.lax.scan(visit, initial, steps)
    return log_chance
