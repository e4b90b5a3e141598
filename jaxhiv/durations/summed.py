"""One waiting time followed by another, independent of it."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxhiv.durations.base import Duration
from jaxhiv.durations.composites import Composite, Mixture, Shifted, check_parts, is_unbounded
from jaxhiv.durations.convolved import Convolved
from jaxhiv.durations.phase_type import MultiState, PhaseType
from jaxhiv.errors import InputError
from jaxhiv.numerics.special import Tails, Values
from jaxhiv.parameters import Scalar

MOST_TERMS = 3
_TIMES_AT_ONCE = 4


class Summed(Composite):
    """first + second: exact for phase-type parts, even shifted or mixed; else by quadrature."""

    first: Duration
    second: Duration

    def __check_init__(self) -> None:
        check_parts("Summed", self.first, self.second)
        terms = _quadrature_terms(self)
        if terms > MOST_TERMS:
            raise InputError(
                f"This sum has {terms} parts to add by quadrature, and the limit is {MOST_TERMS}: "
                "each one takes about 550 times the work. Write some parts as exponential or "
                "staged durations, whose sums are exact."
            )

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.first.rescaled(factor), self.second.rescaled(factor))

    def _start(self) -> Scalar | float:
        if is_unbounded(self.first) or is_unbounded(self.second):
            return -math.inf
        return self.first._start() + self.second._start()

    def _log_tails(self, t: Values) -> Tails:
        return self._in_batches(_add(self.first, self.second).log_tails, t)

    def _log_density(self, t: Values) -> Values:
        return self._in_batches(_add(self.first, self.second).log_density, t)

    def _in_batches(self, function: Callable[[Values], Any], t: Values) -> Any:
        """Quadrature within quadrature takes about 20 MB for each time that is held at once."""
        if _quadrature_terms(self) < MOST_TERMS or t.size <= _TIMES_AT_ONCE:
            return function(t)
        at_time = jax.checkpoint(lambda time: function(time))
        values = jax.lax.map(at_time, t.ravel(), batch_size=_TIMES_AT_ONCE)
        return jax.tree.map(lambda flat: flat.reshape(t.shape), values)

    def _moments(self) -> tuple[Scalar, Scalar]:
        first_mean, first_variance = self.first._moments()
        second_mean, second_variance = self.second._moments()
        return first_mean + second_mean, first_variance + second_variance

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
        first_key, second_key = jax.random.split(key)
        return self.first._sample(first_key, shape) + self.second._sample(second_key, shape)


def _quadrature_terms(duration: Duration) -> int:
    """The parts of a sum once exact sums are joined, or 0 if the whole is exact."""
    if isinstance(duration, Shifted):
        return _quadrature_terms(duration.base)
    if isinstance(duration, Mixture):
        return max(map(_quadrature_terms, duration.components))
    if isinstance(duration, Summed):
        terms = [_quadrature_terms(part) for part in (duration.first, duration.second)]
        return sum(max(count, 1) for count in terms) if any(terms) else 0
    return 0 if isinstance(duration, PhaseType) else 1


def _add(first: Duration, second: Duration) -> Duration:
    """The sum, with shifts and mixtures moved outside so that quadrature meets no hidden edge."""
    dtype = first._dtype()
    for part, other in ((first, second), (second, first)):
        if isinstance(part, Summed):
            return _add(_add(part.first, part.second), other)
        if isinstance(part, Shifted):
            return _cast(Shifted(_add(part.base, other), part.shift), dtype)
        if isinstance(part, Mixture):
            return _cast(
                Mixture(
                    tuple(_add(component, other) for component in part.components), part.weights
                ),
                dtype,
            )
    if isinstance(first, PhaseType) and isinstance(second, PhaseType):
        return _cast(_in_series(first, second), dtype)
    return Convolved(first, second)


def _cast(duration: Duration, dtype: jnp.dtype) -> Duration:
    """Constructors widen parameters to the default precision; this undoes that."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype), duration)


def _in_series(first: PhaseType, second: PhaseType) -> MultiState:
    """One chain in which leaving the first chain's stages starts the second's."""
    handover = jnp.outer(first.exit_rates(), second.initial_shares())
    first_stages, second_stages = handover.shape
    generator = jnp.block(
        [[first.generator(), handover], [jnp.zeros_like(handover.T), second.generator()]]
    )
    return MultiState(
        jnp.where(jnp.eye(first_stages + second_stages, dtype=bool), 0, generator),
        jnp.pad(second.exit_rates(), (first_stages, 0)),
        jnp.pad(first.initial_shares(), (0, second_stages)),
    )
