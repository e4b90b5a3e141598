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

# What XLA compiles in place. It hands reductions and matrix products to libraries, which a kernel
# cannot call.
_IN_PLACE = frozenset(
    """abs add add_any and broadcast_in_dim clamp concatenate cond convert_element_type copy cos div
    dynamic_slice dynamic_update_slice eq exp expm1 floor ge gt integer_pow iota is_finite jit le
    log log1p logistic lt max min mul ne neg not or pad pow rem reshape rev rsqrt scan select_n sign
    sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack while
    xla_metadata_value""".split()  # noqa: SIM905
)


def run_as_kernel(
    function: Callable[[list[Array]], list[Array]], inputs: list[Array]
) -> list[Array]:
    """`function(inputs)`, vectorised along the lanes: one kernel, or else its loops are."""
    traced = jax.make_jaxpr(function)(inputs)
    # Left to itself, XLA keeps some of the unused values that nested loops carry.
    needed = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)[0]
    traced = jax.make_jaxpr(lambda x: eval_jaxpr(needed, traced.consts, *x))(inputs)
    if _is_in_place(whole := vectorised(traced)):
        return _run_whole(whole, inputs)
    in_parts = vectorised(traced, _run_inner)
    return eval_jaxpr(in_parts.jaxpr, in_parts.consts, *inputs)


def _run_inner(loop: Callable[[Any, list], list[Array]], body: Any, operands: list) -> list[Array]:
    if not _is_in_place(whole := vectorised(body)):
        return loop(vectorised(body, _run_inner), operands)
    operands = list(map(jnp.asarray, operands))
    return _run_whole(jax.make_jaxpr(lambda inputs: loop(whole, inputs))(operands), operands)


def _is_in_place(traced: Any) -> bool:
    return operations_in(traced.jaxpr) <= _IN_PLACE


def _run_whole(traced: Any, inputs: list[Array]) -> list[Array]:
    @jax.jit
    def kernel(consts: list[Array], inputs: list[Array]) -> list[Array]:
        corners = [each[(0,) * each.ndim] for each in (*consts, *inputs) if each.size]
        return [*eval_jaxpr(traced.jaxpr, consts, *inputs), sum(corners, jnp.zeros(()))]

    # XLA aborts on a kernel with an argument that it never reads. So a corner of each is read,
    # and the barrier keeps constant arguments from being copied in.
    results = kernel(*jax.lax.optimization_barrier((list(traced.consts), inputs)))[:-1]
    # XLA marks its own tiny loops so. A version that ignores the mark gives the same numbers.
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def operations_in(jaxpr: Any) -> set[str]:
    """The names of a jaxpr's primitives, at any depth."""
    inner = (each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*map(operations_in, inner))
