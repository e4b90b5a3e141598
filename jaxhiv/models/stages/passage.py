"""Where a chain is at given times, and how long it takes to reach a set of states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhiv.numerics.matrix_exponential import transition_matrix
from jaxhiv.numerics.roots import increasing_root
from jaxhiv.parameters import Scalar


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
    rough = _median(jax.lax.stop_gradient(stopped), start, is_target)
    finite = jnp.where(rough < jnp.inf, rough, 0)
    # One call serves every time and both chains, since each call is slow to compile.
    both = jax.vmap(transition_matrix, (0, None))(
        jnp.stack([generator, stopped]), jnp.append(times, finite)
    )
    found = {
        "probabilities": both[0, :-1],
        "reached": both[1, :-1, start] @ is_target,
        "median": rough + _correction(both[1, -1, start], stopped, is_target, rough < jnp.inf),
    }

    hopeful = reachable[:, is_target].any(axis=1)
    on_the_way = np.flatnonzero(reachable[start] & hopeful & ~is_target)
    leaving = -generator[np.ix_(on_the_way, on_the_way)]
    stays = jnp.linalg.solve(leaving.T, (on_the_way == start) * 1.0)
    if always_arrives(reachable, start, targets):
        found["mean"] = stays.sum()
    else:
        found["ever_reached"] = stays @ generator[on_the_way] @ is_target
    return found


def _median(
    stopped: Float[Array, "state state"], start: int, is_target: Bool[np.ndarray, " state"]
) -> Scalar:
    return increasing_root(
        lambda t: transition_matrix(stopped, t)[start] @ is_target - 0.5, jnp.ones(())
    )


def _correction(
    shares: Float[Array, " state"],
    stopped: Float[Array, "state state"],
    is_target: Bool[np.ndarray, " state"],
    exists: Bool[Array, ""],
) -> Scalar:
    """A second-order step to the median: 0 in value, but it carries two exact derivatives."""
    density = jnp.where(exists, shares @ stopped @ is_target, 1)
    step = jnp.where(exists, 0.5 - shares @ is_target, 0) / density
    return step - step**2 * (shares @ stopped @ stopped @ is_target) / (2 * density)


def always_arrives(
    reachable: Bool[np.ndarray, "state state"], start: int, targets: tuple[int, ...]
) -> bool:
    """Whether a target can be reached from every state that can follow the start."""
    return bool(reachable[reachable[start]][:, list(targets)].any(axis=1).all())
