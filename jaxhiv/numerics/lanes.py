"""Making `vmap` of a long loop fast: draws go on the last axis, a few at a time.

`vmap` puts draws first and runs them all at once, which defeats both SIMD and the cache. A loop
written for a trailing axis of "lanes" gets the better layout under any `vmap`, unchanged.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, PyTree

Loop = Callable[[Any], PyTree[Array]]

# The longest axis that is summed term by term.
SHORT_AXIS = 16
# Lanes times rows: the size at which a step's arrays stay in the first-level cache.
_NUMBERS_PER_STEP = 256


def short_sum(terms: Float[Array, "term ... lane"]) -> Float[Array, "... lane"]:
    """Sum the leading axis. Across lanes, plain additions fuse and vectorise; a reduction won't."""
    if terms.shape[-1] == 1 or len(terms) > SHORT_AXIS:
        return terms.sum(axis=0)
    return functools.reduce(operator.add, (terms[index] for index in range(len(terms))))


def lane_count(inputs: PyTree[Array]) -> int:
    """The number of lanes. An input that all lanes share has a last axis of 1."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(inputs))


def run_in_lanes(loop: Loop, inputs: PyTree[Array], *, rows: int, fuse: bool) -> PyTree[Array]:
    """`loop(inputs)` for one draw, where `loop` expects and returns a trailing axis of lanes.

    `rows` is the size of a step's arrays in one lane. `fuse` promises that across lanes the loop
    has only elementwise operations and slices, so that it can compile to one CPU kernel.
    Derivatives always take the one-lane form.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def across_lanes(leaves: list[Array]) -> PyTree[Array]:
        return loop(jax.tree.unflatten(structure, leaves))

    def one_draw(leaves: list[Array]) -> PyTree[Array]:
        results = across_lanes([leaf[..., None] for leaf in leaves])
        return jax.tree.map(lambda result: result[..., 0], results)

    def batch_rule(size: int, batched: Any, leaves: list[Array]) -> tuple[Any, Any]:
        results = _many_draws(across_lanes, leaves, batched[0], size, rows, fuse)
        return results, jax.tree.map(lambda _: True, results)

    batchable = custom_vmap(one_draw)
    batchable.def_vmap(batch_rule)
    differentiable = eqx.filter_custom_jvp(lambda leaves: batchable(leaves))
    differentiable.def_jvp(lambda primals, tangents: eqx.filter_jvp(one_draw, primals, tangents))
    return differentiable(leaves)


def _many_draws(
    loop: Loop, leaves: list[Array], batched: list[bool], size: int, rows: int, fuse: bool
) -> PyTree[Array]:
    """The loop over `size` draws, which lie on the leading axis of the `batched` inputs."""
    on_cpu = jax.default_backend() == "cpu"
    lanes = max(2, min(size, max(4, _NUMBERS_PER_STEP // rows // 4 * 4)) if on_cpu else size)
    kernel = _as_one_kernel(loop) if fuse and on_cpu else loop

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


def _as_one_kernel(loop: Loop) -> Loop:
    # XLA marks its own tiny loops so, to compile them whole instead of dispatching every
    # operation of every step. A version that ignores the mark gives the same numbers.
    return lambda inputs: set_xla_metadata(
        jax.jit(loop)(inputs), xla_cpu_small_call="true", inlineable="false"
    )
