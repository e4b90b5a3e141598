"""Adaptive importance sampling, for any posterior of few dimensions. It needs no gradients.

The proposal starts as the approximation at the best fit, and becomes a mixture fitted to all the
draws so far (Cornuet and others 2012). Only draws made after its last change are kept, since a
proposal fitted to those very draws would bias the estimates and the diagnostic. Where the weights
stay uneven, that mixture proposes the moves of Metropolis chains instead.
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
# A proposal is fitted to at least so many effective draws for each dimension.
_DRAWS_PER_DIMENSION = 10
# Until so many draws have any density, each proposal is this much narrower than the last.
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
        facts: dict[str, float] = {"draws": len(self.points)}
        for name, value in self._asdict().items():
            if name != "points" and value is not None:
                facts[name] = value
        return facts


class _History:
    """Every draw so far, with its density under the target and under all the proposals together.

    A draw's weight is the target's density over the sum of the proposals' densities.
    """

    def __init__(self, size: int) -> None:
        self.points = np.empty((0, size))
        self.log_target = np.empty(0)
        self.log_proposed = np.empty(0)
        self.proposals: list[Proposal] = []
        self._fewest_draws = _DRAWS_PER_DIMENSION * size

    def add(self, proposal: Proposal, points: Points, log_target: Logs) -> None:
        self.proposals.append(proposal)
        at_old_points = np.logaddexp(self.log_proposed, proposal.log_density(self.points))
        at_new_points = logsumexp([used.log_density(points) for used in self.proposals], axis=0)
        self.points = np.concatenate([self.points, points])
        self.log_target = np.append(self.log_target, log_target)
        self.log_proposed = np.append(at_old_points, at_new_points)

    def weights(self) -> Weights:
        return _tempered(self.log_target - self.log_proposed, least=self._fewest_draws)

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """A mixture fitted to the draws, or a narrower one while few of them have any density."""
        if self.lacks_usable_draws():
            return Proposal.around_zero(_SHRINKING * self.proposals[-1].mixture.roots[0])
        weights = self.weights()
        return Proposal.fitted(self.points, weights, effective_size(weights), rng)

    def lacks_usable_draws(self) -> bool:
        return bool(np.isfinite(self.log_target).sum() <= self._fewest_draws)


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
    # The proposals work in standard errors from the start.
    scales = np.linalg.norm(root, axis=1)

    def scaled_log_density(points: Points) -> Logs:
        parts = np.split(start + scales * points, len(points) // WALKERS)
        logs = np.concatenate([log_density(part) for part in parts])
        return np.where(np.isfinite(logs), logs, -np.inf)

    rng = np.random.default_rng(seed)
    history = _History(len(start))
    first_proposal = Proposal.around_zero(root / scales[:, None])
    with progress.task("Importance sampling"):
        sample, is_good = _by_weights(scaled_log_density, first_proposal, history, draws, rng)
    if not is_good and not history.lacks_usable_draws():
        starts = history.points[resample(history.weights(), FAMILIES, rng)]
        with progress.task("Running chains, since the weights are uneven"):
            chains = walk(scaled_log_density, starts, history.proposal(rng), draws, rng)
        # A coordinate that never moved has NaN, which fails every check.
        effective = np.min([chains.diagnostics.ess_bulk, chains.diagnostics.ess_tail])
        sample = Sample(
            points=chains.points,
            effective_draws=float(effective.clip(max=draws)),
            pareto_k=None,
            r_hat=float(chains.diagnostics.r_hat.max()),
            evaluations=sample.evaluations + chains.evaluations,
            adaptations=sample.adaptations,
        )
    return sample._replace(points=start + scales * sample.points)


def _by_weights(
    log_density: Callable[[Points], Logs],
    proposal: Proposal,
    history: _History,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Sample, bool]:
    """The weighted sample, and whether it is good. It stops as soon as that looks out of reach."""
    allowed_batches = _MOST_EVALUATIONS_A_DRAW * max(draws, BATCH) / BATCH
    # The draws from the present proposal, and the logs of their importance ratios.
    points, log_ratios = history.points[:0], np.empty(0)
    adaptations = 0
    for batches in itertools.count(1):
        batch = proposal.sample(rng, BATCH)
        log_target = log_density(batch)
        points = np.concatenate([points, batch])
        log_ratios = np.append(log_ratios, log_target - proposal.log_density(batch))
        chosen, effective, pareto_k = _select(log_ratios, draws, rng)
        is_good = pareto_k <= _GOOD_PARETO_K and effective >= EFFECTIVE_SHARE * draws
        if is_good:
            break
        if batches <= _REMEMBERED_BATCHES:
            history.add(proposal, batch, log_target)
        kept_batches = len(log_ratios) / BATCH
        if batches >= _ADAPTING_BATCHES:
            if pareto_k > MOST_PARETO_K:
                break
            if max(_batches_needed(log_ratios, draws), kept_batches) > allowed_batches:
                break
        elif (
            pareto_k > _GOOD_PARETO_K or _batches_needed(log_ratios, draws) > batches + kept_batches
        ):
            proposal = history.proposal(rng)
            adaptations += 1
            points, log_ratios = points[:0], log_ratios[:0]
    points = points[rng.permutation(chosen)]
    return Sample(points, effective, pareto_k, None, batches * BATCH, adaptations), is_good


def _select(
    log_ratios: Logs, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, float, float]:
    """The indices of the resampled draws, their effective number, and Pareto k."""
    if not np.isfinite(log_ratios).any():
        return np.zeros(draws, int), 0.0, math.inf
    weights, pareto_k = smooth(log_ratios)
    chosen = resample(weights, draws, rng)
    return chosen, effective_size(np.bincount(chosen)), pareto_k


def _batches_needed(log_ratios: Logs, draws: int) -> float:
    """About how many batches the present proposal needs in all."""
    return len(log_ratios) / BATCH * draws / effective_size(smooth(log_ratios).weights)


def _tempered(log_ratios: Logs, least: float) -> Weights:
    """The weights, raised to a power below 1 if they are worth fewer than `least` draws.

    The proposal then moves part of the way, and cannot collapse on to a few heavy draws.
    """
    finite = np.isfinite(log_ratios)
    logs = np.where(finite, log_ratios - log_ratios.max(), 0.0)
    while effective_size(finite * np.exp(logs)) < least:
        logs *= 0.9
    return finite * np.exp(logs)
