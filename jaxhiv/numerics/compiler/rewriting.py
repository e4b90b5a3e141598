"""Rewriting a traced loop so that its sums are `leading_sum` and its shared values `stored`.

It comes after differentiation, which makes sums and shared values of its own. The jaxpr (JAX's
record of a trace) is flattened into a list of operations on numbered values, analysed, and traced
again. XLA fuses elementwise operations into each result that needs them. A value's "formula" is
the set of operations that it would so repeat, back to the nearest stored values.
"""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhiv.numerics.compiler.fusion import SHORT_AXIS, stored, sum_along
from jaxhiv.programs.internals import Literal

# Runs a loop: from a function of its body and its operands, that body, and those operands.
InnerLoop = Callable[[Callable[[Any, list[Any]], list[Array]], Any, list[Any]], list[Array]]

# A value is stored if its further uses would repeat more operations than this.
_MOST_REPEATED = 2
# A pad is a branch in the loop that it joins, and LLVM vectorises no long loop with more than one.
_MOST_PADS = 1
# Calls, which are inlined, and loops; each with the parameter that holds its inner jaxpr.
_CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}
_BODIES = {"scan": "jaxpr", "while": "body_jaxpr"}
# Operations that cost next to nothing to repeat.
_VIEWS = {
    "broadcast_in_dim",
    "convert_element_type",
    "dynamic_slice",
    "neg",
    "reshape",
    "rev",
    "slice",
    "squeeze",
    "transpose",
}
# Operations that XLA does not fuse, so that their results are in memory anyway.
_OPAQUE = {"dynamic_update_slice", "cond", "dot_general", "jit", "xla_metadata_value", *_BODIES}


class _Operation(NamedTuple):
    """An equation of a traced function. Values are numbered; `shape` is the first result's."""

    primitive: Any
    parameters: dict[str, Any]
    operands: list[int]
    results: list[int]
    shape: tuple[int, ...]


def vectorised(traced: Any, run_inner: InnerLoop | None = None) -> Any:
    """A closed jaxpr that gives the same results. By default its loops are rewritten alike."""

    def rewritten(*arguments: Array) -> list[Array]:
        values: list[Any] = list(arguments)
        operations: list[_Operation] = []
        results = _flatten(traced, list(range(len(values))), values, operations)
        operations = _needed(_with_products(operations), results)
        to_store = _worth_storing(operations, results)
        for operation in operations:
            outputs = _evaluate(operation, [values[at] for at in operation.operands], run_inner)
            for place, output in zip(operation.results, outputs, strict=True):
                values[place] = stored(output) if place in to_store else output
        return [values[place] for place in results]

    return jax.make_jaxpr(rewritten)(*traced.in_avals)


def _flatten(
    traced: Any, arguments: list[int], values: list[Any], operations: list[_Operation]
) -> list[int]:
    """Append a closed jaxpr's operations, with calls inlined. Return the places of its results."""

    def new(value: Any = None) -> int:
        values.append(value)
        return len(values) - 1

    jaxpr = getattr(traced, "jaxpr", traced)
    places = dict(zip(jaxpr.constvars, map(new, getattr(traced, "consts", ())), strict=True))
    places |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> int:
        return new(atom.val) if isinstance(atom, Literal) else places[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        name = equation.primitive.name
        # The call that `stored` makes must stay a call.
        if name in _CALLS and equation.params.get("name") != "_unchanged":
            results = _flatten(equation.params[_CALLS[name]], operands, values, operations)
        else:
            results = [new() for _ in equation.outvars]
            shape = equation.outvars[0].aval.shape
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
    """The operations without those that no result depends on."""
    wanted, kept = set(results), []
    for operation in reversed(operations):
        if wanted.intersection(operation.results):
            wanted.update(operation.operands)
            kept.append(operation)
    return kept[::-1]


def _worth_storing(operations: list[_Operation], results: list[int]) -> set[int]:
    """Values that several results use, formulas that are broadcast, and sums of several pads."""
    shared, required = _costly_to_repeat(operations, results)
    # A shared value needs no storing if all its uses lead to one value that is in memory.
    destinations: dict[int, set[int]] = defaultdict(set, {place: {place} for place in results})
    for operation in reversed(operations):
        place = operation.results[0]
        if len(destinations[place]) < 2:
            shared.discard(place)
        is_in_memory = place in shared or place in required or operation.primitive.name in _OPAQUE
        for operand in operation.operands:
            destinations[operand] |= {place} if is_in_memory else destinations[place]
    return shared | required


def _costly_to_repeat(
    operations: list[_Operation], results: list[int]
) -> tuple[set[int], set[int]]:
    """The values with a long formula and several uses; and those that must be stored anyway."""
    users: dict[int, list[_Operation]] = defaultdict(list)
    for operation in operations:
        for place in set(operation.operands):
            users[place].append(operation)

    # A formula holds one number for each unit of work, so that what two operands share counts once.
    formulas: dict[int, frozenset[int]] = defaultdict(frozenset)
    shared, required, pads = set(), set(), set()
    for operation in operations:
        place, name = operation.results[0], operation.primitive.name
        if name in _OPAQUE or not operation.shape:
            continue
        # Each operation owns as many ids as it can cost, so the size of a union is the total work.
        first_unit = place * SHORT_AXIS
        formula = frozenset().union(*(formulas[operand] for operand in operation.operands))
        formula |= set(range(first_unit, first_unit + _units_of_work(name)))
        if name == "pad":
            pads.add(first_unit)
        uses = len(users[place])
        if place in results:
            uses += 1
        is_broadcast = bool(formula) and _is_read_repeatedly(operation, users[place])
        if is_broadcast or len(formula & pads) > _MOST_PADS:
            required.add(place)
        elif len(formula) * (uses - 1) > _MOST_REPEATED:
            shared.add(place)
        else:
            formulas[place] = formula
    return shared, required


def _units_of_work(primitive: str) -> int:
    """Roughly, the arithmetic operations for each element of the result."""
    if primitive == "reduce_sum":
        return SHORT_AXIS
    return 0 if primitive in _VIEWS else 1


def _is_read_repeatedly(operation: _Operation, users: list[_Operation]) -> bool:
    """Whether a later operation reads each element of the result more than once."""
    size = math.prod(operation.shape)
    return any(
        math.prod(user.shape) > size
        # A new axis of length 1 is about to be broadcast.
        or (user.primitive.name == "broadcast_in_dim" and user.shape[1:2] == (1,))
        for user in users
        if user.primitive.name not in _OPAQUE
    )


def _evaluate(
    operation: _Operation, operands: list[Any], run_inner: InnerLoop | None
) -> list[Array]:
    """Trace one operation, with a loop's body rewritten and a sum written out."""
    name = operation.primitive.name
    if name in _BODIES:

        def loop(body: Any, operands: list[Any]) -> list[Array]:
            parameters = operation.parameters | {_BODIES[name]: body}
            return operation.primitive.bind(*operands, **parameters)

        body = operation.parameters[_BODIES[name]]
        return run_inner(loop, body, operands) if run_inner else loop(vectorised(body), operands)
    if name == "reduce_sum":
        return [_sum_of_product(operation, operands)]
    outputs = operation.primitive.bind(*operands, **operation.parameters)
    return outputs if operation.primitive.multiple_results else [outputs]


def _sum_of_product(operation: _Operation, operands: list[Any]) -> Array:
    """A `reduce_sum` of one operand, or of the product of those that `_with_products` gave it."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, operands))
    factors = [jnp.broadcast_to(factor, shape) for factor in operands]
    axes = [axis for axis in operation.parameters["axes"] if shape[axis] > 1]
    if not axes:
        factors = [functools.reduce(operator.mul, factors)]
    for axis in sorted(axes, reverse=True):
        # The first sum multiplies the factors, and leaves one array for any further sums.
        factors = [_sum_along(axis, operands if len(factors) > 1 else factors)]
    return factors[0].reshape(operation.shape)


def _sum_along(axis: int, factors: list[Array]) -> Array:
    """`sum_along`, with each factor broadcast along that axis alone."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, factors))

    def terms(factor: Array) -> Array:
        factor_shape = jnp.shape(factor) or (1,) * len(shape)
        return jnp.broadcast_to(
            factor, (*factor_shape[:axis], shape[axis], *factor_shape[axis + 1 :])
        )

    return sum_along(axis, list(map(terms, factors)))
