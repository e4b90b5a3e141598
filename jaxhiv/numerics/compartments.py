"""Linear compartments whose rates vary in time, by Radau collocation over periods of length 1.

Within a period the content is a polynomial that obeys x' = inflow - rate x at the `NODES`. The
scheme has order 9 at the ends of periods, is stable at any rate and conserves people exactly.
Rates may jump between periods. All periods are solved at once, with no loop over time. This is the
Radau IIA method with five stages (Hairer and Wanner 1996).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

AtNodes = Float[Array, "node *copy period"]

# An odd count keeps the decay over a period positive at every rate.
_NODE_COUNT = 5
# The roots of the difference of two Legendre polynomials, moved to the interval from 0 to 1.
NODES = (np.sort(legendre.legroots([0] * (_NODE_COUNT - 1) + [-1, 1]).real) + 1) / 2
_POWERS = np.vander(NODES, increasing=True)
# From a polynomial's values at the nodes to its integrals from 0 to each: the Butcher matrix.
_INTEGRAL = (_POWERS * NODES[:, None] / np.arange(1, _NODE_COUNT + 1)) @ np.linalg.inv(_POWERS)
# At the nodes, x' = _DERIVATIVE @ x - _FROM_START * (x at the start of the period).
_DERIVATIVE = np.linalg.inv(_INTEGRAL)
_FROM_START = _DERIVATIVE.sum(axis=1)


def period_totals(flow: AtNodes) -> Float[Array, "*copy period"]:
    """The integral over each period."""
    return sum((_INTEGRAL[-1, node] * flow[node] for node in range(_NODE_COUNT)), jnp.zeros(()))


def chain(
    inflow: AtNodes,
    leaving: Float[Array, "stage node *copy period"],
    onward: Float[Array, " stage"],
    from_first: Float[Array, " stage"],
) -> Float[Array, "stage node *copy period"]:
    """The contents of stages in a row, which start empty and are fed through the first.

        x_0' = inflow - leaving_0 x_0
        x_k' = from_first_k x_0 + onward_(k-1) x_(k-1) - leaving_k x_k

    The last node of a period is its end.
    """

    def fill(carried: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, Array]:
        arriving, first_content = carried
        is_first, leaving, onward, from_first = stage
        content = contents(arriving + from_first * first_content, leaving)
        return (onward * content, jnp.where(is_first, content, first_content)), content

    start = jnp.broadcast_to(inflow, leaving.shape[1:])
    stages = (np.arange(len(leaving)) == 0, leaving, onward, from_first)
    return jax.lax.scan(fill, (start, jnp.zeros_like(start)), stages)[1]


def contents(inflow: AtNodes, rate: AtNodes) -> AtNodes:
    """The solution of x' = inflow - rate x from x = 0.

    Derivatives obey the same equation with another inflow, so they reuse its inverse.
    """
    expand = (...,) + (None,) * (rate.ndim - 1)
    derivative = _DERIVATIVE.astype(rate.dtype)[expand]
    from_start = _FROM_START.astype(rate.dtype)[expand]
    identity = np.eye(_NODE_COUNT, dtype=rate.dtype)[expand]
    inverse = _inverse(derivative + identity * jax.lax.stop_gradient(rate))
    # The share of those present at a period's start who remain at each node.
    remaining = _matrix_times(inverse, from_start)
    survival = _survival_between(remaining[-1])

    def residual(x: AtNodes) -> AtNodes:
        start = jnp.concatenate([jnp.zeros_like(x[-1, ..., :1]), x[-1, ..., :-1]], axis=-1)
        return _matrix_times(derivative, x) - from_start * start + rate * x

    def solve(flow: AtNodes) -> AtNodes:
        # Those who entered in this period, plus the survivors of all earlier periods' entrants.
        entrants = _matrix_times(inverse, flow)
        return entrants + remaining * jnp.einsum("...e,...ep->...p", entrants[-1], survival)

    return jax.lax.custom_linear_solve(
        residual,
        inflow,
        lambda _, flow: solve(flow),
        lambda _, flow: jax.linear_transpose(solve, flow)(flow)[0],
    )


def _matrix_times(
    matrix: Float[Array | np.ndarray, "node node ..."], x: Array | np.ndarray
) -> AtNodes:
    # Written out, the sum fuses and vectorises along the periods.
    return jnp.asarray(sum(matrix[:, node] * x[node] for node in range(_NODE_COUNT)))


def _inverse(matrix: Float[Array, "node node ..."]) -> Float[Array, "node node ..."]:
    """Gauss-Jordan elimination. The scheme's algebraic stability makes pivoting needless."""
    rows = np.arange(_NODE_COUNT).reshape(-1, *[1] * (matrix.ndim - 1))

    def eliminate(node: Array, matrix: Array) -> Array:
        in_row, in_column = rows == node, rows[:, 0] == node
        pivot_row = jnp.where(in_column, 1, matrix[node]) / matrix[node, node]
        others = jnp.where(in_column, 0, matrix) - matrix[:, node][:, None] * pivot_row
        return jnp.where(in_row, pivot_row, others)

    return jax.lax.fori_loop(0, _NODE_COUNT, eliminate, matrix)


def _survival_between(decay: Float[Array, "... period"]) -> Float[Array, "... earlier period"]:
    """The share of those present at the end of one period who remain at the start of another."""
    is_earlier = np.triu(np.ones((decay.shape[-1],) * 2, decay.dtype), 1)
    logs = jnp.log(jnp.maximum(decay, 1e-30))
    to_start = logs @ is_earlier
    between = to_start[..., None, :] - (to_start + logs)[..., :, None]
    return jnp.exp(jnp.minimum(between, 0)) * is_earlier
