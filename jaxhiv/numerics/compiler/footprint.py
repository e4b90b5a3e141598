"""The memory that a loop needs, estimated from its trace before anything is compiled."""

from collections.abc import Callable
from typing import Any

import jax

from jaxhiv.programs.internals import jaxprs_in_params, partial_eval


def bytes_held(function: Callable[[Any], Any], inputs: Any) -> int:
    """The bytes of all that the function's loops carry or stack, such as an adjoint's tape."""
    jaxpr = jax.make_jaxpr(function)(inputs).jaxpr
    # Without dead code, which may include the whole tape.
    needed, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), True)
    return _in_loops(needed)


def _in_loops(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("scan", "while"):
            total += sum(out.aval.size * out.aval.dtype.itemsize for out in equation.outvars)
        total += sum(map(_in_loops, jaxprs_in_params(equation.params)))
    return total
