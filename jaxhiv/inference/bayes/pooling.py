"""The joint posterior of groups under a hierarchical prior, from their separate posteriors.

On its standardised scale a parameter is `sqrt(c) * common + sqrt(1 - c) * own` in each group, with
both parts standard normal. One group's prior is thus what it was when fitted alone, and its
likelihood is known at its own draws up to that prior. A Gibbs sampler picks one draw for each
group, so no model is run again (the two-stage method of Lunn and others 2013).
"""

import dataclasses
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
_CHAINS, _WARM_UP, _THINNING = 100, 20, 3
_MULTIPLES = (1, 4, 16)


class Pooled(NamedTuple):
    """Joint draws, as places among each group's own, with each group's diagnostics."""

    chosen: Int[np.ndarray, "group draw"]
    correlation: Float[np.ndarray, " draw"]
    effective_draws: list[float]
    pareto_k: list[float]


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
    apart, short = {}, list(fits)
    for multiple in _MULTIPLES:
        if multiple * options.draws > MAX_DRAWS:
            break
        more = dataclasses.replace(options, draws=multiple * options.draws)
        try:
            with progress.task("Sampling each group", len(short)) as advance:
                for name in short:
                    apart[name] = sample(fits[name], group_options(more, list(fits).index(name)))
                    advance(1)
        except TooManyDrawsError:
            if multiple == 1:
                raise
            # The user did not ask for so many. The last result stands, with its reason.
            break
        values = [standardised(own.draws) for own in apart.values()]
        common = min(own.shape[1] for own in values)
        with progress.task("Sharing information among the groups"):
            pooled = pool([own[:, :common] for own in values], options.draws, options.seed)
        joint = {name: _chosen(apart[name], pooled, at, options) for at, name in enumerate(apart)}
        short = [name for name, own in joint.items() if _has_failed(own)]
        if not short or any(map(_has_failed, apart.values())):
            break
    return joint, pooled.correlation


def pool(groups: Sequence[Standardised], draws: int, seed: int) -> Pooled:
    """Joint draws, from each group's own under standard normal priors."""
    rng = np.random.default_rng(seed)
    # Repeats of a draw count as one draw of more weight.
    distinct = [np.unique(own, axis=0, return_index=True, return_counts=True) for own in groups]
    places = np.array([rng.integers(len(counts), size=_CHAINS) for *_, counts in distinct])
    kept, correlations, weights = [], [], [np.zeros(len(counts)) for *_, counts in distinct]
    for sweep in range(-_WARM_UP, _THINNING * -(-draws // _CHAINS)):
        present = np.array([own[0][at] for own, at in zip(distinct, places, strict=True)])
        correlation, common = _shared(present, rng)
        for group, (values, _, counts) in enumerate(distinct):
            # The prior given the common part, over the prior under which the draws were made.
            logs = np.sqrt(correlation) * common @ values.T - correlation * (values**2).sum(1) / 2
            chances = softmax(logs / (1 - correlation) + np.log(counts), axis=1)
            places[group] = choose(chances, rng)
            weights[group] += chances.sum(axis=0) / counts * (sweep >= 0)
        if sweep >= 0 and sweep % _THINNING == 0:
            kept.append([own[1][at] for own, at in zip(distinct, places, strict=True)])
            correlations.append(correlation[:, 0])
    chosen = np.hstack(kept)[:, :draws]
    tails = [smooth(np.log(np.maximum(each, 1e-300))).pareto_k for each in weights]
    effective = [effective_size(np.bincount(picks)) for picks in chosen]
    return Pooled(chosen, np.hstack(correlations)[:draws], effective, tails)


def _chosen(own: Intervals, pooled: Pooled, group: int, options: Uncertainty) -> Intervals:
    """One group's posterior intervals, from the draws that the joint posterior chose."""
    assert own.posterior is not None
    draws = {name: values[pooled.chosen[group]] for name, values in own.draws.items()}
    facts = own.posterior.sampler[0]
    facts = facts | {
        "draws": options.draws,
        "effective_draws": min(pooled.effective_draws[group], facts["effective_draws"]),
        "pareto_k": max(pooled.pareto_k[group], facts.get("pareto_k", -np.inf)),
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
    by_name = {n: Interval.of_posterior(v, options) for n, v in draws.items()}
    return Intervals(by_name, own.warnings, draws, posterior=posterior)


def _has_failed(own: Intervals) -> bool:
    return own.posterior is None or own.posterior.reason is not None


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
    pick = choose(softmax(-logs / 2, axis=1), rng)[:, None]
    centre = np.sqrt(CORRELATIONS[pick]) * groups * mean / along[pick]
    spread = np.sqrt(across[pick] / along[pick])
    return CORRELATIONS[pick], centre + spread * rng.normal(size=mean.shape)
