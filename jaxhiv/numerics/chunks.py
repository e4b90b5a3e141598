"""Running a loop with a trailing axis of lanes for one draw or, under `vmap`, for chunks of many.

It is a primitive, because `jax.custom_batching.custom_vmap` can neither merge nested batches nor
drop the results that a caller does not use.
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
from jaxhiv.numerics.footprint import bytes_held
from jaxhiv.numerics.fusion import on_cpu
from jaxhiv.numerics.kernels import operations_in, run_as_kernel
from jaxhiv.numerics.linear_map import Arrays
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
_MOST_NUMBERS = 2**22
# One kernel for all chunks spares their dispatch. But LLVM's time grows with the square of the
# loops inside one loop, and each array that is sliced by chunk adds several.
_MOST_SLICED_IN_KERNEL = 32
# A lane that keeps more numbers than this runs for so long that dispatch costs nothing.
_MOST_NUMBERS_IN_KERNEL = 2**15
# The share of a GPU's memory that one chunk's loops may hold.
_GPU_SHARE = 0.5


class _DrawJob(NamedTuple):
    """A loop over `size` draws on the leading axis of the `batched` inputs, or over one.

    One lane keeps about `numbers` numbers. `wanted` gives the place, shape and type in one draw of
    each result that is used.
    """

    loop: Loop
    numbers: int
    wanted: tuple[tuple[int, tuple[int, ...], Any], ...]
    batched: tuple[bool, ...]
    size: int | None


def in_one_lane(loop: Loop, inputs: PyTree[Array]) -> PyTree[Array]:
    """`loop(inputs)` for one draw, with ordinary `vmap` and autodiff."""
    results = loop(jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], inputs))
    return jax.tree.map(lambda result: result[..., 0], results)


def run_draws(loop: Loop, inputs: PyTree[Array], like: Sequence[Any], numbers: int) -> Arrays:
    """`loop(inputs)` for one draw: arrays with the shapes and types of `like`. No derivative."""
    leaves, structure = jax.tree.flatten(inputs)
    wanted = tuple((place, each.shape, each.dtype) for place, each in enumerate(like))

    def on_leaves(leaves: Arrays) -> Arrays:
        return loop(jax.tree.unflatten(structure, leaves))

    return _draws.bind(
        *leaves, job=_DrawJob(on_leaves, numbers, wanted, (False,) * len(leaves), None)
    )


def has_lanes(jaxpr: Any) -> bool:
    """Whether a traced function runs a loop in lanes."""
    return KERNELS.attempt(lambda: _NAME in operations_in(jaxpr), lambda: False)


def _types(*leaves: Any, job: _DrawJob) -> list:
    leading = () if job.size is None else (job.size,)
    return [ShapedArray((*leading, *shape), dtype) for _, shape, dtype in job.wanted]


def _run(*leaves: Array, job: _DrawJob) -> Arrays:
    def kernel(leaves: Arrays) -> Arrays:
        results = job.loop(leaves)
        return [results[place] for place, *_ in job.wanted]

    if job.size is None:
        return in_one_lane(lambda leaves: _as_kernel(kernel, leaves), list(leaves))
    size, lanes = job.size, _lanes(job.size, _most_lanes(kernel, leaves, job))

    def to_chunks(leaf: Array) -> Array:
        return jnp.moveaxis(padded(leaf, lanes).reshape(-1, lanes, *leaf.shape[1:]), 1, -1)

    def from_chunks(result: Array) -> Array:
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
    """Nested batches become one."""
    if all(dim is None for dim in dims):
        return _draws.bind(*leaves, job=job), [None] * len(job.wanted)
    sizes = (axis.size,) if job.size is None else (axis.size, job.size)

    def merged(leaf: Array, dim: int | None, inner: bool) -> Array:
        if dim is None and not inner:
            return leaf
        leaf = leaf[None] if dim is None else jnp.moveaxis(leaf, dim, 0)
        if job.size is None:
            return leaf
        leaf = leaf if inner else leaf[:, None]
        return jnp.broadcast_to(leaf, (*sizes, *leaf.shape[2:])).reshape(-1, *leaf.shape[2:])

    batched = tuple(dim is not None or inner for dim, inner in zip(dims, job.batched, strict=True))
    whole = job._replace(batched=batched, size=math.prod(sizes))
    results = _on_each_device(
        list(map(merged, leaves, dims, job.batched)), whole, axis.explicit_mesh_axis
    )
    return [each.reshape(*sizes, *each.shape[1:]) for each in results], [0] * len(results)


def _on_each_device(leaves: Arrays, job: _DrawJob, explicit: tuple[str, ...] | None) -> Arrays:
    """Sharded draws are shared out by hand: XLA cannot partition the inside of one kernel."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in leaves]
    mesh = next((each for each in meshes if each.auto_axes or (explicit and each.size > 1)), None)
    if mesh is None or job.size is None:
        return _draws.bind(*leaves, job=job)
    axes = explicit or mesh.auto_axes
    devices = math.prod(mesh.shape[axis] for axis in axes)
    share = job._replace(size=math.ceil(job.size / devices))
    pairs = zip(leaves, job.batched, strict=True)
    results = jax.shard_map(
        lambda leaves: _draws.bind(*leaves, job=share),
        mesh=mesh,
        axis_names=set(axes),
        in_specs=([PartitionSpec(axes if varies else ()) for varies in job.batched],),
        out_specs=PartitionSpec(axes),
        check_vma=False,
    )([padded(leaf, devices) if varies else leaf for leaf, varies in pairs])
    return [result[: job.size] for result in results]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    # Later releases of JAX pass more before the equation.
    equation = rest[-1]

    def kept(items: Sequence[Any]) -> list:
        return [item for item, is_used in zip(items, used, strict=True) if is_used]

    job = equation.params["job"]
    fewer = {"job": job._replace(wanted=tuple(kept(job.wanted)))}
    shorter = equation.replace(outvars=kept(equation.outvars), params=fewer) if any(used) else None
    return [any(used)] * len(equation.invars), shorter


def padded(leaf: Array, multiple: int) -> Array:
    """The draws, with the last repeated until `multiple` divides their number."""
    if not (extra := -len(leaf) % multiple):
        return leaf
    return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], extra, axis=0)])


def _most_lanes(kernel: Loop, leaves: Sequence[Array], job: _DrawJob) -> int:
    """As many draws as stay in a CPU's cache, or fit in a GPU's memory."""
    itemsize = job.wanted[0][2].itemsize
    if on_cpu():
        return min(cpu_lanes(itemsize), _MOST_NUMBERS // job.numbers)
    pairs = zip(leaves, job.batched, strict=True)
    lane = [jax.ShapeDtypeStruct((*leaf.shape[varies:], 1), leaf.dtype) for leaf, varies in pairs]
    least = job.numbers * itemsize
    held = KERNELS.attempt(lambda: bytes_held(kernel, lane), lambda: 64 * least)
    return int(_GPU_SHARE * gpu_bytes()) // max(held, least)


def _lanes(size: int, most: int) -> int:
    """The draws in each chunk: whole vectors, at `most` so many, and with little padding."""
    chunks = math.ceil(size / max(4, most))
    return size if chunks <= 1 else 4 * math.ceil(size / chunks / 4)


with LANES.setting_up():
    _draws = Primitive(_NAME)
    _draws.multiple_results = True
    _draws.def_impl(_run)
    _draws.def_abstract_eval(_types)
    mlir.register_lowering(_draws, mlir.lower_fun(_run))
    batching.fancy_primitive_batchers[_draws] = _batch
    partial_eval.dce_rules[_draws] = _drop_unused
