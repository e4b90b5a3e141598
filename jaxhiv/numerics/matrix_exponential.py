"""exp(generator * t) for continuous-time Markov chains, by uniformisation (Jensen 1953).

With q the fastest rate, R = I + generator / q is a stochastic matrix and

    exp(generator * t) = sum over k of Poisson(k; q t) R**k.

Nothing is subtracted, so entries are non-negative and small ones keep their relative precision,
whether rates are equal or far apart. The powers of R are shared by all times. Long times are
split into a remainder and whole strides, which are applied by repeated squaring.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.numerics.special import Values, log_sum_exp, safe_log

Matrix = Float[Array, "state state"]
Product = Callable[[Values, Matrix], Values]

# The expected jumps in a stride. The series covers two strides.
_STRIDE = 5.0
_TERMS = 48
# Powers, and the binary digits of a count of strides, are handled in blocks of this many.
_BLOCK = 8
_MOST_STRIDES = 2.0 ** (_BLOCK**2 - 1)


class _Progress(NamedTuple):
    """The probabilities so far, the matrix of one leap, and the leaps left for each time."""

    shares: Float[Array, "... start state"]
    leap: Matrix
    left: Values


@jax.jit
def transition_matrix(generator: Matrix, t: ArrayLike) -> Float[Array, "... state state"]:
    """P(in state j at time t | in state i at time 0), for times t >= 0 of any shape.

    Rows of `generator` sum to 0, or to less where people leave. Pass all the times that share a
    generator in one call, and use `vmap` for several generators. Negative times count as 0.
    """
    generator = generator.astype(jnp.result_type(generator, t, float))
    closed = with_exit_state(generator, -generator.sum(axis=1))
    progress = _begin(closed, lambda matrices: matrices[..., :-1, :], jnp.asarray(t, closed.dtype))
    return _finish(progress, _product)[..., :-1]


def log_state_probabilities(
    generator: Matrix, initial: Float[Array, " state"], t: Values
) -> Float[Array, "... state"]:
    """log(initial @ exp(generator * t)) for rows that sum to 0, right where that underflows."""
    # Logs are slow, so the strides that cannot underflow are taken without them.
    safe_digits = 6 if t.dtype == jnp.float64 else 2
    start = _begin(
        generator, lambda matrices: (initial[:, None] * matrices).sum(-2, keepdims=True), t
    )
    shares, leap, left = jax.lax.fori_loop(
        0, safe_digits, lambda _, progress: _apply_digit(progress, _product), start
    )
    return _finish(_Progress(safe_log(shares), safe_log(leap), left), _log_product)[..., 0, :]


def with_exit_state(generator: Matrix, exits: Float[Array, " state"]) -> Matrix:
    """The generator with one more state, absorbing, which is entered at the rates `exits`."""
    return jnp.pad(jnp.concatenate([generator, exits[:, None]], axis=1), ((0, 1), (0, 0)))


def _begin(generator: Matrix, from_starts: Callable[[Values], Values], t: Values) -> _Progress:
    """Sum the series for the remainders. `from_starts` takes the wanted rows from matrices."""
    fastest = jax.lax.stop_gradient(jnp.max(-jnp.diagonal(generator)))
    fastest = jnp.where(fastest > 0, fastest, 1)
    longest = _MOST_STRIDES * _STRIDE / fastest
    strides = jnp.where(t < 0, 0, jnp.where(t > longest, longest, t)) * (fastest / _STRIDE)
    # A remainder of at least one stride keeps its probabilities, and their logs, away from 0.
    whole_strides = jnp.maximum(jnp.floor(jax.lax.stop_gradient(strides)) - 1, 0)
    remainder = strides - whole_strides
    # In a very long time, rounding may have lost that stride.
    remainder += (whole_strides > 0) & (remainder < 1)

    jump = jnp.eye(len(generator), dtype=generator.dtype) + generator / fastest
    # Reaching the farthest state takes up to one jump for each state.
    count = _BLOCK * math.ceil((_TERMS + len(jump)) / _BLOCK)
    weights = _poisson(remainder.ravel(), count)
    one_stride = _poisson(jnp.ones(1, t.dtype), count)
    if t.size == 1:
        matrices = _polynomials(jnp.concatenate([weights, one_stride]), jump)
        shares, stride = from_starts(matrices[:-1]), matrices[-1]
    else:
        powers = _powers(jump, count)[1]
        shares = jnp.tensordot(weights, from_starts(powers), 1, precision="highest")
        stride = jnp.tensordot(one_stride[0], powers, 1, precision="highest")
    return _Progress(shares.reshape(*t.shape, *shares.shape[1:]), stride, whole_strides)


def _apply_digit(progress: _Progress, product: Product) -> _Progress:
    """Take one leap where an odd number is left, and double the leap."""
    shares, leap, left = progress
    half = jnp.floor(left / 2)
    odd = (left > 2 * half)[..., None, None]
    return _Progress(jnp.where(odd, product(shares, leap), shares), product(leap, leap), half)


def _finish(progress: _Progress, product: Product) -> Float[Array, "... start state"]:
    """Take all the leaps that are left, one binary digit of their number at a time."""
    digits = jnp.max(jnp.frexp(progress.left)[1], initial=0)
    return _repeat(lambda state: _apply_digit(state, product), progress, digits).shares


def _powers(jump: Matrix, count: int) -> tuple[Matrix, Float[Array, "count state state"]]:
    """jump**count, and all the lower powers."""
    identity = jnp.zeros_like(jump) + jnp.eye(len(jump), dtype=jump.dtype)
    return jax.lax.scan(lambda power, _: (_times(power, jump), power), identity, length=count)


def _polynomials(
    weights: Float[Array, "sum count"], jump: Matrix
) -> Float[Array, "sum state state"]:
    """The sum of weights[k] jump**k, by Horner's rule in blocks (Paterson and Stockmeyer 1973).

    It takes a quarter of the products, where no other times share them.
    """
    block_power, powers = _powers(jump, _BLOCK)
    by_block = weights.reshape(len(weights), -1, _BLOCK)
    blocks = jnp.einsum("sbk,kij->bsij", by_block, powers, precision="highest")

    def add(total: Values, block: Values) -> tuple[Values, None]:
        return _times(total, block_power) + block, None

    return jax.lax.scan(add, blocks[-1], blocks[:-1], reverse=True)[0]


def _poisson(strides: Values, count: int) -> Float[Array, "... count"]:
    """Poisson(k; _STRIDE * strides) for k below `count`, in a form that is differentiable at 0."""
    # A remainder is below two strides, so these powers cannot overflow.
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
