"""Fitting every group, under every treatment that is to be compared, in batches."""

from typing import NamedTuple

import jax
import numpy as np

from jaxhiv import progress
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.infections import Moments, estimate
from jaxhiv.inference.smoothing import Search, Smoothed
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

    @property
    def onset(self) -> np.ndarray:
        """The chance of AIDS by period, for each cohort."""
        return np.asarray(self.tabulated.course(self.data).onset)


class Fitted(NamedTuple):
    """`smoothed` is stripped of the model and the data, which the candidate holds."""

    candidate: Candidate
    smoothed: Smoothed[BackCalculation]
    moments: Moments

    @property
    def aic(self) -> float:
        """Infinite without an optimum."""
        return float(self.smoothed.aic) if self.smoothed.fit.converged else np.inf

    @property
    def overdispersion(self) -> float:
        where = self.smoothed.fit.space.slices().get("errors.overdispersion")
        return float(self.smoothed.fit.position[where][0]) if where else 0.0

    def quick_fit(self) -> Fit[BackCalculation]:
        """The fit of the tabulated model."""
        return self.smoothed.restored(self.candidate.tabulated, self.candidate.data).fit

    def live_fit(self) -> Fit[BackCalculation]:
        """The fit with the model that still holds its durations, for use in a wider fit."""
        return self.smoothed.restored(self.candidate.model, self.candidate.data).fit


def fit_all(candidates: list[Candidate], search: Search) -> list[Fitted]:
    """Each candidate's fit, at its own smoothing, with its arrays on the host."""
    pairs = [(candidate.tabulated, candidate.data) for candidate in candidates]
    if len(pairs) == 1:
        with progress.task("Fitting"):
            return [Fitted(candidates[0], *jax.tree.map(np.asarray, estimate(search, pairs[0])))]
    most = max(_NUMBERS_PER_BATCH // len(pairs[0][1].edges) ** 2, jax.local_device_count())
    batches = -(-len(pairs) // most)
    size, fits = -(-len(pairs) // batches), []
    with progress.task("Fitting the groups", len(pairs)) as advance:
        for first in range(0, len(pairs), size):
            members = candidates[first : first + size]
            batch = (pairs[first : first + size] + pairs[:size])[:size]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
            leaves, tree = jax.tree.flatten(map_sharded(estimate, search, stacked, chunk=1))
            for member, *own in zip(members, *map(np.asarray, leaves), strict=False):
                fits.append(Fitted(member, *jax.tree.unflatten(tree, map(np.asarray, own))))
            advance(len(members))
    return fits
