"""Metropolis chains in batches, for a posterior that no mixture fits well enough to be weighted.

A move is either a fresh draw from the mixture, or a Crank-Nicolson step within one component
(Cotter and others 2013). Both leave the mixture unchanged, so both are accepted by the ratio of
importance weights. The short steps reach, and leave, the tails that the mixture misses.

A batch holds many walkers, each too short to be judged alone. They form a few families, each from
one starting point, and R-hat compares the families (nested R-hat: Margossian and others 2024).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhiv.inference.bayes.bends import Logs, Points
from jaxhiv.inference.bayes.diagnostics import ChainDiagnostics, chain_diagnostics
from jaxhiv.inference.bayes.mixture import Proposal

WALKERS = 128
FAMILIES = 8
_STEPS_PER_ROUND = 16
# The diagnostics use at least this many visits. The rounds are for that many, and grow with more.
_FEWEST_JUDGED = 2048
_FEWEST_ROUNDS = 4
_MOST_ROUNDS = 160
MOST_VISITS_PER_DRAW = _MOST_ROUNDS * _STEPS_PER_ROUND * WALKERS // _FEWEST_JUDGED
# The chains run until the effective draws are this share of those that were asked for.
_EFFECTIVE_SHARE = 0.5
# The share of moves that are independent draws. The others have log-uniform strides up to 1.
_INDEPENDENT_SHARE = 0.4
_SHORTEST_STRIDE = 0.1
# The proposal is refitted whenever the rounds have grown by this factor.
_REFIT_GROWTH = 1.4
# Walkers stay put for several steps, so their visits are worth fewer independent draws.
_VISITS_A_DRAW = 10


class Walk(NamedTuple):
    """Draws in random order, and the mixing of each coordinate and of the log density."""

    points: Points
    diagnostics: ChainDiagnostics
    evaluations: int


def walk(
    log_density: Callable[[Points], Logs],
    starts: Float[np.ndarray, "family size"],
    proposal: Proposal,
    draws: int,
    rng: np.random.Generator,
) -> Walk:
    """Run until the families agree. The first quarter of the steps is left out as warm-up.

    The proposal is refitted at geometrically growing intervals (diminishing adaptation: Roberts and
    Rosenthal 2007), so that the chains still converge to the posterior.
    """
    points = np.repeat(starts, WALKERS // FAMILIES, axis=0)
    # A visit is a walker's point, with its log density in a last column.
    visits = [np.column_stack([points, log_density(points)])]
    judged = max(draws, _FEWEST_JUDGED)
    last_refit = 0
    for rounds in range(1, _MOST_ROUNDS * judged // _FEWEST_JUDGED + 1):
        for _ in range(_STEPS_PER_ROUND):
            visits.append(_step(log_density, visits[-1], proposal, rng))
        kept = np.array(visits[len(visits) // 4 :])
        if rounds >= _FEWEST_ROUNDS * judged / _FEWEST_JUDGED:
            families = _by_family(kept, judged)
            diagnostics = chain_diagnostics(families)
            is_mixed = (diagnostics.shortfall() < 1).all()
            if is_mixed and diagnostics.ess_bulk.min() >= _EFFECTIVE_SHARE * draws:
                break
        if rounds >= _REFIT_GROWTH * last_refit:
            last_refit = rounds
            visited = kept[..., :-1].reshape(-1, starts.shape[1])
            effective = len(visited) / _VISITS_A_DRAW
            proposal = Proposal.fitted(visited, np.ones(len(visited)), effective, rng)
    shuffled = rng.permutation(families.reshape(-1, families.shape[-1]))
    return Walk(shuffled[:draws, :-1], diagnostics, len(visits) * WALKERS)


def _step(
    log_density: Callable[[Points], Logs],
    state: Float[np.ndarray, "walker size+1"],
    proposal: Proposal,
    rng: np.random.Generator,
) -> Float[np.ndarray, "walker size+1"]:
    """The walkers' next points, each with its log density."""
    points, old_target = state[:, :-1], state[:, -1]
    is_independent = rng.random(WALKERS) < _INDEPENDENT_SHARE
    # A length tuned to the bulk would be too long for the narrow tails.
    strides = _SHORTEST_STRIDE ** rng.random(WALKERS)
    independent = proposal.sample(rng, WALKERS)
    nearby = proposal.near(points, strides, rng)
    candidates = np.where(is_independent[:, None], independent, nearby)
    new_target = log_density(candidates)
    new_log_weight = new_target - proposal.log_density(candidates)
    log_ratio = new_log_weight - old_target + proposal.log_density(points)
    # Minus an exponential variate is the log of a uniform one.
    accepted = log_ratio > -rng.exponential(size=WALKERS)
    return np.where(accepted[:, None], np.column_stack([candidates, new_target]), state)


def _by_family(
    visits: Float[np.ndarray, "step walker value"], count: int
) -> Float[np.ndarray, "family draw value"]:
    """At least `count` evenly spaced visits, with each family's walkers joined end to end.

    All their first halves come first, so that split R-hat also sees a drift that they share.
    """
    steps_per_half = math.ceil(count / (2 * WALKERS))
    width = visits.shape[-1]
    steps = np.linspace(0, len(visits) - 1, 2 * steps_per_half).round().astype(int)
    halves = visits[steps].reshape(2, steps_per_half, FAMILIES, -1, width)
    return halves.transpose(2, 0, 3, 1, 4).reshape(FAMILIES, -1, width)
