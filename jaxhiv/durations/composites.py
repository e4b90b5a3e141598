"""Durations made of others: delayed and mixed."""

import functools
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhiv.durations.base import Duration
from jaxhiv.errors import InputError
from jaxhiv.numerics.special import Tails, Values, consistent_tails, log_sum_exp
from jaxhiv.parameters import NON_NEGATIVE, SIMPLEX, Scalar, parameter


def check_parts(owner: str, *parts: object) -> None:
    """Refuse parts of a composite that are not durations."""
    for part in parts:
        if not isinstance(part, Duration):
            raise InputError(f"{owner} is made of durations such as Weibull(2, 9), not {part!r}.")


class Composite(Duration):
    """A duration that leaves the ends of its support to its parts."""

    _holds_at_start: ClassVar[bool] = True


class Shifted(Composite):
    """A fixed delay, then the base duration."""

    base: Duration
    shift: Scalar = parameter(NON_NEGATIVE)

    def __check_init__(self) -> None:
        check_parts("Shifted", self.base)

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.base.rescaled(factor), self.shift * factor)

    def _start(self) -> Scalar | float:
        return -math.inf if is_unbounded(self.base) else self.base._start() + self.shift

    def _log_tails(self, t: Values) -> Tails:
        return self.base.log_tails(t - self.shift)

    def _log_density(self, t: Values) -> Values:
        return self.base.log_density(t - self.shift)

    def _log_hazard(self, t: Values) -> Values:
        return self.base._extend(self.base._log_hazard, t - self.shift)

    def _quantile(self, p: Values) -> Values:
        return self.base._quantile(p) + self.shift

    def _moments(self) -> tuple[Scalar, Scalar]:
        mean, variance = self.base._moments()
        return mean + self.shift, variance

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
        return self.base._sample(key, shape) + self.shift


class Mixture(Composite):
    """Each person follows one of the components, with probabilities `weights`."""

    components: tuple[Duration, ...] = eqx.field(converter=tuple)
    weights: Float[Array, " component"] = parameter(SIMPLEX, axes=("component",))

    def __check_init__(self) -> None:
        check_parts("Mixture", *self.components)
        if self.weights.shape != (len(self.components),):
            raise InputError(
                f"Mixture: there are {len(self.components)} components and {self.weights.size} "
                "weights. Give a list with one weight for each."
            )

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(tuple(part.rescaled(factor) for part in self.components), self.weights)

    def _shares(self) -> Float[Array, " component"]:
        return self.weights / self.weights.sum()

    def _start(self) -> Scalar | float:
        if any(map(is_unbounded, self.components)):
            return -math.inf
        return functools.reduce(jnp.minimum, (part._start() for part in self.components))

    def _mix(self, logs: list[Values] | tuple[Values, ...]) -> Values:
        return log_sum_exp(jnp.stack(logs, axis=-1), self._shares())

    def _log_tails(self, t: Values) -> Tails:
        log_cdfs, log_survivals = zip(*(part.log_tails(t) for part in self.components), strict=True)
        return consistent_tails(self._mix(log_cdfs), self._mix(log_survivals))

    def _log_density(self, t: Values) -> Values:
        return self._mix([part.log_density(t) for part in self.components])

    def _moments(self) -> tuple[Scalar, Scalar]:
        """By the law of total variance: variance = sum of w_k (variance_k + (mean_k - mean)^2)."""
        shares = self._shares()
        moments = jnp.array([part._moments() for part in self.components]).T
        is_infinite = (jnp.isinf(moments) & (shares > 0)).any(axis=1)
        means, variances = jnp.where(jnp.isinf(moments), 0, moments)
        mean = shares @ means
        variance = shares @ (variances + (means - mean) ** 2)
        return jnp.where(is_infinite[0], jnp.inf, mean), jnp.where(
            is_infinite[1], jnp.inf, variance
        )

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
        keys = jax.random.split(key, len(self.components) + 1)
        chosen = jax.random.choice(keys[-1], len(self.components), shape, p=self._shares())
        draws = [part._sample(keys[index], shape) for index, part in enumerate(self.components)]
        return jnp.choose(chosen, draws, mode="clip")


def is_unbounded(duration: Duration) -> bool:
    """Whether it reaches below any time, as a Gumbel does. Known without tracing."""
    start = duration._start()
    return isinstance(start, float) and start == -math.inf
