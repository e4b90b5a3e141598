"""Resampling of independent units, for data whose design depends on their outcomes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def times_drawn(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """How often each of `count` units comes up in as many draws with replacement."""
    return jnp.zeros(count).at[jax.random.randint(key, (count,), 0, count)].add(1.0)
