"""The staged Markov model: its likelihood and the waiting times that follow from it.

A continuous-time Markov chain with proportional intensities is fitted to states seen at visits, as
in Longini and others (1989). `likelihood.py` gives the likelihood, and `passage.py` the times.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxhiv.durations import MultiState
from jaxhiv.models.base import Model, Order
from jaxhiv.models.resampling import times_drawn
from jaxhiv.models.stages.likelihood import log_chances, over_chunks
from jaxhiv.models.stages.panel import Chunks, Panel, StepBlocks
from jaxhiv.models.stages.passage import always_arrives, passage
from jaxhiv.models.tallies import Labels, Tally, multinomial
from jaxhiv.numerics.matrix_exponential import transition_matrix
from jaxhiv.parameters import POSITIVE, PROBABILITY, REAL, Constraint, Scalar, parameter

Matrix = Float[Array, "state state"]

# A move that some group never makes is an ordinary finding, which leaves the other estimates
# sound. With these distant bounds the search ends there, and does not report divergence.
_VANISHING = dataclasses.replace(POSITIVE, lower=-200.0)
_EFFECT = dataclasses.replace(REAL, lower=-200.0, upper=200.0)


class StageModel(Model):
    """A chain that makes move m at rate rates[m] * exp(sum of effects[c, m] * z[c] / scales[c]).

    `moves` are pairs of places in `states`, and z are the covariates, measured from the values
    at which `rates` hold. Derived quantities hold at those values too: they include transition
    probabilities at `times`, and the time from the state `start` to the first of `targets`.
    """

    rates: Float[Array, " move"] = parameter(_VANISHING, axes=("move",))
    states: tuple[str, ...] = eqx.field(static=True)  # type: ignore[misc]
    moves: tuple[tuple[int, int], ...] = eqx.field(static=True)  # type: ignore[misc]
    effects: Float[Array, "covariate move"] | None = parameter(
        _EFFECT, axes=("covariate", "move"), default=None
    )
    covariates: tuple[str, ...] = eqx.field(static=True, default=())
    scales: Float[ArrayLike, " covariate"] = 1.0
    times: Float[ArrayLike, " time"] = eqx.field(default_factory=lambda: np.ones(1))
    start: int = eqx.field(static=True, default=0)
    targets: tuple[int, ...] = eqx.field(static=True, default=())

    def generator(self, covariates: Float[Array, " covariate"] | None = None) -> Matrix:
        """The rates from row to column, with minus the whole rate of leaving on the diagonal."""
        rates = self.rates
        if self.effects is not None and covariates is not None:
            rates = rates * jnp.exp((covariates / self.scales) @ self.effects)
        origin, destination = np.eye(len(self.states))[np.transpose(self.moves)]
        return (origin.T * rates) @ (destination - origin)

    def duration(self) -> MultiState:
        """The time from `start` to the first of `targets`, as other models accept it."""
        return MultiState.time_to(self.generator(), self.targets, start=self.start)

    def transient(self) -> list[int]:
        """The states that can be left."""
        return sorted({origin for origin, _ in self.moves})

    def predict(self, data: Panel) -> Array:
        """The probability of each stretch, or its density if it ends in an exact entry."""

        def of_blocks(blocks: StepBlocks) -> Array:
            logs = over_chunks(lambda chunk: self._log_chances(chunk, data), blocks.chunks)
            return jnp.exp(logs).ravel()[blocks.place]

        return jnp.concatenate([of_blocks(blocks) for blocks in data.blocks])

    def log_likelihood(self, data: Panel) -> Scalar:
        def of_chunk(chunk: Chunks) -> Scalar:
            logs = self._log_chances(chunk, data)
            return (chunk.weight * jnp.where(chunk.weight > 0, logs, 0)).sum()

        return jnp.concatenate(
            [over_chunks(of_chunk, blocks.chunks) for blocks in data.blocks]
        ).sum()

    def _log_chances(self, chunk: Chunks, data: Panel) -> Float[Array, "block place"]:
        generators = jax.vmap(jax.vmap(self.generator))(jnp.asarray(chunk.covariates))
        return log_chances(
            generators, jnp.asarray(data.possible)[chunk.seen], chunk, data.series_only
        )

    def simulate_data(self, key: PRNGKeyArray, data: Panel) -> Panel:
        """Resample the subjects. The visits that a death cancelled are unknown, so the design
        cannot be held while histories are drawn anew."""
        drawn = times_drawn(key, data.subjects)

        def reweighted(blocks: StepBlocks) -> StepBlocks:
            old = blocks.chunks.weight
            weight = jnp.zeros(np.size(old)).at[blocks.place].add(drawn[blocks.subject])
            chunks = blocks.chunks._replace(weight=weight.reshape(np.shape(old)))
            return blocks._replace(chunks=chunks)

        return dataclasses.replace(data, blocks=tuple(map(reweighted, data.blocks)))

    def predictive_checks(self, data: Panel, key: PRNGKeyArray) -> dict[str, Tally]:
        return {"states at successive visits": _next_states(self.generator, self.states, data, key)}

    def starting_values(self, data: Panel) -> dict[str, Array]:
        """Crude rates: moves seen over time at risk, as if nothing happened between visits."""
        origin, destination = np.transpose(self.moves)
        moves = jnp.asarray(data.moves_seen)
        time_at_risk = jnp.asarray(data.time_seen)
        time_at_risk = jnp.where(time_at_risk > 0, time_at_risk, time_at_risk.mean())[origin]
        # Those who were next seen further on must have made one of the direct moves.
        direct = np.eye(len(self.states))
        direct[origin, destination] = 1
        indirect = (moves * (1 - direct)).sum(axis=1)[origin] / np.bincount(origin)[origin]
        return {"rates": (moves[origin, destination] + indirect + 0.5) / time_at_risk}

    def derived(self, data: Any) -> dict[str, Array]:
        generator = self.generator()
        leaving = -jnp.diagonal(generator)
        mean_stay = 1 / leaving[np.array(self.transient())]
        derived = {
            "mean_stay": mean_stay,
            "median_stay": np.log(2) * mean_stay,
            "next_state": self.rates / leaving[np.transpose(self.moves)[0]],
        }
        if self.effects is not None:
            derived["hazard_ratios"] = jnp.exp(self.effects / jnp.reshape(self.scales, (-1, 1)))
        return derived | passage(generator, self.reachable(), self.times, self.start, self.targets)

    def reachable(self) -> Bool[np.ndarray, "state state"]:
        """Whether the column can follow the row without passing through one of `targets`."""
        count = len(self.states)
        links = np.eye(count)
        for origin, destination in self.moves:
            if origin not in self.targets:
                links[origin, destination] = 1
        return np.linalg.matrix_power(links, count) > 0

    def always_arrives(self) -> bool:
        """Whether everyone who begins in `start` comes to one of `targets`."""
        return always_arrives(self.reachable(), self.start, self.targets)

    def derived_constraints(self) -> dict[str, Constraint]:
        positive = ("rates", "mean_stay", "median_stay", "hazard_ratios", "mean", "median")
        shares = ("next_state", "probabilities", "reached", "ever_reached")
        return dict.fromkeys(positive, POSITIVE) | dict.fromkeys(shares, PROBABILITY)

    def derived_order(self, data: Any) -> Order:
        return Order(rising=("reached",))

    def derived_axes(self, name: str) -> tuple[str, ...]:
        return {
            "mean_stay": ("transient",),
            "median_stay": ("transient",),
            "next_state": ("move",),
            "hazard_ratios": ("covariate", "move"),
            "probabilities": ("time", "state", "state"),
            "reached": ("time",),
        }.get(name, ())

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {
            "state": self.states,
            "transient": tuple(self.states[state] for state in self.transient()),
            "move": tuple(
                f"{self.states[origin]}-{self.states[destination]}"
                for origin, destination in self.moves
            ),
            "covariate": self.covariates,
        }


def _next_states(
    generator: Callable[[Array], Array], labels: tuple[str, ...], data: Panel, key: PRNGKeyArray
) -> Tally:
    """The state at the next visit, given that no entry of known time came before that visit.

    An exact entry, such as a death, ends an interval early, so the gap depends on the outcome. The
    check therefore conditions on avoiding the states whose entries are timed, and leaves out the
    steps that end in one of them or in a censored state.
    """
    states = len(labels)
    chunks = [blocks.chunks for blocks in data.blocks]
    exact_entries = sum(
        jnp.tensordot(chunk.exact * 1.0, data.possible[chunk.seen], chunk.seen.ndim)
        for chunk in chunks
    )
    is_timed = exact_entries > 0

    def of_chunk(item: tuple[Any, PRNGKeyArray]) -> Float[Array, "3 state state"]:
        chunk, key = item
        generators = jax.vmap(generator)(chunk.covariates[0])
        start = jnp.eye(states)[chunk.start]
        generators *= (~is_timed | (start > 0))[:, :, None]
        transitions = jax.vmap(transition_matrix)(generators, chunk.gap[0])
        chances = (
            jnp.einsum("bi,bpij->bpj", start, transitions) * (~is_timed | (start > 0))[:, None]
        )
        chances /= jnp.maximum(chances.sum(axis=-1, keepdims=True), 1e-300)
        allowed = data.possible[chunk.seen[0]]
        usable = (allowed.sum(axis=-1) == 1) & (
            (allowed * is_timed * (1 - start)).sum(axis=-1) == 0
        )
        weight = chunk.weight * (usable & ~chunk.exact[0])[:, None]
        ends = (
            weight[..., None] * allowed[:, None],
            weight[..., None] * chances,
            multinomial(key, weight, chances),
        )
        return jnp.einsum("bi,kbpj->kij", start, jnp.stack(ends))

    totals = sum(
        jax.lax.map(of_chunk, (chunk, jax.random.split(blocks_key, len(chunk.weight)))).sum(axis=0)
        for chunk, blocks_key in zip(chunks, jax.random.split(key, len(chunks)), strict=True)
    )
    observed, expected, replicated = jnp.reshape(totals, (3, -1))
    pairs = itertools.product(labels, repeat=2)
    cells = Labels(f"{origin} to {destination}" for origin, destination in pairs)
    observed = jnp.where(expected > 0, observed, jnp.nan)
    return Tally(cells, observed, expected, replicated)
