"""The joint posterior of groups under a hierarchical prior, from their separate posteriors.

On its standardised scale a parameter is `sqrt(c) * common + sqrt(1 - c) * specific` in each group,
with both parts standard normal. One group's prior is thus what it was when fitted alone, and its
likelihood is known at its own draws up to that prior. A Gibbs sampler picks one draw for each
group, so no model is run again (the two-stage method of Lunn and others 2013).
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from jaxhiv import progress
from jaxhiv.inference.bayes.convergence import importance_reason
from jaxhiv.inference.bayes.memory import TooManyDrawsError
from jaxhiv.inference.bayes.mixture import choose
from jaxhiv.inference.bayes.pareto import effective_size, smooth
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import MAX_DRAWS, Interval, Intervals, Uncertainty
from jaxhiv.inference.totals import group_options
from jaxhiv.inference.uncertainty import intervals

Standardised = Float[np.ndarray, "draw parameter"]

# The prior of the correlation c is uniform on these. Nearer to 1, too few draws would match.
CORRELATIONS = np.linspace(0, 0.8, 33)
_CHAINS = 100
# In sweeps of the Gibbs sampler.
_WARM_UP = 20
_THINNING = 3
# A group with too few suitable draws is sampled again, with these multiples of the draws.
_MULTIPLES = (1, 4, 16)


class Pooled(NamedTuple):
    """Joint draws, as places among each group's own, with each group's diagnostics."""

    chosen: Int[np.ndarray, "group draw"]
    correlation: Float[np.ndarray, " draw"]
    effective_draws: list[float]
    pareto_k: list[float]


class _DistinctDraws(NamedTuple):
    """A group's draws without repeats: each one's first index, and how often it occurs."""

    values: Standardised
    indices: Int[np.ndarray, " draw"]
    counts: Int[np.ndarray, " draw"]


def pooled_intervals(
    fits: Mapping[str, Fit],
    options: Uncertainty,
    standardised: Callable[[Mapping[str, np.ndarray]], Standardised],
    sample: Callable[[Fit, Uncertainty], Intervals] = intervals,
) -> tuple[dict[str, Intervals], Float[np.ndarray, " draw"]]:
    """Each group's intervals under the joint posterior, and the draws of the correlation.

    Groups share as many of the `standardised` parameters as all of them have. One with few data is
    moved far by the others, so few of its own draws suit them: it is then sampled again, for more.
    """
    separate, to_sample = {}, list(fits)
    for multiple in _MULTIPLES:
        if multiple * options.draws > MAX_DRAWS:
            break
        enlarged = dataclasses.replace(options, draws=multiple * options.draws)
        try:
            with progress.task("Sampling each group", len(to_sample)) as advance:
                for name in to_sample:
                    separate[name] = sample(
                        fits[name], group_options(enlarged, list(fits).index(name))
                    )
                    advance(1)
        except TooManyDrawsError:
            if multiple == 1:
                raise
            # The user did not ask for so many. The last result stands, with its reason.
            break
        group_draws = [standardised(group.draws) for group in separate.values()]
        shared_count = min(draws.shape[1] for draws in group_draws)
        group_draws = [draws[:, :shared_count] for draws in group_draws]
        with progress.task("Sharing information among the groups"):
            pooled = pool(group_draws, options.draws, options.seed)
        joint = {
            name: _joint_intervals(separate[name], pooled, group, options)
            for group, name in enumerate(separate)
        }
        to_sample = [name for name in joint if _has_failed(joint[name])]
        if not to_sample or any(map(_has_failed, separate.values())):
            break
    return joint, pooled.correlation


def pool(groups: Sequence[Standardised], draws: int, seed: int) -> Pooled:
    """Joint draws, from each group's own under standard normal priors."""
    rng = np.random.default_rng(seed)
    # Repeats of a draw count as one draw of more weight.
    distinct = [
        _DistinctDraws(*np.unique(values, axis=0, return_index=True, return_counts=True))
        for values in groups
    ]
    # The draw at which each chain stands in each group, and how much each draw has been favoured.
    places = np.array([rng.integers(len(group.counts), size=_CHAINS) for group in distinct])
    weights = [np.zeros(len(group.counts)) for group in distinct]
    kept, correlations = [], []
    for sweep in range(-_WARM_UP, _THINNING * math.ceil(draws / _CHAINS)):
        current = np.array([group.values[at] for group, at in zip(distinct, places, strict=True)])
        correlation, common = _draw_hyperparameters(current, rng)
        for number, group in enumerate(distinct):
            probabilities = _selection_probabilities(group, correlation, common)
            places[number] = choose(probabilities, rng)
            if sweep >= 0:
                weights[number] += probabilities.sum(axis=0) / group.counts
        if sweep >= 0 and sweep % _THINNING == 0:
            kept.append([group.indices[at] for group, at in zip(distinct, places, strict=True)])
            correlations.append(correlation[:, 0])
    chosen = np.hstack(kept)[:, :draws]
    pareto_k = [smooth(np.log(np.maximum(weight, 1e-300))).pareto_k for weight in weights]
    effective = [effective_size(np.bincount(indices)) for indices in chosen]
    return Pooled(chosen, np.hstack(correlations)[:draws], effective, pareto_k)


def _selection_probabilities(
    group: _DistinctDraws,
    correlation: Float[np.ndarray, "chain 1"],
    common: Float[np.ndarray, "chain parameter"],
) -> Float[np.ndarray, "chain draw"]:
    """Each draw x is weighted by Normal(x; sqrt(c) common, 1 - c) / Normal(x; 0, 1).

    That is its prior given the common part, over the prior under which it was drawn.
    """
    linear = np.sqrt(correlation) * common @ group.values.T
    quadratic = correlation * (group.values**2).sum(axis=1) / 2
    return softmax((linear - quadratic) / (1 - correlation) + np.log(group.counts), axis=1)


def _joint_intervals(
    separate: Intervals, pooled: Pooled, group: int, options: Uncertainty
) -> Intervals:
    """One group's posterior intervals, from the draws that the joint posterior chose."""
    assert separate.posterior is not None
    draws = {name: values[pooled.chosen[group]] for name, values in separate.draws.items()}
    facts = separate.posterior.sampler[0]
    facts = facts | {
        "draws": options.draws,
        "effective_draws": min(pooled.effective_draws[group], facts["effective_draws"]),
        "pareto_k": max(pooled.pareto_k[group], facts.get("pareto_k", -np.inf)),
    }
    reason = None
    if importance_reason(facts):
        reason = (
            f"Too few draws of this group suit the others ({facts['effective_draws']:.0f} "
            f"effective, with a Pareto k of {facts['pareto_k']:.2f}). Raise --draws, or fit the "
            "groups apart."
        )
    posterior = dataclasses.replace(
        separate.posterior,
        draws={name: values[None] for name, values in draws.items()},
        sampler=[facts],
        reason=separate.posterior.reason or reason,
    )
    by_name = {name: Interval.of_posterior(values, options) for name, values in draws.items()}
    return Intervals(by_name, separate.warnings, draws, posterior=posterior)


def _has_failed(group: Intervals) -> bool:
    return group.posterior is None or group.posterior.reason is not None


def _draw_hyperparameters(
    values: Float[np.ndarray, "group chain parameter"], rng: np.random.Generator
) -> tuple[Float[np.ndarray, "chain 1"], Float[np.ndarray, "chain parameter"]]:
    """Draw the correlation with the common part integrated out, and then the common part."""
    groups, _, size = values.shape
    mean = values.mean(axis=0)
    # The variance of the groups' mean, times their number, and that of contrasts between them.
    mean_variance, contrast_variance = 1 + (groups - 1) * CORRELATIONS, 1 - CORRELATIONS
    deviance = groups * (mean**2).sum(axis=1)[:, None] / mean_variance + size * np.log(
        mean_variance
    )
    deviance += ((values - mean) ** 2).sum(axis=(0, 2))[:, None] / contrast_variance
    deviance += size * (groups - 1) * np.log(contrast_variance)
    pick = choose(softmax(-deviance / 2, axis=1), rng)[:, None]
    centre = np.sqrt(CORRELATIONS[pick]) * groups * mean / mean_variance[pick]
    sd = np.sqrt(contrast_variance[pick] / mean_variance[pick])
    return CORRELATIONS[pick], centre + sd * rng.normal(size=mean.shape)
