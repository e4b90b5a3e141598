"""exp(generator * t) for continuous-time Markov chains, by uniformisation.

With q the fastest rate, R = I + generator / q is a stochastic matrix and

    exp(generator * t) = sum over k of Poisson(k; q t) R**k.

Nothing is subtracted, so entries are non-negative and small ones keep their relative precision,
whether rates are equal or far apart. The powers of R are shared by all times. Long times are
split into a remainder and whole strides, which are applied by repeated squaring.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.numerics.special import Values, log_sum_exp, safe_log

Matrix = Float[Array, "state state"]

# The expected jumps in a stride. The series covers two strides.
_STRIDE = 5.0
_TERMS = 48
_BLOCK = 8
_MOST_STRIDES = 2.0 ** (_BLOCK**2 - 1)


@jax.jit
def transition_matrix(generator: Matrix, t: ArrayLike) -> Float[Array, "... state state"]:
    """P(in state j at time t | in state i at time 0), for times t >= 0 of any shape.

    Rows of `generator` sum to 0, or to less where people leave. Pass all the times that share a
    generator in one call, and use `vmap` for several generators. Negative times count as 0.
    """
    generator = generator.astype(jnp.result_type(generator, t, float))
    closed = with_exit_state(generator, -generator.sum(axis=1))
    starts = jnp.eye(len(generator), len(closed), dtype=closed.dtype)
    t = jnp.asarray(t, closed.dtype)
    return _propagate(closed, starts, t, lambda shares: shares, _product)[..., :-1]


def log_state_probabilities(
    generator: Matrix, initial: Float[Array, " state"], t: Values
) -> Float[Array, "... state"]:
    """log(initial @ exp(generator * t)) for rows that sum to 0, right where that underflows."""
    return _propagate(generator, initial[None], t, safe_log, _log_product)[..., 0, :]


def with_exit_state(generator: Matrix, exits: Float[Array, " state"]) -> Matrix:
    """The generator with one more state, absorbing, which is entered at the rates `exits`."""
    return jnp.pad(jnp.concatenate([generator, exits[:, None]], axis=1), ((0, 1), (0, 0)))


def _propagate(
    generator: Matrix,
    starts: Float[Array, "start state"],
    t: Values,
    represent: Callable[[Values], Values],
    product: Callable[[Values, Matrix], Values],
) -> Float[Array, "... start state"]:
    fastest = jax.lax.stop_gradient(jnp.max(-jnp.diagonal(generator)))
    fastest = jnp.where(fastest > 0, fastest, 1)
    longest = _MOST_STRIDES * _STRIDE / fastest
    strides = jnp.where(t < 0, 0, jnp.where(t > longest, longest, t)) * (fastest / _STRIDE)
    # A remainder of at least one stride keeps its probabilities, and their logs, away from 0.
    whole = jnp.maximum(jnp.floor(jax.lax.stop_gradient(strides)) - 1, 0)
    remainder = strides - whole
    remainder += (whole > 0) & (remainder < 1)

    powers = _powers(jnp.eye(len(generator), dtype=generator.dtype) + generator / fastest)
    shares = jnp.tensordot(_poisson(remainder, len(powers)), starts @ powers, axes=1)
    stride = jnp.tensordot(_poisson(jnp.ones((), t.dtype), len(powers)), powers, axes=1)

    def apply_digit(state: tuple[Values, Matrix, Values]) -> tuple[Values, Matrix, Values]:
        shares, leap, left = state
        half = jnp.floor(left / 2)
        # The leap rides along as extra rows, so that only one product is compiled.
        both = product(jnp.concatenate([shares.reshape(-1, len(leap)), leap]), leap)
        moved = both[: -len(leap)].reshape(shares.shape)
        odd = (left > 2 * half)[..., None, None]
        return jnp.where(odd, moved, shares), both[-len(leap) :], half

    digits = jnp.max(jnp.frexp(whole)[1], initial=0)
    return _repeat(apply_digit, (represent(shares), represent(stride), whole), digits)[0]


def _powers(jump: Matrix) -> Float[Array, "power state state"]:
    # Reaching the farthest state takes up to one jump for each state.
    count = _BLOCK * math.ceil((_TERMS + len(jump)) / _BLOCK)
    identity = jnp.zeros_like(jump) + jnp.eye(len(jump), dtype=jump.dtype)
    return jax.lax.scan(lambda power, _: (_times(power, jump), power), identity, length=count)[1]


def _poisson(strides: Values, count: int) -> Float[Array, "... count"]:
    """Poisson probabilities as polynomials, which stay differentiable at 0."""
    x = strides / 2
    low = jnp.stack([x**power for power in range(_BLOCK)], axis=-1)
    high = jnp.stack([x**power for power in range(0, count, _BLOCK)], axis=-1)
    high *= jnp.exp(-_STRIDE * strides)[..., None]
    monomials = (high[..., :, None] * low[..., None, :]).reshape(*x.shape, count)
    return monomials * np.cumprod([1, *(2 * _STRIDE / np.arange(1, count))]).astype(x.dtype)


def _times(rows: Values, matrix: Matrix) -> Values:
    return jnp.matmul(rows, matrix, precision="highest")


def _product(rows: Values, matrix: Matrix) -> Values:
    # Restoring the row sums stops rounding errors from doubling with every squaring.
    moved = _times(rows, matrix)
    return moved / moved.sum(axis=-1, keepdims=True)


def _log_product(rows: Values, matrix: Matrix) -> Values:
    moved = log_sum_exp(rows[..., None] + matrix, axis=-2)
    return moved - jnp.log(jnp.exp(moved).sum(axis=-1, keepdims=True))


def _repeat(step: Callable[[Any], Any], state: Any, times: Array) -> Any:
    """Apply `step` at least `times` times, differentiably, and paying only for those.

    Under `vmap` the whole batch takes the largest count, so that the conditions stay real
    branches. Two levels keep what reverse mode stores to 16 states in place of 64.
    """
    times = eqxi.unvmap_max(times)

    def level(inner: Callable[[Any, Array], Any], spacing: int) -> Callable[[Any, Array], Any]:
        @jax.checkpoint
        def run(state: Any, done: Array) -> Any:
            def attempt(state: Any, index: Array) -> tuple[Any, None]:
                return jax.lax.cond(index < times, inner, lambda same, _: same, state, index), None

            return jax.lax.scan(attempt, state, done + spacing * jnp.arange(_BLOCK))[0]

        return run

    run = level(level(lambda state, _: step(state), 1), _BLOCK)
    return jax.lax.cond(times > 0, run, lambda same, _: same, state, jnp.zeros((), int))
