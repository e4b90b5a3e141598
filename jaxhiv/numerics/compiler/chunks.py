"""Running a loop with a trailing axis of lanes for one draw or, under `vmap`, for chunks of many.

It is a JAX primitive, because `jax.custom_batching.custom_vmap` can neither merge nested batches
nor drop the results that a caller does not use. Its rules are registered at the end of the file:
`_run` evaluates it, `_types` gives its results' shapes, `_batch` is its `vmap`, and `_drop_unused`
removes dead results.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from jaxhiv.compiler_flags import cpu_lanes
from jaxhiv.numerics.compiler.footprint import bytes_held
from jaxhiv.numerics.compiler.fusion import on_cpu
from jaxhiv.numerics.compiler.kernels import operations_in, run_as_kernel
from jaxhiv.numerics.compiler.linear_map import Arrays
from jaxhiv.programs.internals import (
    KERNELS,
    LANES,
    Primitive,
    ShapedArray,
    batching,
    mlir,
    partial_eval,
)
from jaxhiv.programs.placement import gpu_bytes

Loop = Callable[[Any], PyTree[Array]]

_NAME = "jaxhiv_draws"
# The numbers that a chunk may keep and still stay in a CPU's cache.
_MOST_NUMBERS = 2**22
# A chunk of several has a multiple of this many lanes, which fill a vector register.
_VECTOR_WIDTH = 4
# Where a loop's memory cannot be read from its trace, it is taken as this many times its estimate.
_SAFETY_FACTOR = 64
# One kernel for all chunks spares their dispatch. But LLVM's time grows with the square of the
# loops inside one loop, and each array that is sliced by chunk adds several.
_MOST_SLICED_IN_KERNEL = 32
# A lane that keeps more numbers than this runs for so long that dispatch costs nothing.
_MOST_NUMBERS_IN_KERNEL = 2**15
# The share of a GPU's memory that one chunk's loops may hold.
_GPU_SHARE = 0.5


class _Result(NamedTuple):
    """One of a loop's results: its place among them, and its shape and type in one draw."""

    place: int
    shape: tuple[int, ...]
    dtype: Any


class _DrawJob(NamedTuple):
    """A loop over `size` draws on the leading axis of the `batched` inputs, or over one.

    One lane keeps about `numbers` numbers. `wanted` are the results that are used.
    """

    loop: Loop
    numbers: int
    wanted: tuple[_Result, ...]
    batched: tuple[bool, ...]
    size: int | None


def in_one_lane(loop: Loop, inputs: PyTree[Array]) -> PyTree[Array]:
    """`loop(inputs)` for one draw, with ordinary `vmap` and autodiff."""
    results = loop(jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], inputs))
    return jax.tree.map(lambda result: result[..., 0], results)


def run_draws(loop: Loop, inputs: PyTree[Array], like: Sequence[Any], numbers: int) -> Arrays:
    """`loop(inputs)` for one draw: arrays with the shapes and types of `like`. No derivative."""
    leaves, structure = jax.tree.flatten(inputs)
    wanted = tuple(_Result(place, result.shape, result.dtype) for place, result in enumerate(like))

    def on_leaves(leaves: Arrays) -> Arrays:
        return loop(jax.tree.unflatten(structure, leaves))

    job = _DrawJob(on_leaves, numbers, wanted, batched=(False,) * len(leaves), size=None)
    return _draws.bind(*leaves, job=job)


def has_lanes(jaxpr: Any) -> bool:
    """Whether a traced function runs a loop in lanes."""
    return KERNELS.attempt(lambda: _NAME in operations_in(jaxpr), lambda: False)


def _types(*leaves: Any, job: _DrawJob) -> list:
    leading = () if job.size is None else (job.size,)
    return [ShapedArray((*leading, *shape), dtype) for _, shape, dtype in job.wanted]


def _run(*leaves: Array, job: _DrawJob) -> Arrays:
    def kernel(leaves: Arrays) -> Arrays:
        results = job.loop(leaves)
        return [results[result.place] for result in job.wanted]

    if job.size is None:
        return in_one_lane(lambda leaves: _as_kernel(kernel, leaves), list(leaves))
    size = job.size
    lanes = _lanes(size, _most_lanes(kernel, leaves, job))

    def to_chunks(leaf: Array) -> Array:
        """From (draw, ...) to (chunk, ..., lane)."""
        return jnp.moveaxis(padded(leaf, lanes).reshape(-1, lanes, *leaf.shape[1:]), 1, -1)

    def from_chunks(result: Array) -> Array:
        """From (chunk, ..., lane) to (draw, ...), without the padding."""
        return jnp.moveaxis(result, -1, 1).reshape(-1, *result.shape[1:-1])[:size]

    def in_turn(one_chunk: Callable[[Arrays], Arrays], leaves: Arrays) -> Arrays:
        chunks, shared = eqx.partition(leaves, list(job.batched))
        return jax.lax.map(lambda chunk: one_chunk(eqx.combine(chunk, shared)), chunks)

    pairs = zip(leaves, job.batched, strict=True)
    in_lanes = [to_chunks(leaf) if varies else leaf[..., None] for leaf, varies in pairs]
    sliced = sum(job.batched) + len(job.wanted)
    if sliced <= _MOST_SLICED_IN_KERNEL and job.numbers <= _MOST_NUMBERS_IN_KERNEL:
        results = _as_kernel(lambda leaves: in_turn(kernel, leaves), in_lanes)
    else:
        results = in_turn(lambda chunk: _as_kernel(kernel, chunk), in_lanes)
    return list(map(from_chunks, results))


def _as_kernel(function: Callable[[Arrays], Arrays], leaves: Arrays) -> Arrays:
    if not on_cpu():
        return function(leaves)
    return KERNELS.attempt(lambda: run_as_kernel(function, leaves), lambda: function(leaves))


def _batch(
    axis: Any, leaves: Sequence[Array], dims: Sequence[int | None], *, job: _DrawJob
) -> tuple[Arrays, list[int | None]]:
    """The rule for `vmap`. A new batch and any inner one are merged into one axis of draws.

    `dims` says along which axis the new batch runs in each input, with None for one that it shares.
    """
    if all(dim is None for dim in dims):
        return _draws.bind(*leaves, job=job), [None] * len(job.wanted)
    sizes = (axis.size,) if job.size is None else (axis.size, job.size)

    def merged(leaf: Array, dim: int | None, in_inner_batch: bool) -> Array:
        if dim is None and not in_inner_batch:
            return leaf
        leaf = leaf[None] if dim is None else jnp.moveaxis(leaf, dim, 0)
        if job.size is None:
            return leaf
        leaf = leaf if in_inner_batch else leaf[:, None]
        return jnp.broadcast_to(leaf, (*sizes, *leaf.shape[2:])).reshape(-1, *leaf.shape[2:])

    batched = tuple(
        dim is not None or in_inner_batch
        for dim, in_inner_batch in zip(dims, job.batched, strict=True)
    )
    merged_job = job._replace(batched=batched, size=math.prod(sizes))
    results = _on_each_device(
        list(map(merged, leaves, dims, job.batched)), merged_job, axis.explicit_mesh_axis
    )
    return [result.reshape(*sizes, *result.shape[1:]) for result in results], [0] * len(results)


def _on_each_device(leaves: Arrays, job: _DrawJob, explicit: tuple[str, ...] | None) -> Arrays:
    """Sharded draws are shared out by hand: XLA cannot partition the inside of one kernel.

    `explicit` names the mesh axes over which the batch is sharded, where its type says so.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in leaves]
    sharded = [mesh for mesh in meshes if mesh.auto_axes or (explicit and mesh.size > 1)]
    if not sharded or job.size is None:
        return _draws.bind(*leaves, job=job)
    mesh = sharded[0]
    axes = explicit or mesh.auto_axes
    devices = math.prod(mesh.shape[axis] for axis in axes)
    device_job = job._replace(size=math.ceil(job.size / devices))
    pairs = zip(leaves, job.batched, strict=True)
    results = jax.shard_map(
        lambda leaves: _draws.bind(*leaves, job=device_job),
        mesh=mesh,
        axis_names=set(axes),
        in_specs=([PartitionSpec(axes if varies else ()) for varies in job.batched],),
        out_specs=PartitionSpec(axes),
        check_vma=False,
    )([padded(leaf, devices) if varies else leaf for leaf, varies in pairs])
    return [result[: job.size] for result in results]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """The rule for dead code: which inputs are needed, and the equation with fewer results."""
    # Later releases of JAX pass more before the equation.
    equation = rest[-1]

    def kept(items: Sequence[Any]) -> list:
        return [item for item, is_used in zip(items, used, strict=True) if is_used]

    if not any(used):
        return [False] * len(equation.invars), None
    job = equation.params["job"]
    smaller_job = job._replace(wanted=tuple(kept(job.wanted)))
    pruned = equation.replace(outvars=kept(equation.outvars), params={"job": smaller_job})
    return [True] * len(equation.invars), pruned


def padded(leaf: Array, multiple: int) -> Array:
    """The draws, with the last repeated until `multiple` divides their number."""
    extra = -len(leaf) % multiple
    if not extra:
        return leaf
    return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], extra, axis=0)])


def _most_lanes(kernel: Loop, leaves: Sequence[Array], job: _DrawJob) -> int:
    """As many draws as stay in a CPU's cache, or fit in a GPU's memory."""
    itemsize = job.wanted[0].dtype.itemsize
    if on_cpu():
        return min(cpu_lanes(itemsize), _MOST_NUMBERS // job.numbers)
    one_lane = []
    for leaf, varies in zip(leaves, job.batched, strict=True):
        shape = leaf.shape[1:] if varies else leaf.shape
        one_lane.append(jax.ShapeDtypeStruct((*shape, 1), leaf.dtype))
    least_bytes = job.numbers * itemsize
    lane_bytes = KERNELS.attempt(
        lambda: bytes_held(kernel, one_lane), lambda: _SAFETY_FACTOR * least_bytes
    )
    return int(_GPU_SHARE * gpu_bytes()) // max(lane_bytes, least_bytes)


def _lanes(size: int, most: int) -> int:
    """The draws in each chunk: whole vectors, at `most` so many, and with little padding."""
    chunks = math.ceil(size / max(_VECTOR_WIDTH, most))
    if chunks <= 1:
        return size
    return _VECTOR_WIDTH * math.ceil(size / chunks / _VECTOR_WIDTH)


with LANES.setting_up():
    _draws = Primitive(_NAME)
    _draws.multiple_results = True
    _draws.def_impl(_run)
    _draws.def_abstract_eval(_types)
    mlir.register_lowering(_draws, mlir.lower_fun(_run))
    batching.fancy_primitive_batchers[_draws] = _batch
    partial_eval.dce_rules[_draws] = _drop_unused
