"""Code that XLA's CPU compiler vectorises along a trailing axis of lanes.

Two of that compiler's traits slow a time step. It does not vectorise a sum over a leading axis, and
it repeats a value's whole formula in every result that uses it. `leading_sum` and `stored` avoid
them by hand, and `rewriting.py` applies both to a function of ordinary `jax.numpy`.
"""

import functools
import operator
from collections.abc import Sequence

import jax
from jaxtyping import Array, Float, Int

from jaxhiv.programs.internals import KERNELS, set_xla_metadata
from jaxhiv.programs.placement import on_cpu as on_cpu

# The longest axis that is summed term by term in one go.
SHORT_AXIS = 16
# The terms in one of the partial sums of `added`.
_RUN = 4


def leading_sum(*factors: Float[Array, "term ... #lane"]) -> Float[Array, "... lane"]:
    """The factors' product, summed over the leading axis by additions, which fuse and vectorise."""
    return sum_along(0, factors)


def sum_along(axis: int, factors: Sequence[Array]) -> Array:
    """`leading_sum` along any axis but the lanes. Moving it first would make XLA copy the array."""
    count = factors[0].shape[axis]
    if count > SHORT_AXIS and not on_cpu():
        return functools.reduce(operator.mul, factors).sum(axis=axis)

    def total(parts: Sequence[Array], places: range) -> Array:
        def term(place: int) -> Array:
            rows = (jax.lax.index_in_dim(part, place, axis, keepdims=False) for part in parts)
            return functools.reduce(operator.mul, rows)

        return added(list(map(term, places)))

    if count <= SHORT_AXIS:
        return total(factors, range(count))
    # A longer axis is summed by a loop over runs of terms, which starts from the leftover terms.
    size = SHORT_AXIS // 2
    runs = (count - 1) // size

    def add(run: Int[Array, ""], so_far: Array) -> Array:
        windows = [window(factor, run * size, size, axis) for factor in factors]
        return so_far + total(windows, range(size))

    return jax.lax.fori_loop(0, runs, add, total(factors, range(runs * size, count)))


def added(terms: Sequence[Array]) -> Array:
    """The sum, in a few independent runs, since each addition waits for the one before it."""
    runs = [terms[first : first + _RUN] for first in range(0, len(terms), _RUN)]
    return functools.reduce(operator.add, (functools.reduce(operator.add, run) for run in runs))


def window(array: Array, first: Int[Array, ""], count: int, axis: int = 0) -> Array:
    """`count` rows from `first`, which is never negative."""
    return jax.lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)


def stored(value: Array) -> Array:
    """The value, kept in memory, so that XLA does not recompute it in each of its uses."""
    if not on_cpu():
        return value
    # The CPU compiler drops an `optimization_barrier` before it fuses, but not a call.
    return KERNELS.attempt(
        lambda: set_xla_metadata(_unchanged(value), inlineable="false"), lambda: value
    )


# `rewriting.py` knows this call by its name, and does not inline it.
@jax.jit
def _unchanged(value: Array) -> Array:
    return value
