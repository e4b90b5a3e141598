"""Making `vmap` and `grad` of a long loop fast: draws go on the last axis, a few at a time.

`vmap` puts draws first and runs them all at once, which defeats both SIMD and the cache. A loop
written for a trailing axis of "lanes" gets the better layout under any `vmap`, and so do its first
derivatives. A gradient keeps nothing but the inputs, and runs each chunk of draws forwards again
just before it runs backwards, so its memory does not grow with the batch.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxhiv.numerics.compiler.chunks import Loop, in_one_lane, run_draws
from jaxhiv.numerics.compiler.linear_map import Arrays, LinearMap
from jaxhiv.programs.internals import LANES, SymbolicZero

# Inputs "move" if they are differentiated. An adjoint takes those, the fixed inputs, and the
# results' cotangents (None for 0) to the cotangents of the inputs that move. Each has the
# structure of the whole, with None for what it leaves out.
Adjoint = Callable[[Any, Any, Any], Any]


def lane_count(inputs: PyTree[Array]) -> int:
    """The number of lanes. An input that all lanes share has a last axis of 1."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(inputs))


def result_shapes(loop: Loop, inputs: PyTree[Array]) -> Any:
    """The shapes of one draw's results, whatever the devices of the inputs."""
    bare = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), inputs
    )
    return jax.eval_shape(functools.partial(in_one_lane, loop), bare)


def run_in_lanes(
    loop: Loop,
    inputs: PyTree[Array],
    *,
    numbers: int,
    adjoint: Adjoint | None = None,
    plain: Loop | None = None,
) -> PyTree[Array]:
    """`loop(inputs)` for one draw, where `loop` expects and returns a trailing axis of lanes.

    Args:
        loop: Returns floats, each with every lane. It closes over no traced value. With only
            elementwise operations, slices and sums it compiles to one CPU kernel.
        inputs: Arrays without the lane axis.
        numbers: About how many one lane keeps, which bounds the lanes in a chunk.
        adjoint: Takes the place of `jax.vjp` of the loop across lanes.
        plain: The same loop in a form that autodiff can take in any mode, if `loop` is not.
            Derivatives beyond the first use it, in one lane.
    """
    if not LANES.passes(_trial):
        return in_one_lane(plain or loop, inputs)
    return _with_derivatives(loop, inputs, numbers, adjoint, plain)


def _trial() -> None:
    """Lower a batch of derivatives of a tiny loop, which calls every rule of the primitives."""

    def first_result(value: Array) -> Array:
        return _with_derivatives(lambda lanes: [lanes, lanes], value, 1, None, None)[0]

    def slope(value: Array) -> Array:
        return jax.jvp(first_result, (value,), (value,))[1]

    values = jax.ShapeDtypeStruct((2,), np.float32)
    for derivative in (jax.grad(first_result), jax.grad(slope)):
        jax.eval_shape(jax.vmap(derivative), values)
    jax.jit(jax.vmap(slope)).lower(values)


def _with_derivatives(
    loop: Loop, inputs: PyTree[Array], numbers: int, adjoint: Adjoint | None, plain: Loop | None
) -> PyTree[Array]:
    """The loop as a function of flat lists of arrays, with a rule for its first derivative."""
    leaves, input_structure = jax.tree.flatten(jax.tree.map(jnp.asarray, inputs))
    result_types, result_structure = jax.tree.flatten(result_shapes(plain or loop, inputs))

    def flat(function: Loop) -> Loop:
        return lambda leaves: jax.tree.leaves(function(jax.tree.unflatten(input_structure, leaves)))

    fast, slow = flat(loop), flat(plain or loop)

    def flat_adjoint(moving: Any, fixed: Any, cotangents: Any) -> Any:
        assert adjoint is not None
        moving, fixed = (jax.tree.unflatten(input_structure, part) for part in (moving, fixed))
        return jax.tree.leaves(
            adjoint(moving, fixed, jax.tree.unflatten(result_structure, cotangents))
        )

    @jax.custom_jvp
    def run(leaves: Arrays) -> Arrays:
        return run_draws(fast, leaves, result_types, numbers)

    @functools.partial(run.defjvp, symbolic_zeros=True)
    def run_jvp(primals: tuple[Arrays], tangents: tuple[list]) -> tuple[Arrays, Arrays]:
        (point,), (directions,) = primals, tangents
        moves = [not isinstance(direction, SymbolicZero) for direction in directions]
        backward = flat_adjoint if adjoint else functools.partial(_pull_back, fast)
        derivative = _derivative(fast, backward, slow, moves, result_types, numbers)
        results = run(point)
        return results, derivative(point, _chosen(directions, moves), results)

    return jax.tree.unflatten(result_structure, run(leaves))


def _chosen(items: Sequence[Any], wanted: Sequence[bool]) -> list:
    return [item for item, keep in zip(items, wanted, strict=True) if keep]


def _derivative(
    fast: Loop, backward: Adjoint, slow: Loop, moves: list[bool], types: list, numbers: int
) -> LinearMap:
    """The loop's first derivative in the inputs that move, in forward and in reverse mode.

    Both modes are loops over `arguments`, which are the inputs and a direction: tangents of the
    inputs that move, or cotangents of the results. They run in lanes by `fast` and `backward`.
    Their own derivatives, and so any of second order, use autodiff of `slow` in one lane.
    """

    def split(arguments: tuple[Arrays, Any]) -> tuple[list, list, list]:
        """The inputs that move, the fixed ones, and the direction."""
        point, direction = arguments
        lanes = lane_count(arguments)
        moving, fixed = eqx.partition(point, moves)
        # An input that the lanes share still has a derivative of its own in each.
        return _in_lanes(moving, lanes), fixed, _in_lanes(direction, lanes)

    def forward_mode(loop: Loop, arguments: tuple[Arrays, Arrays]) -> Arrays:
        moving, fixed, direction = split(arguments)
        tangents = jax.tree.unflatten(jax.tree.structure(moving), direction)
        return jax.jvp(lambda moved: loop(eqx.combine(moved, fixed)), (moving,), (tangents,))[1]

    def reverse_mode(adjoint: Adjoint, arguments: tuple[Arrays, list]) -> Arrays:
        return adjoint(*split(arguments))

    def differentiable(
        mode: Callable, in_lanes: Any, by_autodiff: Any, like: Callable[[Arrays], list]
    ) -> Callable[[Arrays, list], Arrays]:
        """`mode` of `in_lanes`, with the derivatives of `mode` of `by_autodiff`."""

        @eqx.filter_custom_jvp
        def function(arguments: tuple[Arrays, list]) -> Arrays:
            point, _ = arguments
            return run_draws(functools.partial(mode, in_lanes), arguments, like(point), numbers)

        plainly = functools.partial(in_one_lane, functools.partial(mode, by_autodiff))
        function.def_jvp(lambda primals, tangents: eqx.filter_jvp(plainly, primals, tangents))
        return lambda point, direction: function((point, direction))

    slow_backward = functools.partial(_pull_back, slow)
    return LinearMap(
        forward=differentiable(forward_mode, fast, slow, lambda point: types),
        backward=differentiable(
            reverse_mode, backward, slow_backward, lambda point: _chosen(point, moves)
        ),
    )


def _in_lanes(tree: Any, lanes: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), tree)


def _pull_back(loop: Loop, moving: list, fixed: list, cotangents: list) -> Arrays:
    """The `Adjoint` that `jax.vjp` gives."""
    wanted = [cotangent is not None for cotangent in cotangents]
    pull = jax.vjp(lambda moved: _chosen(loop(eqx.combine(moved, fixed)), wanted), moving)[1]
    return jax.tree.leaves(pull(_chosen(cotangents, wanted)))
