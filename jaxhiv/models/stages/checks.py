"""The predictive check of a staged model."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.models.stages.panel import Panel
from jaxhiv.models.tallies import Labels, Tally, multinomial
from jaxhiv.numerics.matrix_exponential import transition_matrix


def next_states(
    generator: Callable[[Array], Array], labels: tuple[str, ...], data: Panel, key: PRNGKeyArray
) -> Tally:
    """The state at the next visit, given that no entry of known time came before that visit."""
    states = len(labels)
    chunks = [blocks.chunks for blocks in data.blocks]
    timed = (
        sum(jnp.tensordot(c.exact * 1.0, data.possible[c.seen], c.seen.ndim) for c in chunks) > 0
    )

    def of_chunk(item: tuple[Any, PRNGKeyArray]) -> Float[Array, "3 state state"]:
        chunk, key = item
        generators = jax.vmap(generator)(chunk.covariates[0])
        start = jnp.eye(states)[chunk.start]
        generators *= (~timed | (start > 0))[:, :, None]
        moved = jax.vmap(transition_matrix)(generators, chunk.gap[0])
        chances = jnp.einsum("bi,bpij->bpj", start, moved) * (~timed | (start > 0))[:, None]
        chances /= jnp.maximum(chances.sum(axis=-1, keepdims=True), 1e-300)
        seen = data.possible[chunk.seen[0]]
        usable = (seen.sum(axis=-1) == 1) & ((seen * timed * (1 - start)).sum(axis=-1) == 0)
        weight = chunk.weight * (usable & ~chunk.exact[0])[:, None]
        ends = (
            weight[..., None] * seen[:, None],
            weight[..., None] * chances,
            multinomial(key, weight, chances),
        )
        return jnp.einsum("bi,kbpj->kij", start, jnp.stack(ends))

    totals = sum(
        jax.lax.map(of_chunk, (chunk, jax.random.split(own, len(chunk.weight)))).sum(axis=0)
        for chunk, own in zip(chunks, jax.random.split(key, len(chunks)), strict=True)
    )
    observed, expected, replicated = jnp.reshape(totals, (3, -1))
    cells = Labels(f"{one} to {other}" for one, other in itertools.product(labels, repeat=2))
    observed = jnp.where(expected > 0, observed, jnp.nan)
    return Tally(cells, observed, expected, replicated)
