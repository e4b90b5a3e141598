"""Many small least-squares problems in positive unknowns with a normal prior on their logs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Lanes = Float[Array, "unknown lane"]

# In units of log probability: far below the spread between one replicate and the next.
_TOLERANCE = 0.01
_MOST_STEPS = 200
# Levenberg-Marquardt: the damping falls after a step that gains this share of its prediction, and
# rises after any other.
_GOOD_SHARE = 0.25
_DAMPING_FALL, _DAMPING_RISE = 0.4, 4.0
_LEAST_DAMPING = 0.01
# The largest share of an unknown that a straight step may take away.
_LARGEST_FALL = 0.7


class _Search(NamedTuple):
    logs: Lanes
    value: Float[Array, " lane"]
    damping: Float[Array, " lane"]
    settled: Bool[Array, " lane"]
    steps: Int[Array, ""]


def solve(
    design: Float[Array, "row unknown"],
    targets: Float[Array, "row lane"],
    penalty: Float[Array, "term unknown"],
    centres: Float[Array, "term lane"],
) -> tuple[Lanes, Bool[Array, " lane"]]:
    """In each lane, the log x that minimises |design x - targets|^2 + |penalty log x - centres|^2.

    Also tells which lanes converged. The Gauss-Newton steps are straight in x, not in log x: the
    data, which are far stiffer than the prior, are linear there.
    """
    gram, precision = design.T @ design, penalty.T @ penalty

    def objective(logs: Lanes) -> Float[Array, " lane"]:
        misfit, deviation = design @ jnp.exp(logs) - targets, penalty @ logs - centres
        return 0.5 * (jnp.ones(len(misfit)) @ misfit**2 + jnp.ones(len(deviation)) @ deviation**2)

    def iterate(search: _Search) -> _Search:
        x = jnp.exp(search.logs)
        gradient = x * (design.T @ (design @ x - targets))
        gradient += penalty.T @ (penalty @ search.logs - centres)
        ridge = jnp.eye(len(x))[..., None] * search.damping
        step = _eliminate(
            gram[..., None] * x * x[:, None] + precision[..., None] + ridge, -gradient
        )
        # Where a straight step would near 0, it goes on along the logarithm's tangent.
        straight = jnp.maximum(step, -_LARGEST_FALL)
        trial = search.logs + jnp.log1p(straight) + (step - straight)
        value = objective(trial)
        predicted_gain = -0.5 * jnp.ones(len(x)) @ (step * gradient)
        is_better = (value < search.value) & ~search.settled
        is_good = search.value - value > _GOOD_SHARE * predicted_gain
        return _Search(
            jnp.where(is_better, trial, search.logs),
            jnp.where(is_better, value, search.value),
            jnp.maximum(
                search.damping * jnp.where(is_good, _DAMPING_FALL, _DAMPING_RISE), _LEAST_DAMPING
            ),
            search.settled | (predicted_gain * (1 + search.damping) < _TOLERANCE),
            search.steps + 1,
        )

    logs = jnp.zeros((design.shape[1], targets.shape[1]))
    first = _Search(
        logs=logs,
        value=objective(logs),
        damping=jnp.ones_like(logs[0]),
        settled=logs[0] > 0,  # False in every lane.
        steps=jnp.asarray(0),
    )
    last = jax.lax.while_loop(
        lambda search: ~search.settled.all() & (search.steps < _MOST_STEPS), iterate, first
    )
    return last.logs, last.settled


def _eliminate(matrix: Float[Array, "unknown unknown lane"], target: Lanes) -> Lanes:
    """Solve positive definite systems, elementwise across lanes, which batched LAPACK is not."""
    # Gaussian elimination from the last unknown to the first, with the target as column 0.
    system = jnp.concatenate([target[:, None], matrix], axis=1)
    rows = []
    for _ in range(len(target)):
        rows.append(system[-1, :-1] / system[-1, -1])
        system = system[:-1, :-1] - system[:-1, -1:] * rows[-1]
    # Substitution builds up (1, -solution), to which each row is orthogonal.
    known = jnp.ones_like(target[:1])
    for row in reversed(rows):
        known = jnp.concatenate([known, -(row * known).sum(axis=0, keepdims=True)])
    return -known[1:]
