"""Tallies: counts in the data beside those that a model expects and simulates.

The models of individuals resample their rows for the bootstrap, which predicts nothing. Their
predictive checks therefore use counts whose distribution follows from the model and the design.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

FIFTHS = 5


@jax.tree_util.register_static
class Labels(tuple):
    """Names that pass through `jit` untouched."""


FIFTH_LABELS = Labels(f"fifth {place + 1}" for place in range(FIFTHS))


class Tally(NamedTuple):
    """Counts by cell: as observed (NaN if not), as expected, and in one simulated replicate."""

    cells: Labels
    observed: Float[Array, " cell"]
    expected: Float[Array, " cell"]
    replicated: Float[Array, " cell"]


def by_fifth(first: Array, last: Array, count: Array, key: PRNGKeyArray) -> Tally:
    """Count people by fifth of their probability integral transform, u = F(observed value).

    If the model is right, u is uniform, so each fifth is expected to hold a fifth of the people. A
    censored value has u between `first` and `last`, and its fifth is drawn uniformly from that
    range (the randomisation of Dunn and Smyth 1996).
    """
    edges = np.arange(1, FIFTHS) / FIFTHS
    share_below_edge = jnp.clip(
        (edges - first[:, None]) / jnp.maximum(last - first, 1e-12)[:, None], 0, 1
    )
    observed_key, replicate_key = jax.random.split(key)
    observed = multinomial(
        observed_key, count, jnp.diff(share_below_edge, prepend=0, append=1)
    ).sum(axis=0)
    people = observed.sum()
    equal = jnp.full(FIFTHS, 1 / FIFTHS)
    return Tally(FIFTH_LABELS, observed, people * equal, multinomial(replicate_key, people, equal))


def multinomial(key: PRNGKeyArray, people: Array, chances: Array) -> Array:
    """Random counts, for numbers of people that may be fractional and chances that may be 0."""
    return jax.random.multinomial(key, jnp.round(people), chances.clip(0, 1) + 1e-300)
