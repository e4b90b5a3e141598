"""Where a compartment model's parameters may lie, as plain data."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy import special

from jaxhiv.parameters import PROBABILITY, RATE, REAL, SIMPLEX, Constraint

_CONSTRAINTS = {"positive": RATE, "share": PROBABILITY, "any": REAL, "shares": SIMPLEX}


class Range(NamedTuple):
    """A parameter's `kind` of range, and any narrower `limits` that its prior sets for a fit."""

    kind: str = "positive"
    limits: tuple[float, float] | None = None

    def ends(self) -> tuple[float, float]:
        """The least and the greatest value in a fit."""
        if self.limits is not None:
            return self.limits
        return {"any": (-math.inf, math.inf), "share": (0.0, 1.0)}.get(self.kind, (0.0, math.inf))

    def constraint(self) -> Constraint:
        """The range with its free coordinates."""
        if self.limits is None and self.kind != "share":
            return _CONSTRAINTS[self.kind]
        return _between(_CONSTRAINTS[self.kind], *self.ends())


@functools.cache
def _between(kind: Constraint, low: float, high: float) -> Constraint:
    """The free coordinate is a logit between two ends, or the log of the distance from one."""
    constraint = functools.partial(Constraint, kind.description, kind.holds)
    if high == math.inf:
        return constraint(lambda value: jnp.log(value - low), lambda free: low + jnp.exp(free))
    if low == -math.inf:
        return constraint(lambda value: -jnp.log(high - value), lambda free: high - jnp.exp(-free))
    return constraint(
        lambda value: special.logit((value - low) / (high - low)),
        lambda free: low + (high - low) * special.expit(free),
    )
