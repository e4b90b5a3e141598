"""Fitting every group, under every treatment that is to be compared, in batches."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhiv import progress
from jaxhiv.inference.smoothing import Search, Smoothed, fit_smoothed
from jaxhiv.models.backcalc import BackCalculation, CaseSeries
from jaxhiv.numerics.sharding import map_sharded

# Each member of a batch holds its own matrices of periods by periods.
_NUMBERS_PER_BATCH = 2**22


class Candidate(NamedTuple):
    """One model of one group. `tabulated` is `model` with its course worked out."""

    group: str
    classes: int | None
    model: BackCalculation
    tabulated: BackCalculation
    data: CaseSeries


class Fitted(NamedTuple):
    candidate: Candidate
    smoothed: Smoothed[BackCalculation]

    @property
    def aic(self) -> float:
        """Infinite without an optimum."""
        return float(self.smoothed.aic) if self.smoothed.fit.converged else np.inf


def fit_all(candidates: list[Candidate], search: Search) -> list[Fitted]:
    """Each candidate's fit, at its own smoothing, with its arrays on the host."""
    pairs = [(candidate.tabulated, candidate.data) for candidate in candidates]
    if len(pairs) == 1:
        found = fit_smoothed(*pairs[0], search, smoothed="components")
        return [Fitted(candidates[0], jax.tree.map(np.asarray, found))]
    most = max(_NUMBERS_PER_BATCH // len(pairs[0][1].edges) ** 2, jax.local_device_count())
    batches = -(-len(pairs) // most)
    size, fits = -(-len(pairs) // batches), []
    with progress.task("Fitting the groups", len(pairs)) as advance:
        for first in range(0, len(pairs), size):
            members = candidates[first : first + size]
            batch = (pairs[first : first + size] + pairs[:size])[:size]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
            found = jax.device_get(map_sharded(_fit_one, search, stacked, chunk=1))
            fits += [_member(found, index, member) for index, member in enumerate(members)]
            advance(len(members))
    return fits


def _fit_one(search: Search, pair: tuple[BackCalculation, CaseSeries]) -> Smoothed:
    return fit_smoothed(*pair, search, smoothed="components").stripped()


def _member(batch: Any, index: int, candidate: Candidate) -> Fitted:
    found = jax.tree.map(lambda leaf: np.asarray(leaf[index]), batch)
    return Fitted(candidate, found.restored(candidate.tabulated, candidate.data))


def live_fit(fitted: Fitted) -> Any:
    """The fit with the model that still holds its durations, for use in a wider fit."""
    fit = fitted.smoothed.fit
    model = dataclasses.replace(
        fitted.candidate.model,
        components=fit.model.components,
        smoothing=fit.model.smoothing,
        errors=fit.model.errors,
    )
    return dataclasses.replace(fit, model=model)
