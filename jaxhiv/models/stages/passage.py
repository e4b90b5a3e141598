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

    With Q the generator among the states on the way to a target, the mean time spent in each is the
    start's row of inverse(-Q). Their sum is the mean time to arrive.
    """
    if not targets:
        return {"probabilities": transition_matrix(generator, times)}
    is_target = np.isin(np.arange(len(generator)), targets)
    stopped = generator * ~is_target[:, None]
    median = _median(jax.lax.stop_gradient(stopped), start, is_target)
    finite_median = jnp.where(median < jnp.inf, median, 0)
    # One call serves every time and both chains, since each call is slow to compile.
    matrices = jax.vmap(transition_matrix, (0, None))(
        jnp.stack([generator, stopped]), jnp.append(times, finite_median)
    )
    # The axes are the chain (as it is, then stopped), and the times followed by the median.
    quantities = {
        "probabilities": matrices[0, :-1],
        "reached": matrices[1, :-1, start] @ is_target,
        "median": median
        + _correction(matrices[1, -1, start], stopped, is_target, median < jnp.inf),
    }

    can_arrive = reachable[:, is_target].any(axis=1)
    on_the_way = np.flatnonzero(reachable[start] & can_arrive & ~is_target)
    leaving = -generator[np.ix_(on_the_way, on_the_way)]
    stays = jnp.linalg.solve(leaving.T, (on_the_way == start) * 1.0)
    if always_arrives(reachable, start, targets):
        quantities["mean"] = stays.sum()
    else:
        quantities["ever_reached"] = stays @ generator[on_the_way] @ is_target
    return quantities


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
    """A second-order step to the median: 0 in value, but it carries two exact derivatives.

    With F the distribution function and s = (1/2 - F) / F', the step is s - s^2 F'' / (2 F').
    """
    density = jnp.where(exists, shares @ stopped @ is_target, 1)
    step = jnp.where(exists, 0.5 - shares @ is_target, 0) / density
    return step - step**2 * (shares @ stopped @ stopped @ is_target) / (2 * density)


def always_arrives(
    reachable: Bool[np.ndarray, "state state"], start: int, targets: tuple[int, ...]
) -> bool:
    """Whether a target can be reached from every state that can follow the start."""
    return bool(reachable[reachable[start]][:, list(targets)].any(axis=1).all())
