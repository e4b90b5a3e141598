"""One compiled program for a posterior's density and gradient at many points.

Compiling a model's gradient takes longer than sampling with it. So the search for the mode, the
curvature and the sampler all use this one program, and the host decides what it does. A call works
through a list of moves. Each is a jump to given points or a Hamiltonian transition, and takes all
lanes at once. The host supplies every random number.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhiv.inference.bayes.target import Point, Square, Target
from jaxhiv.numerics.compiler.sharding import map_sharded

# Lanes go to the devices in groups of a fixed width, so rounding does not depend on their number.
_GROUPS = 2
_WIDTH = 4
LANES = _GROUPS * _WIDTH
MOVES_PER_CALL = 32
# The error in energy at which a trajectory has diverged, as in Stan and NumPyro.
_DIVERGENT_ERROR = 1000.0


class Evaluation(NamedTuple):
    """The density at some points, and the model's free coordinates there."""

    point: Float[np.ndarray, "*batch moving"]
    log_density: Float[np.ndarray, "*batch"]
    gradient: Float[np.ndarray, "*batch moving"]
    position: Float[np.ndarray, "*batch free"]
    log_likelihood: Float[np.ndarray, "*batch"]


class Moves(NamedTuple):
    """A jump goes to `vector`. A transition starts with `vector` as its whitened momentum.

    It takes `leapfrogs` steps of size `step`, and is accepted if the energy rises by less than
    `allowance`. With an exponential allowance, that is Metropolis's rule.
    """

    is_jump: Bool[np.ndarray, " move"]
    leapfrogs: Int[np.ndarray, " move"]
    vector: Float[np.ndarray, "lane move moving"]
    step: Float[np.ndarray, "lane move"]
    allowance: Float[np.ndarray, "lane move"]


class Outcomes(NamedTuple):
    """Where each move left each lane, and how its trajectory went."""

    state: Evaluation
    energy: Float[np.ndarray, "lane move"]
    acceptance: Float[np.ndarray, "lane move"]
    diverging: Bool[np.ndarray, "lane move"]


def evaluate(
    target: Target, points: Float[np.ndarray, "point moving"], *, as_fit: bool = False
) -> Evaluation:
    """The log density and its gradient at any number of points.

    With `as_fit` it is the objective of a fit: the likelihood and the model's own prior, without
    further priors or Jacobians.
    """
    size = points.shape[1]
    points_per_call = LANES * MOVES_PER_CALL
    parts = []
    for first in range(0, len(points), points_per_call):
        batch = points[first : first + points_per_call]
        count = math.ceil(len(batch) / LANES)
        jumps = Moves(
            is_jump=np.ones(count, bool),
            leapfrogs=np.ones(count, int),
            # Spare lanes repeat the first points.
            vector=np.resize(batch, (LANES, count, size)),
            step=np.zeros((LANES, count)),
            allowance=np.zeros((LANES, count)),
        )
        state = run_moves(target, np.eye(size), jumps, as_fit=as_fit).state
        parts.append([field.reshape(-1, *field.shape[2:])[: len(batch)] for field in state])
    return Evaluation(*map(np.concatenate, zip(*parts, strict=True)))


def run_moves(target: Target, root: Square, moves: Moves, *, as_fit: bool = False) -> Outcomes:
    """Up to `MOVES_PER_CALL` moves, of which the first is a jump. `root` whitens the momenta."""
    count = len(moves.leapfrogs)
    # Spare moves take no leapfrog steps, and so cost next to nothing.
    spare = (0, MOVES_PER_CALL - count)

    def grouped(field: np.ndarray) -> np.ndarray:
        field = np.pad(field, [(0, 0), spare, *[(0, 0)] * (field.ndim - 2)])
        return field.reshape(_GROUPS, _WIDTH, *field.shape[1:])

    schedule = np.pad(moves.is_jump, spare), np.pad(moves.leapfrogs, spare)
    by_lane = tuple(map(grouped, (moves.vector, moves.step, moves.allowance)))
    # XLA would transpose the root again for every step.
    roots = np.ascontiguousarray(root), np.ascontiguousarray(root.T)
    shared = target, roots, np.asarray(as_fit), schedule
    outcomes = jax.device_get(map_sharded(_run_group, shared, by_lane, chunk=1))
    return jax.tree.map(lambda field: field.reshape(LANES, *field.shape[2:])[:, :count], outcomes)


def _run_group(shared: tuple[Target, Any, Array, Any], by_lane: tuple[Array, ...]) -> Outcomes:
    # The schedule is not batched, so that every lane takes the same number of steps.
    return jax.vmap(lambda *lane: _run_lane(*shared, lane))(*by_lane)


def _run_lane(target: Target, roots: Any, as_fit: Array, schedule: Any, lane: Any) -> Outcomes:
    """One lane's moves in turn. A transition is Hamiltonian Monte Carlo (Neal 2011).

    The energy is |momentum|**2 / 2 - log density, and `error` is its change along the trajectory.
    """
    root, transposed = roots

    def evaluated(point: Point) -> Any:
        value_and_gradient = jax.value_and_grad(target.weighed, has_aux=True)
        (log_density, (position, log_likelihood)), gradient = value_and_gradient(point, as_fit)
        fields: Any = point, log_density, gradient, position, log_likelihood
        return Evaluation(*fields)

    def move(current: Any, planned: Any) -> tuple[Any, Any]:
        (is_jump, leapfrogs), (vector, step, allowance) = planned
        start_energy = vector @ vector / 2 - current.log_density

        def leapfrog(_: Any, carried: Any) -> Any:
            state, momentum, force, _, worst_error = carried
            # The force is the gradient of the log density in whitened coordinates.
            momentum += step / 2 * force
            next_point = state.point + step * (momentum @ transposed)
            # A jump is evaluated here too, since a second call would compile the model twice.
            state = evaluated(jnp.where(is_jump, vector, next_point))
            force = state.gradient @ root
            momentum += step / 2 * force
            error = momentum @ momentum / 2 - state.log_density - start_energy
            error = jnp.where(jnp.isfinite(error), error, jnp.inf)
            return state, momentum, force, error, jnp.maximum(worst_error, error)

        start = current, vector, current.gradient @ root, jnp.zeros(()), jnp.zeros(())
        proposal, _, _, error, worst_error = jax.lax.fori_loop(0, leapfrogs, leapfrog, start)
        diverging = worst_error > _DIVERGENT_ERROR
        accepted = is_jump | ((error < allowance) & ~diverging)
        current = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, current)
        acceptance = jnp.where(diverging, 0, jnp.exp(-jnp.maximum(error, 0)))
        energy = start_energy + jnp.where(accepted, error, 0)
        statistics: Any = energy, acceptance, diverging
        return current, Outcomes(current, *statistics)

    # The first move is a jump, which replaces this state.
    point, zero = jnp.zeros(len(root)), jnp.zeros(())
    blank: Any = point, zero, point, jnp.zeros(target.space.size), zero
    return jax.lax.scan(move, Evaluation(*blank), (schedule, lane))[1]
