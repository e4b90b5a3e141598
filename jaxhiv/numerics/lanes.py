"""Making `vmap` of a long loop fast: draws go on the last axis, some dozens at a time.

`vmap` puts draws first and runs them all at once, which defeats both SIMD and the cache. A loop
written for a trailing axis of "lanes" gets the better layout under any `vmap`, unchanged.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, Int, PyTree

Loop = Callable[[Any], PyTree[Array]]

# The longest axis that is summed term by term in one go.
SHORT_AXIS = 16
# LLVM unrolls a loop of 32 lanes or fewer into scalar code, so more pay even beyond the cache.
_MOST_LANES = 64
_MOST_NUMBERS = 2**22


def leading_sum(*factors: Float[Array, "term ... #lane"]) -> Float[Array, "... lane"]:
    """The factors' product, summed over the leading axis.

    Across lanes, plain additions fuse and vectorise; a reduction won't.
    """
    count = len(factors[0])
    if lane_count(factors) == 1 or (count > SHORT_AXIS and not _on_cpu()):
        return functools.reduce(operator.mul, factors).sum(axis=0)

    def total(parts: Sequence[Array]) -> Array:
        by_term = zip(*parts, strict=True)
        return functools.reduce(operator.add, (functools.reduce(operator.mul, t) for t in by_term))

    if count <= SHORT_AXIS:
        return total(factors)
    size = SHORT_AXIS // 2
    runs, extra = divmod(count - 1, size)

    def add(run: Int[Array, ""], so_far: Array) -> Array:
        return so_far + total([window(factor, run * size, size) for factor in factors])

    return jax.lax.fori_loop(0, runs, add, total([factor[-extra - 1 :] for factor in factors]))


def window(array: Array, first: Int[Array, ""], count: int, axis: int = 0) -> Array:
    """`count` rows from `first`, which is never negative."""
    return jax.lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)


def stored(value: Float[Array, "... lane"]) -> Float[Array, "... lane"]:
    """The value, worked out once. Across lanes XLA would repeat its formula in every use."""
    if value.shape[-1] == 1 or not _on_cpu():
        return value
    # The CPU compiler drops an `optimization_barrier` before it fuses, but not a call.
    return set_xla_metadata(_unchanged(value), inlineable="false")


@jax.jit
def _unchanged(value: Array) -> Array:
    return value


def lane_count(inputs: PyTree[Array]) -> int:
    """The number of lanes. An input that all lanes share has a last axis of 1."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(inputs))


def run_in_lanes(loop: Loop, inputs: PyTree[Array], *, numbers: int, fuse: bool) -> PyTree[Array]:
    """`loop(inputs)` for one draw, where `loop` expects and returns a trailing axis of lanes.

    `numbers` is about how many one lane keeps. `fuse` promises that across lanes the loop has
    only elementwise operations and slices, so that it can compile to one CPU kernel.
    Derivatives always take the one-lane form.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def across_lanes(leaves: list[Array]) -> PyTree[Array]:
        return loop(jax.tree.unflatten(structure, leaves))

    def one_draw(leaves: list[Array]) -> PyTree[Array]:
        results = across_lanes([leaf[..., None] for leaf in leaves])
        return jax.tree.map(lambda result: result[..., 0], results)

    def batch_rule(size: int, batched: Any, leaves: list[Array]) -> tuple[Any, Any]:
        results = _many_draws(across_lanes, leaves, batched[0], size, numbers, fuse)
        return results, jax.tree.map(lambda _: True, results)

    batchable = custom_vmap(one_draw)
    batchable.def_vmap(batch_rule)
    differentiable = eqx.filter_custom_jvp(lambda leaves: batchable(leaves))
    differentiable.def_jvp(lambda primals, tangents: eqx.filter_jvp(one_draw, primals, tangents))
    return differentiable(leaves)


def _many_draws(
    loop: Loop, leaves: list[Array], batched: list[bool], size: int, numbers: int, fuse: bool
) -> PyTree[Array]:
    """The loop over `size` draws, which lie on the leading axis of the `batched` inputs."""
    lanes = max(2, _cpu_lanes(size, numbers) if _on_cpu() else size)
    kernel = _as_one_kernel(loop) if fuse and _on_cpu() else loop

    def in_chunks(leaf: Array) -> Array:
        padded = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], -size % lanes, axis=0)])
        return jnp.moveaxis(padded.reshape(-1, lanes, *leaf.shape[1:]), 1, -1)

    def from_chunks(result: Array) -> Array:
        return jnp.moveaxis(result, -1, 1).reshape(-1, *result.shape[1:-1])[:size]

    pairs = list(zip(leaves, batched, strict=True))
    shared = [None if varies else leaf[..., None] for leaf, varies in pairs]
    chunks = [in_chunks(leaf) if varies else None for leaf, varies in pairs]
    results = jax.lax.map(lambda chunk: kernel(eqx.combine(chunk, shared)), chunks)
    return jax.tree.map(from_chunks, results)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _cpu_lanes(size: int, numbers: int) -> int:
    """The draws in each chunk: whole vectors, within bounded memory and with little padding."""
    chunks = math.ceil(size / max(4, min(_MOST_LANES, _MOST_NUMBERS // numbers)))
    return size if chunks <= 1 else 4 * math.ceil(size / chunks / 4)


def _as_one_kernel(loop: Loop) -> Loop:
    # XLA marks its own tiny loops so, to compile them whole instead of dispatching every
    # operation of every step. A version that ignores the mark gives the same numbers.
    return lambda inputs: set_xla_metadata(
        jax.jit(loop)(inputs), xla_cpu_small_call="true", inlineable="false"
    )
