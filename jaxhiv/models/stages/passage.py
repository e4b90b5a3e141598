"""Where a chain is at given times, and how long it takes to reach a set of states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhiv.numerics.matrix_exponential import transition_matrix
from jaxhiv.numerics.roots import increasing_root


def passage(
    generator: Float[Array, "state state"],
    reachable: Bool[np.ndarray, "state state"],
    times: Float[ArrayLike, " time"],
    start: int,
    targets: tuple[int, ...],
) -> dict[str, Array]:
    """Transition probabilities and, with targets, the distribution of the time to reach one.

    The mean is left out where some never arrive, and the share that does is given in its place.
    """
    if not targets:
        return {"probabilities": transition_matrix(generator, times)}
    is_target = np.isin(np.arange(len(generator)), targets)
    stopped = generator * ~is_target[:, None]
    both = jax.vmap(transition_matrix, (0, None))(jnp.stack([generator, stopped]), times)
    found = {"probabilities": both[0], "reached": both[1, :, start] @ is_target}

    hopeful = reachable[:, is_target].any(axis=1)
    on_the_way = np.flatnonzero(reachable[start] & hopeful & ~is_target)
    leaving = -generator[np.ix_(on_the_way, on_the_way)]
    stays = jnp.linalg.solve(leaving.T, (on_the_way == start) * 1.0)
    if always_arrives(reachable, start, targets):
        found["mean"] = stays.sum()
    else:
        found["ever_reached"] = stays @ generator[on_the_way] @ is_target

    def excess(t: Array) -> Array:
        return transition_matrix(stopped, t)[start] @ is_target - 0.5

    return found | {"median": increasing_root(excess, jnp.ones(()))}


def always_arrives(
    reachable: Bool[np.ndarray, "state state"], start: int, targets: tuple[int, ...]
) -> bool:
    """Whether a target can be reached from every state that can follow the start."""
    return bool(reachable[reachable[start]][:, list(targets)].any(axis=1).all())
