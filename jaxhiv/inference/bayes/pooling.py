"""The joint posterior of groups under a hierarchical prior, from their separate posteriors.

On its standardised scale a parameter is `sqrt(c) * common + sqrt(1 - c) * own` in each group, with
both parts standard normal. One group's prior is thus what it was when fitted alone, and its
likelihood is known at its own draws up to that prior. A Gibbs sampler picks one draw for each
group, so no model is run again (the two-stage method of Lunn and others 2013).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from jaxhiv.inference.bayes.convergence import importance_reason
from jaxhiv.inference.bayes.pareto import effective_size, smooth
from jaxhiv.inference.options import Interval, Intervals, Uncertainty

Standardised = Float[np.ndarray, "draw parameter"]

# The prior of the correlation c is uniform on these. Nearer to 1, too few draws would match.
CORRELATIONS = np.linspace(0, 0.8, 33)
_CHAINS, _WARM_UP, _THINNING = 100, 20, 3


class Pooled(NamedTuple):
    """Joint draws, as places among each group's own, with each group's diagnostics."""

    chosen: Int[np.ndarray, "group draw"]
    correlation: Float[np.ndarray, " draw"]
    effective_draws: list[float]
    pareto_k: list[float]


def pool(groups: Sequence[Standardised], draws: int, seed: int) -> Pooled:
    """Joint draws, from equally many draws of each group under standard normal priors."""
    rng, own = np.random.default_rng(seed), np.stack(groups)
    places = rng.integers(own.shape[1], size=(len(own), _CHAINS))
    kept, correlations, weights = [], [], np.zeros(own.shape[:2])
    for sweep in range(-_WARM_UP, _THINNING * -(-draws // _CHAINS)):
        correlation, common = _shared(np.take_along_axis(own, places[..., None], axis=1), rng)
        for group, values in enumerate(own):
            # The prior given the common part, over the prior under which the draws were made.
            logs = np.sqrt(correlation) * common @ values.T - correlation * (values**2).sum(1) / 2
            chances = softmax(logs / (1 - correlation), axis=1)
            places[group] = _choose(chances, rng)
            weights[group] += chances.sum(axis=0) * (sweep >= 0)
        if sweep >= 0 and sweep % _THINNING == 0:
            kept.append(places.copy())
            correlations.append(correlation[:, 0])
    chosen = np.hstack(kept)[:, :draws]
    repeats = [
        np.unique(values[picks], axis=0, return_counts=True)[1]
        for values, picks in zip(own, chosen, strict=True)
    ]
    tails = [smooth(np.log(np.maximum(each, 1e-300))).pareto_k for each in weights]
    effective = list(map(effective_size, repeats))
    return Pooled(chosen, np.hstack(correlations)[:draws], effective, tails)


def pooled_intervals(own: Intervals, pooled: Pooled, group: int, options: Uncertainty) -> Intervals:
    """One group's posterior intervals, from the draws that the joint posterior chose."""
    assert own.posterior is not None
    draws = {name: values[pooled.chosen[group]] for name, values in own.draws.items()}
    facts = own.posterior.sampler[0] | {
        "effective_draws": pooled.effective_draws[group],
        "pareto_k": max(pooled.pareto_k[group], own.posterior.sampler[0]["pareto_k"]),
    }
    reason = importance_reason(facts) and (
        f"Too few draws of this group suit the others ({facts['effective_draws']:.0f} effective, "
        f"with a Pareto k of {facts['pareto_k']:.2f}). Raise --draws, or fit the groups apart."
    )
    posterior = dataclasses.replace(
        own.posterior,
        draws={name: values[None] for name, values in draws.items()},
        sampler=[facts],
        reason=own.posterior.reason or reason,
    )
    by_name = {n: Interval.of_draws(np.median(v, axis=0), v, options) for n, v in draws.items()}
    return Intervals(by_name, own.warnings, draws, posterior=posterior)


def _shared(
    values: Float[np.ndarray, "group chain parameter"], rng: np.random.Generator
) -> tuple[Float[np.ndarray, "chain 1"], Float[np.ndarray, "chain parameter"]]:
    """The correlation with the common part integrated out, and then the common part."""
    groups, _, size = values.shape
    mean = values.mean(axis=0)
    # The variance of the groups' mean, times their number, and that of contrasts between them.
    along, across = 1 + (groups - 1) * CORRELATIONS, 1 - CORRELATIONS
    logs = groups * (mean**2).sum(axis=1)[:, None] / along + size * np.log(along)
    logs += ((values - mean) ** 2).sum(axis=(0, 2))[:, None] / across
    logs += size * (groups - 1) * np.log(across)
    pick = _choose(softmax(-logs / 2, axis=1), rng)[:, None]
    centre = np.sqrt(CORRELATIONS[pick]) * groups * mean / along[pick]
    spread = np.sqrt(across[pick] / along[pick])
    return CORRELATIONS[pick], centre + spread * rng.normal(size=mean.shape)


def _choose(chances: Float[np.ndarray, "chain option"], rng: np.random.Generator) -> np.ndarray:
    return (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)
