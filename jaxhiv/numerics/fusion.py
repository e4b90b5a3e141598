"""Code that XLA's CPU compiler vectorises along a trailing axis of lanes.

Two of that compiler's habits slow a time step. It does not vectorise a sum over a leading axis, and
it repeats a value's whole formula in every result that uses it. `leading_sum` and `stored` avoid
them by hand, and `vectorised` applies both to a function of ordinary `jax.numpy`.
"""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, Int

# The longest axis that is summed term by term in one go.
SHORT_AXIS = 16
# A formula of more operations than this is stored, rather than repeated in several results.
_MOST_REPEATED = 4
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
_VIEWS = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "neg", "rev"}
_VIEWS |= {"dynamic_slice", "transpose"}
_OPAQUE = {"dynamic_update_slice", "scan", "while", "cond", "dot_general", "xla_metadata_value"}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def leading_sum(*factors: Float[Array, "term ... #lane"]) -> Float[Array, "... lane"]:
    """The factors' product, summed over the leading axis by additions, which fuse and vectorise."""
    count = len(factors[0])
    if count > SHORT_AXIS and not on_cpu():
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


def stored(value: Array) -> Array:
    """The value, worked out once."""
    if not on_cpu():
        return value
    # The CPU compiler drops an `optimization_barrier` before it fuses, but not a call.
    return set_xla_metadata(_unchanged(value), inlineable="false")


@jax.jit
def _unchanged(value: Array) -> Array:
    return value


def as_one_kernel(function: Callable[[list[Array]], list[Array]]) -> Callable:
    """The function compiled whole, so that no operation of its loops is dispatched.

    It may hold elementwise operations, slices and sums, but no matrix product.
    """

    def kernel(inputs: list[Array]) -> list[Array]:
        # Left to itself, XLA keeps some of the unused values that nested loops carry.
        traced = jax.make_jaxpr(function)(inputs)
        needed = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)[0]

        @jax.jit
        def whole(consts: list[Array], inputs: list[Array]) -> list[Array]:
            # XLA aborts on a kernel with an argument that it never reads.
            corners = [each[(0,) * each.ndim] for each in (*consts, *inputs) if each.size]
            return [*eval_jaxpr(needed, consts, *inputs), sum(corners, jnp.zeros(()))]

        results = whole(traced.consts, inputs)[:-1]
        # XLA marks its own tiny loops so. A version that ignores the mark gives the same numbers.
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return kernel if on_cpu() else function


class _Operation(NamedTuple):
    """An equation of a traced function. Values are numbered; `shape` is the first result's."""

    primitive: Any
    parameters: dict[str, Any]
    operands: list[int]
    results: list[int]
    shape: tuple[int, ...]


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with its sums written as `leading_sum`, and its shared values `stored`.

    It is applied after differentiation, which makes sums and shared values of its own.
    """
    if not on_cpu():
        return function

    def rewritten(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        values: list[Any] = jax.tree.leaves(arguments)
        operations: list[_Operation] = []
        results = _flatten(traced, list(range(len(values))), values, operations)
        operations = _needed(_with_products(operations), results)
        keep = _worth_storing(operations, results)
        for operation in operations:
            outputs = _evaluate(operation, [values[place] for place in operation.operands])
            for place, output in zip(operation.results, outputs, strict=True):
                values[place] = stored(output) if place in keep else output
        return jax.tree.unflatten(jax.tree.structure(shapes), [values[at] for at in results])

    return rewritten


def _flatten(
    traced: Any, arguments: list[int], values: list[Any], operations: list[_Operation]
) -> list[int]:
    """Append a closed jaxpr's operations, with calls inlined. Return the places of its results."""

    def new(value: Any = None) -> int:
        values.append(value)
        return len(values) - 1

    jaxpr = traced.jaxpr
    places = dict(zip(jaxpr.constvars, map(new, traced.consts), strict=True))
    places |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> int:
        return new(atom.val) if isinstance(atom, Literal) else places[atom]

    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        if name in _CALLS and equation.params.get("name") != "_unchanged":
            results = _flatten(equation.params[_CALLS[name]], operands, values, operations)
        else:
            results, shape = [new() for _ in equation.outvars], equation.outvars[0].aval.shape
            operations.append(
                _Operation(equation.primitive, equation.params, operands, results, shape)
            )
        places |= dict(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _with_products(operations: list[_Operation]) -> list[_Operation]:
    """A sum of a product takes the factors, so that the product is never held whole."""
    factors = {op.results[0]: op.operands for op in operations if op.primitive.name == "mul"}
    return [
        op._replace(operands=factors.get(op.operands[0], op.operands))
        if op.primitive.name == "reduce_sum"
        else op
        for op in operations
    ]


def _needed(operations: list[_Operation], results: list[int]) -> list[_Operation]:
    wanted, kept = set(results), []
    for operation in reversed(operations):
        if wanted.intersection(operation.results):
            wanted.update(operation.operands)
            kept.append(operation)
    return kept[::-1]


def _worth_storing(operations: list[_Operation], results: list[int]) -> set[int]:
    """Values with a long formula that several results use, and formulas that are broadcast."""
    users: dict[int, list[_Operation]] = defaultdict(list)
    for operation in operations:
        for place in set(operation.operands):
            users[place].append(operation)

    def is_repeated(place: int, size: int) -> bool:
        """Whether a later operation reads each element more than once."""
        return any(
            math.prod(user.shape) > size
            or (user.primitive.name == "broadcast_in_dim" and user.shape[1:2] == (1,))
            for user in users[place]
        )

    formulas: dict[int, frozenset[int]] = defaultdict(frozenset)
    shared, repeated = set(), set()
    for operation in operations:
        place, name = operation.results[0], operation.primitive.name
        if name in _OPAQUE or not operation.shape:
            continue
        formula = frozenset().union(*(formulas[each] for each in operation.operands))
        terms = {"reduce_sum": SHORT_AXIS}.get(name, name not in _VIEWS)
        formula |= {place * SHORT_AXIS + term for term in range(terms)}
        if formula and is_repeated(place, math.prod(operation.shape)):
            repeated.add(place)
        elif len(formula) > _MOST_REPEATED and len(users[place]) + (place in results) > 1:
            shared.add(place)
        else:
            formulas[place] = formula

    # A value whose uses all end in one result needs no storing.
    ends: dict[int, set[int]] = defaultdict(set, {place: {place} for place in results})
    for operation in reversed(operations):
        place = operation.results[0]
        if len(ends[place]) < 2:
            shared.discard(place)
        is_end = place in shared or place in repeated or operation.primitive.name in _OPAQUE
        for operand in operation.operands:
            ends[operand] |= {place} if is_end else ends[place]
    return shared | repeated


def _evaluate(operation: _Operation, operands: list[Any]) -> list[Array]:
    if operation.primitive.name != "reduce_sum":
        outputs = operation.primitive.bind(*operands, **operation.parameters)
        return outputs if operation.primitive.multiple_results else [outputs]
    shape = jnp.broadcast_shapes(*map(jnp.shape, operands))
    factors = [jnp.broadcast_to(factor, shape) for factor in operands]
    axes = [axis for axis in operation.parameters["axes"] if shape[axis] > 1]
    if not axes:
        factors = [functools.reduce(operator.mul, factors)]
    for axis in sorted(axes, reverse=True):
        factors = [_sum_along(axis, operands if len(factors) > 1 else factors)]
    return [factors[0].reshape(operation.shape)]


def _sum_along(axis: int, factors: list[Array]) -> Array:
    shape = jnp.broadcast_shapes(*map(jnp.shape, factors))

    def terms(factor: Array) -> Array:
        own = jnp.shape(factor) or (1,) * len(shape)
        full = jnp.broadcast_to(factor, (*own[:axis], shape[axis], *own[axis + 1 :]))
        return jnp.moveaxis(full, axis, 0)

    return leading_sum(*map(terms, factors))
