"""Phase-type durations: the time that a Markov chain takes to leave its stages."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxhiv.durations.base import Duration, compiled, infinite_where
from jaxhiv.durations.family import Family
from jaxhiv.errors import InputError
from jaxhiv.numerics.matrix_exponential import (
    log_state_probabilities,
    transition_matrix,
    with_exit_state,
)
from jaxhiv.numerics.special import Tails, Values, consistent_tails, log1mexp, log_sum_exp
from jaxhiv.parameters import POSITIVE, RATE, SIMPLEX, Scalar, parameter

ByStage = Float[Array, " stage"]
BetweenStages = Float[Array, "stage stage"]


class PhaseType(Duration):
    """Survival is the sum of initial_shares @ exp(generator t)."""

    _holds_at_start: ClassVar[bool] = True

    @abc.abstractmethod
    def generator(self) -> BetweenStages:
        """The rates from row to column, with minus the whole rate of leaving on the diagonal."""

    @abc.abstractmethod
    def exit_rates(self) -> ByStage:
        """The rate at which the event happens in each stage."""

    def initial_shares(self) -> ByStage:
        """The share that begins in each stage."""
        exits = self.exit_rates()
        return jnp.asarray(np.eye(len(exits), dtype=exits.dtype)[0])

    @compiled
    def occupancy(self, t: ArrayLike) -> Float[Array, "... stage"]:
        """The probability of being in each stage at time t. It sums to the survival."""
        before, never, inside = self._locate(t)
        shares = self.initial_shares() @ transition_matrix(self.generator(), inside)
        return jnp.where(before[..., None], self.initial_shares(), shares * ~never[..., None])

    def _log_occupancy(self, t: Values) -> tuple[Float[Array, "... stage"], Values]:
        """The log probability of each stage, and of having left."""
        with_exit = with_exit_state(self.generator(), self.exit_rates())
        logs = log_state_probabilities(with_exit, jnp.pad(self.initial_shares(), (0, 1)), t)
        return logs[..., :-1], logs[..., -1]

    def _log_tails(self, t: Values) -> Tails:
        log_in_stages, log_cdf = self._log_occupancy(t)
        return consistent_tails(log_cdf, log_sum_exp(log_in_stages))

    def _log_density(self, t: Values) -> Values:
        return log_sum_exp(self._log_occupancy(t)[0], self.exit_rates())

    def _log_hazard(self, t: Values) -> Values:
        stages = self._log_occupancy(t)[0]
        return log_sum_exp(jax.nn.log_softmax(stages), self.exit_rates())

    def _moments(self) -> tuple[Scalar, Scalar]:
        """E T^k = k! a (-Q)^-k 1, for the initial shares a and the generator Q (Neuts 1981).

        They are infinite if the chain can reach a stage from which no exit can be reached.
        """
        generator, shares = self.generator(), self.initial_shares()
        leads_to = _reachable(generator > 0)
        trapped = ~(leads_to & (self.exit_rates() > 0)).any(axis=1)
        may_never_happen = (leads_to & trapped & (shares > 0)[:, None]).any()
        leaving = jnp.where(trapped[:, None], jnp.eye(len(shares), dtype=shares.dtype), -generator)
        mean_from_stage = jnp.linalg.solve(leaving, jnp.ones_like(shares))
        mean = shares @ mean_from_stage
        second_moment = 2 * shares @ jnp.linalg.solve(leaving, mean_from_stage)
        return infinite_where(may_never_happen, mean, second_moment - mean**2)


def _reachable(moves: Bool[Array, "stage stage"]) -> Bool[Array, "stage stage"]:
    """Whether the column can follow the row: the transitive closure, by repeated squaring."""
    reachable = moves | jnp.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reachable = (reachable[:, :, None] & reachable).any(axis=1)
    return reachable


class Exponential(PhaseType, Family):
    """A constant hazard: the phase-type duration of one stage."""

    rate: Scalar = parameter(POSITIVE)

    @classmethod
    def _guess(cls, time: Scalar, variation: Scalar) -> Self:
        return cls(1 / time)

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.rate / factor)

    def generator(self) -> BetweenStages:
        return -self.rate[None, None]

    def exit_rates(self) -> ByStage:
        return self.rate[None]

    def _log_tails(self, t: Values) -> Tails:
        return log1mexp(-self.rate * t), -self.rate * t

    def _log_density(self, t: Values) -> Values:
        return jnp.log(self.rate) - self.rate * t

    def _log_hazard(self, t: Values) -> Values:
        return jnp.where(jnp.isnan(t), t, jnp.log(self.rate))

    def _quantile(self, p: Values) -> Values:
        return -jnp.log1p(-p) / self.rate

    def _moments(self) -> tuple[Scalar, Scalar]:
        return 1 / self.rate, self.rate**-2


class Staged(PhaseType):
    """Passage through stages in order, leaving each at its own constant rate."""

    rates: ByStage = parameter(POSITIVE, axes=("stage",))

    def __check_init__(self) -> None:
        if self.rates.ndim != 1 or not self.rates.size:
            raise InputError("Staged: rates must be a list of one or more numbers.")

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.rates / factor)

    def generator(self) -> BetweenStages:
        return jnp.diag(self.rates[:-1], 1) - jnp.diag(self.rates)

    def exit_rates(self) -> ByStage:
        return jnp.pad(self.rates[-1:], (len(self.rates) - 1, 0))

    def _moments(self) -> tuple[Scalar, Scalar]:
        return (1 / self.rates).sum(), (self.rates**-2).sum()

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
        stays = jax.random.exponential(key, (*shape, len(self.rates)), self.rates.dtype)
        return (stays / self.rates).sum(axis=-1)


class MultiState(PhaseType):
    """Any moves between stages, backward ones included.

    `transitions[i, j]` is the rate from stage i to stage j, with 0 on the diagonal, and
    `exits[i]` the rate of the event in stage i. Everyone begins in the first stage unless
    `initial` gives shares. Those who reach a stage with no way to an exit never have the event.
    """

    transitions: BetweenStages = parameter(RATE, axes=("stage", "next_stage"))
    exits: ByStage = parameter(RATE, axes=("stage",))
    initial: ByStage | None = parameter(SIMPLEX, axes=("stage",), default=None)

    def __check_init__(self) -> None:
        if self.exits.ndim != 1 or not self.exits.size:
            raise InputError("MultiState: exits must be a list with one rate for each stage.")
        count = len(self.exits)
        for name, shape in {"transitions": (count, count), "initial": (count,)}.items():
            value = getattr(self, name)
            if value is not None and value.shape != shape:
                raise InputError(
                    f"MultiState: with {count} exits, {name} must have shape {shape}, "
                    f"not {value.shape}."
                )
        traced = isinstance(self.transitions, jax.core.Tracer)
        if not traced and np.diagonal(np.asarray(self.transitions)).any():
            raise InputError(
                "MultiState: transitions must have 0 on the diagonal. Give the rate of the event "
                "in exits."
            )

    @classmethod
    def time_to(
        cls, generator: Any, target: int | Sequence[int], *, start: int | ArrayLike = 0
    ) -> Self:
        """The time until a chain first enters a target state. States are numbered from 0.

        `start` is a state, or shares of all states. The stages are the other states, in order.
        """
        generator = jnp.asarray(generator, dtype=float)
        states, targets = np.arange(len(generator)), np.unique(target)
        others = np.setdiff1d(states, targets)
        starts_in_one_state = isinstance(start, int | np.integer)
        if not np.isin(targets, states).all() or (starts_in_one_state and start not in others):
            raise InputError(
                f"The start and the target must be different states from 0 to {states[-1]}, "
                f"not {start} and {target}."
            )
        shares = (states == start).astype(float) if starts_in_one_state else jnp.asarray(start)
        moves = jnp.where(np.eye(len(states), dtype=bool), 0, generator)[others]
        return cls(moves[:, others], moves[:, targets].sum(axis=1), shares[others])

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.transitions / factor, self.exits / factor, self.initial)

    def generator(self) -> BetweenStages:
        return self.transitions - jnp.diag(self.transitions.sum(axis=1) + self.exits)

    def exit_rates(self) -> ByStage:
        return self.exits

    def initial_shares(self) -> ByStage:
        if self.initial is None:
            return super().initial_shares()
        return self.initial / self.initial.sum()
