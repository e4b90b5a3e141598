"""Mapping a function over many items: in chunks that stay in cache, on every device."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxhiv.numerics.compiler.batches import Batches, Function, item_count, mapped
from jaxhiv.programs import placement

# A GPU takes this many times the items that fit a CPU's cache, up to the most that it gains from.
_GPU_WIDENING = 1024
GPU_LANES = 65536
# One call of many items is split into this many, so that the first can be timed.
_TIMED_BATCHES = 8


def map_sharded(
    function: Function, shared: Any, items: PyTree[Array], *, chunk: int
) -> PyTree[Array]:
    """`function(shared, item)` for each item along the leading axis, `chunk` at a time per core.

    Pass a module-level function, and everything else in `shared`, so that calls reuse the
    compiled code.
    """
    count = item_count(items)
    is_wide = count >= 2 * placement.FEWEST_ITEMS
    if not is_wide and placement.on_cpu() and not placement.starts_on_gpu():
        # A sampler calls this every millisecond, so nothing more is inspected.
        return mapped(function, shared, items, chunk, False)
    if placement.is_traced((shared, items)):
        gpu = not placement.on_cpu()
        return mapped(function, shared, items, _gpu_lanes(chunk) if gpu else chunk, gpu)
    if is_wide and placement.may_move():
        return map_in_batches(
            function, shared, items, batch=math.ceil(count / _TIMED_BATCHES), chunk=chunk
        )
    return Batches(function, shared, chunk, _gpu_lanes(chunk)).start(items).results


def map_in_batches(
    function: Function,
    shared: Any,
    items: PyTree[np.ndarray],
    *,
    batch: int,
    chunk: int,
    advance: Callable[[int], None] = lambda done: None,
) -> PyTree[np.ndarray]:
    """`map_sharded` in calls of one size, so that one program serves any number of items."""
    batches = Batches(function, shared, chunk, _gpu_lanes(chunk))
    count = item_count(items)
    results = None
    first = 0
    gpu_batch = 0
    while first < count:
        left = count - first
        if batches.on_gpu and not gpu_batch:
            # On moving to the GPUs, what is left is divided into calls of equal size.
            calls = math.ceil(left / batches.gpu_batch())
            gpu_batch = max(batch, math.ceil(left / calls))
        size = gpu_batch if batches.on_gpu else batch
        done = min(size, left)
        # The last item fills up a short call.
        rows = np.minimum(first + np.arange(size), count - 1)
        call = batches.start(jax.tree.map(operator.itemgetter(rows), items))
        part = batches.finish(call, done, left=left - done)
        if results is None:
            results = jax.tree.map(
                lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), part
            )
        for destination, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            destination[first : first + done] = leaf[:done]
        first += done
        advance(done)
    return results


def _gpu_lanes(chunk: int) -> int:
    return min(chunk * _GPU_WIDENING, GPU_LANES)
