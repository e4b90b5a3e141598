"""Many small least-squares problems in positive unknowns with a normal prior on their logs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Lanes = Float[Array, "unknown lane"]

# In units of log probability: far below the spread between one replicate and the next.
_TOLERANCE = 0.01
_MOST_STEPS = 200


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
        straight = jnp.maximum(step, -0.7)
        trial = search.logs + jnp.log1p(straight) + (step - straight)
        value, promised = objective(trial), -0.5 * jnp.ones(len(x)) @ (step * gradient)
        better = (value < search.value) & ~search.settled
        good = search.value - value > 0.25 * promised
        return _Search(
            jnp.where(better, trial, search.logs),
            jnp.where(better, value, search.value),
            jnp.maximum(search.damping * jnp.where(good, 0.4, 4.0), 0.01),
            search.settled | (promised * (1 + search.damping) < _TOLERANCE),
            search.steps + 1,
        )

    logs = jnp.zeros((design.shape[1], targets.shape[1]))
    first = _Search(logs, objective(logs), jnp.ones_like(logs[0]), logs[0] > 0, jnp.asarray(0))
    last = jax.lax.while_loop(
        lambda search: ~search.settled.all() & (search.steps < _MOST_STEPS), iterate, first
    )
    return last.logs, last.settled


def _eliminate(matrix: Float[Array, "unknown unknown lane"], target: Lanes) -> Lanes:
    """Solve positive definite systems, elementwise across lanes, which batched LAPACK is not."""
    system, rows = jnp.concatenate([target[:, None], matrix], axis=1), []
    for _ in range(len(target)):
        rows.append(system[-1, :-1] / system[-1, -1])
        system = system[:-1, :-1] - system[:-1, -1:] * rows[-1]
    known = jnp.ones_like(target[:1])
    for row in reversed(rows):
        known = jnp.concatenate([known, -(row * known).sum(axis=0, keepdims=True)])
    return -known[1:]
