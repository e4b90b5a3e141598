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
    """The state at the next visit, given that no entry of known time came before that visit.

    An exact entry, such as a death, ends an interval early, so the gap depends on the outcome. The
    check therefore conditions on avoiding the states whose entries are timed, and leaves out the
    steps that end in one of them or in a censored state.
    """
    states = len(labels)
    chunks = [blocks.chunks for blocks in data.blocks]
    exact_entries = sum(
        jnp.tensordot(chunk.exact * 1.0, data.possible[chunk.seen], chunk.seen.ndim)
        for chunk in chunks
    )
    is_timed = exact_entries > 0

    def of_chunk(item: tuple[Any, PRNGKeyArray]) -> Float[Array, "3 state state"]:
        chunk, key = item
        generators = jax.vmap(generator)(chunk.covariates[0])
        start = jnp.eye(states)[chunk.start]
        generators *= (~is_timed | (start > 0))[:, :, None]
        transitions = jax.vmap(transition_matrix)(generators, chunk.gap[0])
        chances = (
            jnp.einsum("bi,bpij->bpj", start, transitions) * (~is_timed | (start > 0))[:, None]
        )
        chances /= jnp.maximum(chances.sum(axis=-1, keepdims=True), 1e-300)
        allowed = data.possible[chunk.seen[0]]
        usable = (allowed.sum(axis=-1) == 1) & (
            (allowed * is_timed * (1 - start)).sum(axis=-1) == 0
        )
        weight = chunk.weight * (usable & ~chunk.exact[0])[:, None]
        ends = (
            weight[..., None] * allowed[:, None],
            weight[..., None] * chances,
            multinomial(key, weight, chances),
        )
        return jnp.einsum("bi,kbpj->kij", start, jnp.stack(ends))

    totals = sum(
        jax.lax.map(of_chunk, (chunk, jax.random.split(blocks_key, len(chunk.weight)))).sum(axis=0)
        for chunk, blocks_key in zip(chunks, jax.random.split(key, len(chunks)), strict=True)
    )
    observed, expected, replicated = jnp.reshape(totals, (3, -1))
    pairs = itertools.product(labels, repeat=2)
    cells = Labels(f"{origin} to {destination}" for origin, destination in pairs)
    observed = jnp.where(expected > 0, observed, jnp.nan)
    return Tally(cells, observed, expected, replicated)
