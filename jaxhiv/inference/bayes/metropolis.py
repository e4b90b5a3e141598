"""Metropolis chains in batches, for a posterior that no mixture fits well enough to be weighted.

A move is either a fresh draw from the mixture, or a Crank-Nicolson step within one component
(Cotter and others 2013). Both leave the mixture unchanged, so both are accepted by the ratio of
importance weights. The short steps reach, and leave, the tails that the mixture misses.

A batch holds many walkers, each too short to be judged alone. They form a few families, each from
one starting point, and R-hat compares the families (Margossian and others 2024).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhiv.inference.bayes.bends import Logs, Points
from jaxhiv.inference.bayes.diagnostics import ChainDiagnostics, chain_diagnostics
from jaxhiv.inference.bayes.mixture import Proposal

WALKERS, FAMILIES = 128, 8
_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 16, 4, 160
_FEWEST_JUDGED = 2048
MOST_VISITS_PER_DRAW = _MOST_ROUNDS * _ROUND * WALKERS // _FEWEST_JUDGED
_EFFECTIVE_SHARE = 0.5
_FRESH_SHARE, _SHORTEST_STRIDE = 0.4, 0.1
# Walkers stay put for several steps, so their visits are worth fewer independent draws.
_VISITS_A_DRAW = 10


class Walk(NamedTuple):
    """Draws in random order, and the mixing of each coordinate and of the log density."""

    points: Points
    mixed: ChainDiagnostics
    evaluations: int


def walk(
    log_density: Callable[[Points], Logs],
    starts: Float[np.ndarray, "family size"],
    proposal: Proposal,
    draws: int,
    rng: np.random.Generator,
) -> Walk:
    """Run until the families agree. The first quarter of the steps is left out.

    The proposal is fitted again ever more rarely, which keeps the posterior the chains' limit.
    """
    points = np.repeat(starts, WALKERS // FAMILIES, axis=0)
    visits, tuned = [np.column_stack([points, log_density(points)])], 0
    judged = max(draws, _FEWEST_JUDGED)
    for rounds in range(1, _MOST_ROUNDS * judged // _FEWEST_JUDGED + 1):
        for _ in range(_ROUND):
            visits.append(_step(log_density, visits[-1], proposal, rng))
        kept = np.array(visits[len(visits) // 4 :])
        if rounds >= _FEWEST_ROUNDS * judged / _FEWEST_JUDGED:
            families = _by_family(kept, judged)
            mixed = chain_diagnostics(families)
            if (mixed.shortfall() < 1).all() and mixed.ess_bulk.min() >= _EFFECTIVE_SHARE * draws:
                break
        if rounds >= 1.4 * tuned:
            tuned, seen = rounds, kept[..., :-1].reshape(-1, starts.shape[1])
            proposal = Proposal.fitted(seen, np.ones(len(seen)), len(seen) / _VISITS_A_DRAW, rng)
    points = rng.permutation(families.reshape(-1, families.shape[-1]))[:draws, :-1]
    return Walk(points, mixed, len(visits) * WALKERS)


def _step(
    log_density: Callable[[Points], Logs],
    state: Float[np.ndarray, "walker size+1"],
    proposal: Proposal,
    rng: np.random.Generator,
) -> Float[np.ndarray, "walker size+1"]:
    """The walkers' next points, each with its log density."""
    points, fresh = state[:, :-1], rng.random(WALKERS) < _FRESH_SHARE
    # A length tuned to the bulk would be too long for the narrow tails.
    strides = _SHORTEST_STRIDE ** rng.random(WALKERS)
    moved = np.where(
        fresh[:, None], proposal.sample(rng, WALKERS), proposal.near(points, strides, rng)
    )
    target = log_density(moved)
    gain = target - proposal.log_density(moved) - state[:, -1] + proposal.log_density(points)
    accepted = gain > -rng.exponential(size=WALKERS)
    return np.where(accepted[:, None], np.column_stack([moved, target]), state)


def _by_family(
    visits: Float[np.ndarray, "step walker value"], count: int
) -> Float[np.ndarray, "family draw value"]:
    """At least `count` evenly spaced visits, with each family's walkers joined end to end.

    All their first halves come first, so that split R-hat also sees a drift that they share.
    """
    half, values = -(-count // (2 * WALKERS)), visits.shape[-1]
    steps = np.linspace(0, len(visits) - 1, 2 * half).round().astype(int)
    halves = visits[steps].reshape(2, half, FAMILIES, -1, values)
    return halves.transpose(2, 0, 3, 1, 4).reshape(FAMILIES, -1, values)
