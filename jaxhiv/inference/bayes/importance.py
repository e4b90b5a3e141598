"""Adaptive importance sampling, for any posterior of few dimensions. It needs no gradients.

The proposal starts as the approximation at the best fit, and becomes a mixture fitted to all the
draws so far (Cornuet and others 2012). Only draws made after its last change are kept, so that
neither the estimates nor the diagnostic are flattered by a proposal fitted to those very draws.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from jaxhiv import progress
from jaxhiv.inference.bayes.mixture import Points, StudentMixture, fit_mixture
from jaxhiv.inference.bayes.pareto import MOST_PARETO_K, Weights, effective_size, smooth

Logs = Float[np.ndarray, " draw"]

BATCH = 2048
MOST_DIMENSIONS = 40
# Sampling goes on until the draws that are returned are worth this share of their number.
EFFECTIVE_SHARE = 0.7
# A tail index from 0.5 to 0.7 is usable, but often marks a tail that the proposal can still learn.
_GOOD_PARETO_K, _EARLY_BATCHES = 0.5, 16
_ADAPTING_BATCHES = 40
_FINAL_EVALUATIONS_A_DRAW = 50
_MOST_COMPONENTS = 8
_MOST_FITTED = 6000


class Sample(NamedTuple):
    """Equally weighted draws, some of them repeated, in random order.

    `effective_draws` allows for the repeats. `log_evidence` is the log of the density's integral.
    """

    points: Points
    effective_draws: float
    pareto_k: float
    log_evidence: float
    evaluations: int
    adaptations: int


class _History:
    """Every draw so far, with its density under the target and under all the proposals together."""

    def __init__(self, size: int) -> None:
        self.points, self.target, self.proposed = np.empty((0, size)), np.empty(0), np.empty(0)
        self.proposals: list[StudentMixture] = []

    def add(self, proposal: StudentMixture, points: Points, target: Logs) -> None:
        self.proposals.append(proposal)
        earlier = np.logaddexp(self.proposed, proposal.log_density(self.points))
        latest = logsumexp([each.log_density(points) for each in self.proposals], axis=0)
        self.points = np.concatenate([self.points, points])
        self.target, self.proposed = np.append(self.target, target), np.append(earlier, latest)

    def proposal(self, rng: np.random.Generator) -> StudentMixture:
        """A mixture fitted to the draws, with as many components as their weights can support."""
        size = self.points.shape[1]
        weights = _tempered(self.target - self.proposed, least=10 * size)
        components = effective_size(weights) // (10 + 4 * size)
        repeats = np.bincount(resample(weights, _MOST_FITTED, rng), minlength=len(weights))
        components = int(np.clip(components, 1, _MOST_COMPONENTS))
        kept = repeats > 0
        return fit_mixture(self.points[kept], repeats[kept], components, rng).with_wide_tails()


def importance_sample(
    log_density: Callable[[Points], Logs],
    start: Float[np.ndarray, " size"],
    root: Float[np.ndarray, "size size"],
    draws: int,
    seed: int,
) -> Sample:
    """Draw from a density near `start`, of covariance roughly `root @ root.T`.

    `log_density` gets `BATCH` points at a time. Where it is not finite, a point has no weight.
    """
    rng, history = np.random.default_rng(seed), _History(len(start))
    proposal, adaptations, batches = StudentMixture.standard(len(start)), 0, 0
    limit = _ADAPTING_BATCHES + math.ceil(_FINAL_EVALUATIONS_A_DRAW * max(draws, 1000) / BATCH)
    white, ratios = np.empty((0, len(start))), np.empty(0)
    with progress.task("Importance sampling"):
        while True:
            batch, batches = proposal.sample(rng, BATCH), batches + 1
            target = np.asarray(log_density(start + batch @ root.T))
            target = np.where(np.isfinite(target), target, -np.inf)
            white = np.concatenate([white, batch])
            ratios = np.append(ratios, target - proposal.log_density(batch))
            chosen, effective, pareto_k = _select(ratios, draws, rng)
            reliable = pareto_k <= (_GOOD_PARETO_K if batches < _EARLY_BATCHES else MOST_PARETO_K)
            hopeless = np.isfinite(target).sum() <= 10 * len(start)
            if (reliable and effective >= EFFECTIVE_SHARE * draws) or hopeless or batches == limit:
                break
            if batches > _ADAPTING_BATCHES:
                continue
            history.add(proposal, batch, target)
            if not (reliable and _batches_left(ratios, draws) <= batches):
                proposal, adaptations = history.proposal(rng), adaptations + 1
                white, ratios = white[:0], ratios[:0]
    evidence = logsumexp(ratios) - np.log(len(ratios)) + np.linalg.slogdet(root)[1]
    points = start + white[rng.permutation(chosen)] @ root.T
    return Sample(points, effective, pareto_k, float(evidence), batches * BATCH, adaptations)


def resample(weights: Weights, count: int, rng: np.random.Generator) -> Int[np.ndarray, " count"]:
    """Systematic resampling, which repeats each draw as nearly as can be in proportion."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])


def _select(ratios: Logs, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """The draws to return, what they are worth, and the diagnostic."""
    if not np.isfinite(ratios).any():
        return np.zeros(draws, int), 0.0, math.inf
    weights, pareto_k = smooth(ratios)
    chosen = resample(weights, draws, rng)
    return chosen, effective_size(np.bincount(chosen)), pareto_k


def _batches_left(ratios: Logs, draws: int) -> float:
    """About how many more batches the present proposal needs."""
    return len(ratios) / BATCH * (draws / effective_size(smooth(ratios).weights) - 1)


def _tempered(log_ratios: Logs, least: float) -> Weights:
    """The weights, raised to a power below 1 if they are worth fewer than `least` draws.

    The proposal then moves part of the way, and cannot collapse on to a few heavy draws.
    """
    finite = np.isfinite(log_ratios)
    logs = np.where(finite, log_ratios - log_ratios.max(), 0.0)
    while effective_size(finite * np.exp(logs)) < least:
        logs *= 0.9
    return finite * np.exp(logs)
