"""Posterior predictive checks: counts in the data against those that the posterior would give.

The models of individuals resample their rows for the bootstrap, which predicts nothing. Each is
therefore checked here on counts whose law follows from the model and the design alone.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.inference.space import element_labels
from jaxhiv.models.ages import AgeModel
from jaxhiv.models.backcalc.regressions import BinomialUptake, Offers
from jaxhiv.models.base import Model
from jaxhiv.models.counts import CountData
from jaxhiv.models.delays import ReportingDelays
from jaxhiv.models.incubation import Incubation, Observations
from jaxhiv.models.joint import JointModel
from jaxhiv.models.partners import PartnerModel
from jaxhiv.models.stages import Panel, StageModel
from jaxhiv.numerics.matrix_exponential import transition_matrix

_FIFTHS = 5


@jax.tree_util.register_static
class Labels(tuple):
    """Names that pass through `jit` untouched."""


_FIFTH_LABELS = Labels(f"fifth {place + 1}" for place in range(_FIFTHS))


class Tally(NamedTuple):
    """Counts by cell: as observed (NaN if not), as expected, and in one simulated replicate."""

    cells: Labels
    observed: Float[Array, " cell"]
    expected: Float[Array, " cell"]
    replicated: Float[Array, " cell"]


@functools.singledispatch
def tallies(model: Model, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
    """The checks of a model, by what they count. Any model of `CountData` has one."""
    if not isinstance(data, CountData):
        return {}
    axes = model.derived_axes("expected")
    cells = Labels(element_labels(model, "count", axes, data.counts.shape))
    counts = (data.counts, model.predict(data), model.simulate_data(key, data).counts)
    return {"counts": Tally(cells, *map(jnp.ravel, counts))}


@tallies.register
def _reports(model: ReportingDelays, data: CountData, key: PRNGKeyArray) -> dict[str, Tally]:
    """Each period keeps its total, as its expectation does: freer replicates would hide misfit."""
    expected = model.predict(data)
    totals = jnp.nansum(data.counts, axis=1)
    shares = data.seen * expected / jnp.where(totals > 0, totals, 1)[:, None]
    cells = Labels(element_labels(model, "count", ("period", "delay"), expected.shape))
    counts = (data.counts, expected, _multinomial(key, totals, shares))
    return {"counts": Tally(cells, *map(jnp.ravel, counts))}


@tallies.register
def _uptake(model: BinomialUptake, data: Offers, key: PRNGKeyArray) -> dict[str, Tally]:
    cells = Labels(f"cell {place + 1}" for place in range(len(data.people)))
    expected, replicated = data.people * model.predict(data), model.simulate_data(key, data).treated
    return {"people who start treatment": Tally(cells, data.treated, expected, replicated)}


@tallies.register
def _waiting_times(model: Incubation, data: Observations, key: PRNGKeyArray) -> dict[str, Tally]:
    """Each person falls in any fifth of their own truncated law with chance 1/5.

    Where an interval spans several fifths, the person's place within it is drawn.
    """
    endless = jnp.full_like(data.lower, jnp.inf)
    below = -endless if data.truncated_below is None else data.truncated_below
    ends = jnp.stack([data.lower, data.upper])

    def share_by(end: Array) -> Array:
        rows = dataclasses.replace(
            data,
            lower=below,
            upper=jnp.where(end > below, end, endless),
            has_exact=False,
            has_censored=True,
        )
        return jnp.where(end > below, model.predict(rows), 0)

    first, last = jax.lax.map(share_by, ends)
    return {"people by fifth of the law": _by_fifth(first, last, data.count, key)}


def _by_fifth(first: Array, last: Array, count: Array, key: PRNGKeyArray) -> Tally:
    """People whose places in their own laws lie between the shares `first` and `last`."""
    edges = np.arange(1, _FIFTHS) / _FIFTHS
    passed = jnp.clip((edges - first[:, None]) / jnp.maximum(last - first, 1e-12)[:, None], 0, 1)
    own_key, new_key = jax.random.split(key)
    observed = _multinomial(own_key, count, jnp.diff(passed, prepend=0, append=1)).sum(axis=0)
    people, equal = observed.sum(), jnp.full(_FIFTHS, 1 / _FIFTHS)
    return Tally(_FIFTH_LABELS, observed, people * equal, _multinomial(new_key, people, equal))


@tallies.register
def _samples(model: AgeModel, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
    """The people in each group of a grouped sample, or else in each fifth of its law."""
    found = {}
    for (name, sample), own in zip(data.items(), jax.random.split(key, len(data)), strict=True):
        law, singles = model.law_of(name), len(sample.values)
        if singles < len(sample.count):
            counts, chances = sample.count[singles:], sample.log_probabilities(law)[singles:]
            chances, people = jax.nn.softmax(chances), counts.sum()
            cells = Labels(f"group {place + 1}" for place in range(len(counts)))
            found[name] = Tally(cells, counts, people * chances, _multinomial(own, people, chances))
            continue
        window = sample.nodes[-1] if len(sample.nodes) else jnp.array([-jnp.inf, jnp.inf])
        shares = law.cdf(jnp.hstack([window.min(), window.max(), sample.values]))
        places = (shares[2:] - shares[0]) / (shares[1] - shares[0])
        found[name] = _by_fifth(places, places, sample.count, own)
    return found


@tallies.register
def _parts(model: JointModel, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
    keys = zip(model.pairs(data), jax.random.split(key, len(model.parts)), strict=True)
    return {
        f"{name}: {check}": tally
        for (name, part, own), own_key in keys
        for check, tally in tallies(part, own, own_key).items()
    }


@tallies.register
def _partners(model: PartnerModel, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
    """Partners who were positive at the diagnosis, among those whose state then is known."""
    positive = data.first_positive <= 0
    known = data.count * (positive | (data.last_negative >= 0))
    limits = jnp.nanquantile(jnp.where(known > 0, data.before, jnp.nan), np.arange(1, 5) / _FIFTHS)
    members = 1.0 * (jnp.searchsorted(limits, data.before) == np.arange(_FIFTHS)[:, None])
    chances = model.predict(data)
    outcomes = (known * positive, known * chances, jax.random.binomial(key, known, chances))
    counts = (members @ outcome for outcome in outcomes)
    return {"partners positive at entry, by length of exposure": Tally(_FIFTH_LABELS, *counts)}


@tallies.register
def _moves(model: StageModel, data: Panel, key: PRNGKeyArray) -> dict[str, Tally]:
    """The state at the next visit, given that no entry of known time came before that visit."""
    states = len(model.states)
    chunks = [blocks.chunks for blocks in data.blocks]
    timed = (
        sum(jnp.tensordot(c.exact * 1.0, data.possible[c.seen], c.seen.ndim) for c in chunks) > 0
    )

    def of_chunk(item: tuple[Any, PRNGKeyArray]) -> Float[Array, "3 state state"]:
        chunk, key = item
        generators = jax.vmap(model.generator)(chunk.covariates[0])
        start = jnp.eye(states)[chunk.start]
        generators *= (~timed | (start > 0))[:, :, None]
        moved = jax.vmap(transition_matrix)(generators, chunk.gap[0])
        chances = jnp.einsum("bi,bpij->bpj", start, moved) * (~timed | (start > 0))[:, None]
        chances /= jnp.maximum(chances.sum(axis=-1, keepdims=True), 1e-300)
        seen = data.possible[chunk.seen[0]]
        usable = (seen.sum(axis=-1) == 1) & ((seen * timed * (1 - start)).sum(axis=-1) == 0)
        weight = chunk.weight * (usable & ~chunk.exact[0])[:, None]
        ends = (
            weight[..., None] * seen[:, None],
            weight[..., None] * chances,
            _multinomial(key, weight, chances),
        )
        return jnp.einsum("bi,kbpj->kij", start, jnp.stack(ends))

    totals = sum(
        jax.lax.map(of_chunk, (chunk, jax.random.split(own, len(chunk.weight)))).sum(axis=0)
        for chunk, own in zip(chunks, jax.random.split(key, len(chunks)), strict=True)
    )
    observed, expected, replicated = jnp.reshape(totals, (3, -1))
    cells = Labels(f"{one} to {other}" for one, other in itertools.product(model.states, repeat=2))
    observed = jnp.where(expected > 0, observed, jnp.nan)
    return {"states at successive visits": Tally(cells, observed, expected, replicated)}


def _multinomial(key: PRNGKeyArray, people: Array, chances: Array) -> Array:
    return jax.random.multinomial(key, jnp.round(people), chances.clip(0, 1) + 1e-300)
