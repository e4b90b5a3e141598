"""A derivative with two implementations: one for forward mode, and its transpose for reverse mode.

`jax.custom_vjp` would give up `jvp`, `jacfwd` and `hessian`, and `jax.custom_derivatives.
linear_call` has no rule for `vmap`. This primitive has all of them. Its operands are one flat list:
the point, the tangents, and arrays with the types of the results.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array

from jaxhiv.programs.internals import LANES, Primitive, ad, batching, mlir

Arrays = list[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """`forward(point, tangents)` is linear in the tangents, and `backward(point, cotangents)` is
    its transpose, with None for a cotangent of 0. Neither may close over traced values.
    """

    forward: Callable[[Arrays, Arrays], Arrays]
    backward: Callable[[Arrays, list[Array | None]], Arrays]

    def __call__(self, point: Arrays, tangents: Arrays, like: Arrays) -> Arrays:
        """The results have the types of `like`, whose values are not used."""
        return _linear.bind(*point, *tangents, *like, map=self, sizes=(len(point), len(tangents)))


def _split(operands: Sequence[Any], sizes: tuple[int, int]) -> tuple[list, list, list]:
    point_count, tangent_count = sizes
    end = point_count + tangent_count
    return list(operands[:point_count]), list(operands[point_count:end]), list(operands[end:])


def _apply(*operands: Array, map: LinearMap, sizes: tuple[int, int]) -> Arrays:
    point, tangents, _ = _split(operands, sizes)
    return map.forward(point, tangents)


def _types(*operands: Any, map: LinearMap, sizes: tuple[int, int]) -> list:
    _, _, like = _split(operands, sizes)
    return like


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **parameters: Any) -> Any:
    """The map's own derivative, by autodiff of `forward` in the operands that have tangents."""
    moved = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def apply(*values: Array) -> Arrays:
        operands = list(primals)
        for place, value in zip(moved, values, strict=True):
            operands[place] = value
        return _apply(*operands, **parameters)

    _, slopes = jax.jvp(apply, [primals[at] for at in moved], [tangents[at] for at in moved])
    return _linear.bind(*primals, **parameters), slopes


def _transpose(
    cotangents: Sequence[Any], *operands: Any, map: LinearMap, sizes: tuple[int, int]
) -> list[Array | None]:
    """A cotangent for each operand. Only the tangents, in which the map is linear, have one."""
    point, tangents, like = _split(operands, sizes)
    nonzero = [None if isinstance(cotangent, ad.Zero) else cotangent for cotangent in cotangents]
    if all(cotangent is None for cotangent in nonzero):
        return [None] * len(operands)
    pairs = zip(tangents, map.backward(point, nonzero), strict=True)
    pulled = [slope if ad.is_undefined_primal(tangent) else None for tangent, slope in pairs]
    return [None] * len(point) + pulled + [None] * len(like)


def _batch(
    axis: Any, operands: Sequence[Array], dims: Sequence[Any], *, map: LinearMap, sizes: Any
) -> tuple[Arrays, list[int | None]]:
    if all(dim is None for dim in dims):
        results = _linear.bind(*operands, map=map, sizes=sizes)
        return results, [None] * len(results)
    point_count, _ = sizes
    moved = []
    for place, (operand, dim) in enumerate(zip(operands, dims, strict=True)):
        if dim is None and place < point_count:
            # A part of the point that the batch shares stays as it is.
            moved.append(operand)
        else:
            moved.append(batching.bdim_at_front(operand, dim, axis.size, axis.explicit_mesh_axis))
    point_axes = [None if dim is None else 0 for dim in dims[:point_count]]
    axes = point_axes, 0
    batched = LinearMap(jax.vmap(map.forward, axes), jax.vmap(map.backward, axes))
    results = _linear.bind(*moved, map=batched, sizes=sizes)
    return results, [0] * len(results)


with LANES.setting_up():
    _linear = Primitive("jaxhiv_linear_map")
    _linear.multiple_results = True
    _linear.def_impl(_apply)
    _linear.def_abstract_eval(_types)
    mlir.register_lowering(_linear, mlir.lower_fun(_apply))
    ad.primitive_jvps[_linear] = _jvp
    ad.primitive_transposes[_linear] = _transpose
    batching.fancy_primitive_batchers[_linear] = _batch
