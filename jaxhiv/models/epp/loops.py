"""The projection's loops, in a form that takes few kernel launches on a GPU.

There, each array that a loop carries costs a kernel to write it, often another to copy it, and in
a gradient a third to store it. So arrays are packed into one, which a single kernel writes. On a
CPU the whole loop is one kernel already, and packing would only move memory.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxhiv.numerics.compiler import fusion


class _Packed(eqx.Module):
    """A tree's arrays as the rows of one matrix for each number of lanes among them."""

    matrices: dict[int, Float[Array, "row lane"]]
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, tree: PyTree[Float[Array, "... lane"]]) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.shapes = tuple(leaf.shape for leaf in leaves)
        self.matrices = {
            lanes: jnp.concatenate(
                [array.reshape(-1, lanes) for array in leaves if array.shape[-1] == lanes]
            )
            for lanes in sorted({shape[-1] for shape in self.shapes})
        }

    def unpacked(self) -> PyTree[Array]:
        pieces = {}
        for lanes, matrix in self.matrices.items():
            rows = [math.prod(shape[:-1]) for shape in self.shapes if shape[-1] == lanes]
            pieces[lanes] = iter(jnp.split(matrix, np.cumsum(rows)[:-1]))
        leaves = [next(pieces[shape[-1]]).reshape(shape) for shape in self.shapes]
        return self.structure.unflatten(leaves)


def run_years(year: Callable[[Any, Any], tuple[Any, Any]], state: Any, inputs: Any) -> Any:
    """`lax.scan`. A gradient keeps only each year's first state, and runs the year again."""
    if fusion.on_cpu():
        return jax.lax.scan(jax.checkpoint(year, prevent_cse=False), state, inputs)

    def advance(packed: _Packed, row: Any) -> tuple[_Packed, Any]:
        following, record = year(packed.unpacked(), row)
        return _Packed(following), record

    end, records = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), _Packed(state), inputs)
    return end.unpacked(), records


def run_steps(
    step: Callable[[Any, Any, Any, Any], tuple[Any, Any]],
    constants: Any,
    state: Any,
    tallies: Any,
    inputs: Any,
) -> tuple[Any, Any]:
    """Repeat `state, tallies = step(constants, state, tallies, row)` for each row of `inputs`.

    The tallies are never packed, so that the compiler can drop those that nothing uses.
    """
    if fusion.on_cpu():
        return jax.lax.scan(
            lambda carried, row: (step(constants, *carried, row), None), (state, tallies), inputs
        )[0]
    fixed = _Packed(constants)

    # Storing a step's many intermediate values takes more kernels than working them out again.
    def advance(carried: tuple[_Packed, Any], row: _Packed) -> tuple[Any, None]:
        packed, sums = carried
        following, sums = step(fixed.unpacked(), packed.unpacked(), sums, row.unpacked())
        return (_Packed(following), sums), None

    start = (_Packed(state), tallies)
    rows = jax.vmap(_Packed)(inputs)
    (end, tallies), _ = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), start, rows)
    return end.unpacked(), tallies
