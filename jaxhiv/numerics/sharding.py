"""Mapping a function over many items: in chunks that stay in cache, on every device."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxhiv.numerics.chunks import padded
from jaxhiv.programs import jit


@functools.partial(jit, batched=True)
def map_sharded(
    function: Callable[[Any, Any], PyTree[Array]], shared: Any, items: PyTree[Array], *, chunk: int
) -> PyTree[Array]:
    """`function(shared, item)` for each item along the leading axis, `chunk` at a time per device.

    Pass a module-level function, and everything else in `shared`, so that calls reuse the
    compiled code.
    """
    devices = jax.local_devices()
    count = jax.tree.leaves(items)[0].shape[0]
    chunk = min(chunk, -(-count // len(devices)))
    total = count + -count % (chunk * len(devices))
    arrays, static = eqx.partition(shared, eqx.is_array)

    def in_chunks(leaf: Array) -> Array:
        return padded(leaf, total).reshape(total // chunk, chunk, *leaf.shape[1:])

    def on_one_device(arrays: Any, chunks: PyTree[Array]) -> PyTree[Array]:
        whole = eqx.combine(arrays, static)
        if chunk == 1:
            # Unbatched loops and branches are quicker to compile and to run.
            return jax.lax.map(
                lambda one: jax.tree.map(
                    lambda leaf: jnp.asarray(leaf)[None],
                    function(whole, jax.tree.map(lambda x: x[0], one)),
                ),
                chunks,
            )
        return jax.lax.map(jax.vmap(lambda item: function(whole, item)), chunks)

    split = PartitionSpec("device")
    results = jax.shard_map(
        on_one_device,
        mesh=Mesh(devices, ("device",)),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(arrays, jax.tree.map(in_chunks, items))
    return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:])[:count], results)


def map_in_batches(
    function: Callable[[Any, Any], PyTree[Array]],
    shared: Any,
    items: np.ndarray,
    *,
    batch: int,
    chunk: int,
    advance: Callable[[int], None] = lambda done: None,
) -> PyTree[np.ndarray]:
    """`map_sharded` in calls of one size, so that one program serves any number of items."""
    whole = None
    for first in range(0, len(items), batch):
        done = min(batch, len(items) - first)
        filled = items[np.minimum(first + np.arange(batch), len(items) - 1)]
        part = jax.device_get(map_sharded(function, shared, filled, chunk=chunk))
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((len(items), *x.shape[1:]), x.dtype), part)
        for into, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            into[first : first + done] = leaf[:done]
        advance(done)
    return whole
