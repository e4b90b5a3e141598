"""Compiling a whole loop as one CPU kernel, so that no operation of its steps is dispatched."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhiv.numerics.compiler.rewriting import vectorised
from jaxhiv.programs.internals import (
    eval_jaxpr,
    jaxprs_in_params,
    partial_eval,
    set_xla_metadata,
)

# The operations that XLA compiles inline. It hands reductions and matrix products to libraries,
# which a kernel cannot call.
_KERNEL_OPERATIONS = frozenset(
    """abs add add_any and broadcast_in_dim clamp concatenate cond convert_element_type copy cos div
    dynamic_slice dynamic_update_slice eq exp expm1 floor ge gt integer_pow iota is_finite jit le
    log log1p logistic lt max min mul ne neg not or pad pow rem reshape rev rsqrt scan select_n sign
    sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack while
    xla_metadata_value""".split()  # noqa: SIM905
)


def run_as_kernel(
    function: Callable[[list[Array]], list[Array]], inputs: list[Array]
) -> list[Array]:
    """`function(inputs)`, vectorised along the lanes.

    It becomes one kernel if all its operations allow that. Otherwise each inner loop that can does.
    """
    traced = jax.make_jaxpr(function)(inputs)
    # Left to itself, XLA keeps some of the unused values that nested loops carry.
    needed, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)
    traced = jax.make_jaxpr(lambda x: eval_jaxpr(needed, traced.consts, *x))(inputs)
    rewritten = vectorised(traced)
    if _fits_one_kernel(rewritten):
        return _run_one_kernel(rewritten, inputs)
    in_parts = vectorised(traced, _run_inner)
    return eval_jaxpr(in_parts.jaxpr, in_parts.consts, *inputs)


def _run_inner(loop: Callable[[Any, list], list[Array]], body: Any, operands: list) -> list[Array]:
    """An inner loop as one kernel if it can be, and otherwise the loops within it."""
    rewritten = vectorised(body)
    if not _fits_one_kernel(rewritten):
        return loop(vectorised(body, _run_inner), operands)
    operands = list(map(jnp.asarray, operands))
    return _run_one_kernel(
        jax.make_jaxpr(lambda inputs: loop(rewritten, inputs))(operands), operands
    )


def _fits_one_kernel(traced: Any) -> bool:
    return operations_in(traced.jaxpr) <= _KERNEL_OPERATIONS


def _run_one_kernel(traced: Any, inputs: list[Array]) -> list[Array]:
    @jax.jit
    def kernel(consts: list[Array], inputs: list[Array]) -> list[Array]:
        first_elements = [array[(0,) * array.ndim] for array in (*consts, *inputs) if array.size]
        return [*eval_jaxpr(traced.jaxpr, consts, *inputs), sum(first_elements, jnp.zeros(()))]

    # XLA aborts on a kernel with an argument that it never reads. So one element of each is read,
    # and the barrier keeps constant arguments from being copied in.
    results = kernel(*jax.lax.optimization_barrier((list(traced.consts), inputs)))[:-1]
    # XLA marks its own tiny loops so. A version that ignores the mark gives the same numbers.
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def operations_in(jaxpr: Any) -> set[str]:
    """The names of a jaxpr's primitives, at any depth."""
    names = set()
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        for inner in jaxprs_in_params(equation.params):
            names |= operations_in(inner)
    return names
