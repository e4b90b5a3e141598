"""The batches of one job. Each is shared among the cores, or the GPUs if timing favours them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxhiv.numerics.compiler.chunks import padded
from jaxhiv.programs import jit, placement

Function = Callable[[Any, Any], PyTree[Array]]


class Call(NamedTuple):
    """Results that a device may still be working out."""

    results: PyTree[Array]
    on_gpu: bool


class Batches:
    """The calls of one job, each on the CPU or the GPU, with so many items under one `vmap`.

    With `copy`, all of `shared` is copied to every device once, which pays over many calls.
    """

    def __init__(
        self, function: Function, shared: Any, cpu_lanes: int, gpu_lanes: int, copy: bool = False
    ) -> None:
        self._function = function
        self._pace = placement.Pace()
        # Both are looked up by whether a call runs on the GPUs.
        self._lanes = {False: cpu_lanes, True: gpu_lanes}
        self._shared = functools.cache(lambda gpu: _moved(shared, gpu, copy))
        self._fits_gpu = False

    @property
    def on_gpu(self) -> bool:
        """Where the next batch will run."""
        return self._pace.on_gpu

    def gpu_batch(self) -> int:
        """The items that fill every GPU."""
        return self._lanes[True] * len(placement.gpus())

    def start(self, items: PyTree[Array]) -> Call:
        gpu = self.on_gpu
        with self._pace.waiting(), placement.running_on(gpu):
            items = _moved(items, gpu)
            if gpu and not self._fits_gpu:
                return Call(self._within_memory(items), gpu)
            return Call(self._call(items, gpu), gpu)

    def finish(self, call: Call, done: int, left: int) -> PyTree[np.ndarray]:
        """The results of a call for `done` items, when `left` items have yet to start."""
        with self._pace.waiting():
            results = jax.device_get(call.results)
        if call.on_gpu == self.on_gpu:
            self._pace.record(done, left)
        return results

    def _call(self, items: PyTree[Array], gpu: bool) -> PyTree[Array]:
        return mapped(self._function, self._shared(gpu), items, self._lanes[gpu], gpu)

    def _within_memory(self, items: PyTree[Array]) -> PyTree[Array]:
        """The first call on a GPU, with ever fewer items at a time until they fit."""
        while True:
            try:
                results = jax.block_until_ready(self._call(items, gpu=True))
            except jax.errors.JaxRuntimeError as error:
                lanes = min(self._lanes[True], item_count(items))
                if "RESOURCE_EXHAUSTED" not in str(error) or lanes == 1:
                    raise
                self._lanes[True] = math.ceil(lanes / 4)
            else:
                self._fits_gpu = True
                return results


def item_count(items: PyTree[Array]) -> int:
    return jax.tree.leaves(items)[0].shape[0]


def _moved(tree: Any, gpu: bool, copy: bool = False) -> Any:
    """The tree, with arrays on the other kind of device copied over; with `copy`, all arrays."""
    devices = placement.gpus() if gpu else placement.cpus()

    def moved(leaf: Any) -> Any:
        if (copy and eqx.is_array(leaf)) or placement.is_elsewhere(leaf, devices):
            everywhere = jax.NamedSharding(Mesh(devices, ("device",)), PartitionSpec())
            return jax.device_put(leaf, everywhere)
        return leaf

    return jax.tree.map(moved, tree)


@functools.partial(jit, batched=True)
def mapped(
    function: Function, shared: Any, items: PyTree[Array], chunk: int, gpu: bool
) -> PyTree[Array]:
    """`function(shared, item)` for each item, `chunk` at a time on every GPU or every core."""
    devices = placement.gpus() if gpu else placement.cpus()
    count = item_count(items)
    chunk = min(chunk, math.ceil(count / len(devices)))
    # The items are padded, so that every device gets the same number of whole chunks.
    per_round = chunk * len(devices)
    total = per_round * math.ceil(count / per_round)
    arrays, static = eqx.partition(shared, eqx.is_array)

    def in_chunks(leaf: Array) -> Array:
        return padded(leaf, total).reshape(total // chunk, chunk, *leaf.shape[1:])

    def on_one_device(arrays: Any, chunks: PyTree[Array]) -> PyTree[Array]:
        combined = eqx.combine(arrays, static)

        def chunk_of_one(items: PyTree[Array]) -> PyTree[Array]:
            result = function(combined, jax.tree.map(lambda leaf: leaf[0], items))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

        if chunk == 1:
            # Unbatched loops and branches are quicker to compile and to run.
            return jax.lax.map(chunk_of_one, chunks)
        return jax.lax.map(jax.vmap(lambda item: function(combined, item)), chunks)

    split = PartitionSpec("device")
    results = jax.shard_map(
        on_one_device,
        mesh=Mesh(devices, ("device",)),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(arrays, jax.tree.map(in_chunks, items))
    return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:])[:count], results)
