"""Adaptive importance sampling, for any posterior of few dimensions. It needs no gradients.

The proposal starts as the approximation at the best fit, and becomes a mixture fitted to all the
draws so far (Cornuet and others 2012). Only draws made after its last change are kept, so that
neither the estimates nor the diagnostic are flattered by a proposal fitted to those very draws.
Where the weights stay uneven, that mixture proposes the moves of Metropolis chains instead.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxhiv import progress
from jaxhiv.inference.bayes.bends import Logs, Points
from jaxhiv.inference.bayes.metropolis import FAMILIES, WALKERS, walk
from jaxhiv.inference.bayes.mixture import Proposal, resample
from jaxhiv.inference.bayes.pareto import MOST_PARETO_K, Weights, effective_size, smooth

BATCH = 16 * WALKERS
MOST_DIMENSIONS = 40
# Sampling goes on until the draws that are returned are worth this share of their number.
EFFECTIVE_SHARE = 0.7
# A tail index from 0.5 to 0.7 is usable, but often marks a tail that the proposal can still learn.
_GOOD_PARETO_K = 0.5
_ADAPTING_BATCHES = 12
# The cost of weighting every draw by every proposal grows with the square of this.
_REMEMBERED_BATCHES = 32
# Beyond this many evaluations for each draw, chains are the quicker.
_MOST_EVALUATIONS_A_DRAW = 15
_SHRINKING = 0.3


class Sample(NamedTuple):
    """Equally weighted draws, some of them repeated, in random order.

    `effective_draws` allows for the repeats. Weighted draws have a `pareto_k`, and chains an
    `r_hat`; the other is None.
    """

    points: Points
    effective_draws: float
    pareto_k: float | None
    r_hat: float | None
    evaluations: int
    adaptations: int

    def facts(self) -> dict[str, float]:
        """The row of the table `sampler`."""
        known = {name: value for name, value in self._asdict().items() if value is not None}
        return {"draws": len(known.pop("points"))} | known


class _History:
    """Every draw so far, with its density under the target and under all the proposals together."""

    def __init__(self, size: int) -> None:
        self.points, self.target, self.proposed = np.empty((0, size)), np.empty(0), np.empty(0)
        self.proposals: list[Proposal] = []

    def add(self, proposal: Proposal, points: Points, target: Logs) -> None:
        self.proposals.append(proposal)
        earlier = np.logaddexp(self.proposed, proposal.log_density(self.points))
        latest = logsumexp([each.log_density(points) for each in self.proposals], axis=0)
        self.points = np.concatenate([self.points, points])
        self.target, self.proposed = np.append(self.target, target), np.append(earlier, latest)

    def weights(self) -> Weights:
        return _tempered(self.target - self.proposed, least=10 * self.points.shape[1])

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """A mixture fitted to the draws, or a narrower one while few of them have any density."""
        if self.is_barren():
            return Proposal.around_zero(_SHRINKING * self.proposals[-1].mixture.roots[0])
        weights = self.weights()
        return Proposal.fitted(self.points, weights, effective_size(weights), rng)

    def is_barren(self) -> bool:
        return bool(np.isfinite(self.target).sum() <= 10 * self.points.shape[1])


def importance_sample(
    log_density: Callable[[Points], Logs],
    start: Float[np.ndarray, " size"],
    root: Float[np.ndarray, "size size"],
    draws: int,
    seed: int,
) -> Sample:
    """Draw from a density near `start`, of covariance roughly `root @ root.T`.

    `log_density` gets `WALKERS` points at a time. Where it is not finite, a point has no weight.
    """

    scales = np.linalg.norm(root, axis=1)

    def scaled(points: Points) -> Logs:
        parts = np.split(start + scales * points, len(points) // WALKERS)
        logs = np.concatenate([log_density(part) for part in parts])
        return np.where(np.isfinite(logs), logs, -np.inf)

    rng, history = np.random.default_rng(seed), _History(len(start))
    first = Proposal.around_zero(root / scales[:, None])
    with progress.task("Importance sampling"):
        sample, is_done = _by_weights(scaled, first, history, draws, rng)
    if not (is_done or history.is_barren()):
        starts = history.points[resample(history.weights(), FAMILIES, rng)]
        with progress.task("Running chains, since the weights are uneven"):
            points, mixed, evaluations = walk(scaled, starts, history.proposal(rng), draws, rng)
        # A coordinate that never moved has NaN, which fails every check.
        effective = float(np.min([mixed.ess_bulk, mixed.ess_tail]).clip(max=draws))
        evaluations += sample.evaluations
        r_hat = float(mixed.r_hat.max())
        sample = Sample(points, effective, None, r_hat, evaluations, sample.adaptations)
    return sample._replace(points=start + scales * sample.points)


def _by_weights(
    log_density: Callable[[Points], Logs],
    proposal: Proposal,
    history: _History,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Sample, bool]:
    """The weighted sample, and whether it is good. It stops as soon as that looks out of reach."""
    allowed = _MOST_EVALUATIONS_A_DRAW * max(draws, BATCH) / BATCH
    points, ratios, adaptations = history.points[:0], np.empty(0), 0
    for batches in itertools.count(1):
        batch = proposal.sample(rng, BATCH)
        target = log_density(batch)
        points = np.concatenate([points, batch])
        ratios = np.append(ratios, target - proposal.log_density(batch))
        chosen, effective, pareto_k = _select(ratios, draws, rng)
        is_done = pareto_k <= _GOOD_PARETO_K and effective >= EFFECTIVE_SHARE * draws
        if is_done:
            break
        if batches <= _REMEMBERED_BATCHES:
            history.add(proposal, batch, target)
        if batches >= _ADAPTING_BATCHES:
            if (
                pareto_k > MOST_PARETO_K
                or max(_needed(ratios, draws), len(ratios) / BATCH) > allowed
            ):
                break
        elif pareto_k > _GOOD_PARETO_K or _needed(ratios, draws) > batches + len(ratios) / BATCH:
            proposal, adaptations = history.proposal(rng), adaptations + 1
            points, ratios = points[:0], ratios[:0]
    points = points[rng.permutation(chosen)]
    return Sample(points, effective, pareto_k, None, batches * BATCH, adaptations), is_done


def _select(ratios: Logs, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """The draws to return, what they are worth, and the diagnostic."""
    if not np.isfinite(ratios).any():
        return np.zeros(draws, int), 0.0, math.inf
    weights, pareto_k = smooth(ratios)
    chosen = resample(weights, draws, rng)
    return chosen, effective_size(np.bincount(chosen)), pareto_k


def _needed(ratios: Logs, draws: int) -> float:
    """About how many batches the present proposal needs in all."""
    return len(ratios) / BATCH * draws / effective_size(smooth(ratios).weights)


def _tempered(log_ratios: Logs, least: float) -> Weights:
    """The weights, raised to a power below 1 if they are worth fewer than `least` draws.

    The proposal then moves part of the way, and cannot collapse on to a few heavy draws.
    """
    finite = np.isfinite(log_ratios)
    logs = np.where(finite, log_ratios - log_ratios.max(), 0.0)
    while effective_size(finite * np.exp(logs)) < least:
        logs *= 0.9
    return finite * np.exp(logs)
