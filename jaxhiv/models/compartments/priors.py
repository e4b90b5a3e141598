"""The ranges and priors of a compartment model's parameters, as plain data."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array

from jaxhiv.parameters import PROBABILITY, RATE, REAL, SIMPLEX, Constraint, Scalar

_RANGES = {"positive": RATE, "share": PROBABILITY, "any": REAL, "shares": SIMPLEX}

# The log density, up to a constant, from the value and the distribution's numbers.
_LOG_DENSITIES: dict[str, Callable[..., Any]] = {
    "uniform": lambda x, low, high: jnp.zeros_like(x),
    "loguniform": lambda x, low, high: -jnp.log(x),
    "normal": stats.norm.logpdf,
    "lognormal": lambda x, mid, sigma: stats.norm.logpdf(jnp.log(x / mid), 0, sigma) - jnp.log(x),
    "beta": lambda x, a, b: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x),
    "gamma": lambda x, shape, rate: (shape - 1) * jnp.log(x) - rate * x,
    "dirichlet": lambda x, concentration: (concentration - 1) * jnp.log(x),
}


class Range(NamedTuple):
    """Where a parameter may lie. A fit keeps it within any `limits`, on the logit scale."""

    kind: str = "positive"
    limits: tuple[float, float] | None = None

    def constraint(self) -> Constraint:
        """The range with its free coordinates."""
        limits = (0.0, 1.0) if self.kind == "share" and self.limits is None else self.limits
        return _RANGES[self.kind] if limits is None else _between(_RANGES[self.kind], *limits)


@functools.cache
def _between(rule: Constraint, low: float, high: float) -> Constraint:
    return Constraint(
        rule.description,
        rule.holds,
        lambda value: special.logit((value - low) / (high - low)),
        lambda free: low + (high - low) * special.expit(free),
    )


@dataclasses.dataclass(frozen=True)
class StatedDistribution:
    """A prior: its family, and each of its numbers for all elements or along the last axes."""

    family: str
    numbers: tuple[Any, ...]

    def log_density(self, value: Array, rule: Constraint) -> Scalar:
        """In the free coordinates of `rule`, up to a constant."""
        density = _LOG_DENSITIES[self.family](value, *map(np.array, self.numbers)).sum()
        if rule is SIMPLEX:
            return density + jnp.log(value).sum()
        slope = jax.jvp(rule.from_free, (rule.to_free(value),), (jnp.ones_like(value),))[1]
        return density + jnp.log(slope).sum()


def random_walk(free: Array, knots: tuple[float, ...], change_sd: float) -> Scalar:
    """The log density of a smooth curve's changes from knot to knot, up to a constant."""
    changes = jnp.diff(free, axis=0) / (change_sd * math.sqrt(knots[1] - knots[0]))
    return -0.5 * jnp.sum(changes**2)
