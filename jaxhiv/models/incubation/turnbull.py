"""Turnbull's (1976) nonparametric estimate of a censored and truncated waiting time.

Row i has the count n_i. With p_j the mass at place j, P_i the mass in the row's interval and W_i
that in its truncation window, the log-likelihood is the sum of n_i log(P_i / W_i). Its derivative
in p_j is gain_j - loss_j, where

    gain_j = sum of n_i / P_i over the rows whose interval holds j
    loss_j = sum of n_i / W_i over the rows whose window holds j

Each iteration takes the self-consistency step p_j <- p_j gain_j / loss_j, and then a step of the
iterative convex minorant algorithm, as in the hybrid of Wellner and Zhan (1997).

It runs in NumPy: the number of masses depends on the data, and each step is a few cumulative sums.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Rows = Float[np.ndarray, " row"]
Times = Float[np.ndarray, " time"]
Masses = Float[np.ndarray, " place"]
Runs = Int[np.ndarray, "2 row"]
"""For each row, its first place and the one after its last."""

TOLERANCE = 1e-8
_MOST_STEPS = 5000
# The shares of a convex minorant step that the line search tries.
_STEP_SHARES = (1, 1 / 2, 1 / 4, 1 / 16)
# A truncation window with less mass than this does not determine the masses within it.
_LEAST_WINDOW_MASS = 1e-7
# Importing SciPy's regression takes a fifth of a second, which only many masses repay.
_MOST_POOLED_HERE = 500


class Turnbull(NamedTuple):
    """Masses on the intervals (lower, upper], or on points where the ends meet.

    `violation` is how far the optimality conditions are from holding. `linked` says that the
    truncation windows overlap enough to weigh every mass against the next. `gaps` holds the ends
    of the stretches in which nobody was at risk: any mass would fit there, and none was put.
    """

    lower: Masses
    upper: Masses
    mass: Masses
    log_likelihood: float
    violation: float
    steps: int
    linked: bool
    gaps: Float[np.ndarray, "gap 2"]

    @property
    def converged(self) -> bool:
        return self.violation < TOLERANCE and self.linked

    def cdf(self, times: Times) -> Times:
        """Each mass is spread evenly over its interval. NaN inside one that has no upper end."""
        passed = np.searchsorted(self.upper, times * (1 + 1e-12), side="right")
        # The first interval that each time has not passed.
        lower, upper, mass = (
            np.append(values, np.inf)[passed] for values in (self.lower, self.upper, self.mass)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            within = np.where(upper < np.inf, mass * (times - lower) / (upper - lower), np.nan)
        before = np.append(0, np.cumsum(self.mass))[passed]
        return (before + np.where(times > lower, within, 0)).clip(0, 1)

    def quantile(self, shares: Times) -> Times:
        reached = np.cumsum(self.mass)
        place = np.searchsorted(reached, shares - 1e-7).clip(max=len(reached) - 1)
        within = (1 - (reached[place] - shares) / self.mass[place]).clip(1e-300, 1)
        return self.lower[place] + within * (self.upper - self.lower)[place]

    def mean(self) -> float:
        return float(self.mass @ (self.lower + self.upper) / 2)

    def corners(self) -> tuple[Times, Times]:
        """The times and shares between which the distribution function runs straight."""
        times = np.append(0, np.column_stack([self.lower, self.upper]))
        shares = np.repeat(np.append(0, np.cumsum(self.mass)), 2)[:-1].clip(0, 1)
        is_new = (times[1:] > times[:-1]) | (np.diff(shares) > 0)
        kept = np.isfinite(times) & np.append(True, is_new)
        return times[kept], shares[kept]

    def extremes(self) -> tuple["Turnbull", "Turnbull"]:
        """The estimate with any mass that has no upper end put as early, and as late, as can be."""
        if self.upper[-1] < np.inf:
            return self, self
        at_once = np.append(self.upper[:-1], self.lower[-1] * (1 + 1e-9))
        never = np.append(self.lower[:-1], np.finfo(float).max)
        return self._replace(upper=at_once), self._replace(lower=never)


def turnbull(lower: Rows, upper: Rows, below: Rows, above: Rows, count: Rows) -> Turnbull:
    """Maximise the sum of count * log(P(lower, upper] / P(below, above]).

    Each interval must lie within its window, and each count be above 0. At the maximum, gain equals
    loss wherever there is mass, and is no greater elsewhere (the Kuhn-Tucker conditions). The
    search ends on those conditions alone, since self-consistency can stall far from them.
    """
    starts, ends, observed, observable = _places(lower, upper, below, above)
    at_risk = _is_at_risk(observed, observable, len(starts))
    gaps = np.column_stack([starts, ends])[~at_risk]
    starts, ends = starts[at_risk], ends[at_risk]
    renumbered = np.append(0, np.cumsum(at_risk))
    observed, observable = renumbered[observed], renumbered[observable]
    # A row whose interval fills its window adds nothing to the likelihood, yet its equal gain and
    # loss would slow a mass that is on its way to 0.
    informative = (observed != observable).any(axis=0)
    if informative.any():
        observed, observable = observed[:, informative], observable[:, informative]
        count = count[informative]

    mass, violation, steps = _maximise(observed, observable, count, len(starts))
    kept = mass > 0
    return Turnbull(
        lower=starts[kept],
        upper=ends[kept],
        mass=mass[kept],
        log_likelihood=_log_likelihood(mass, observed, observable, count),
        violation=violation,
        steps=steps,
        linked=_is_linked(mass, observable),
        gaps=gaps,
    )


def _log_likelihood(mass: Masses, observed: Runs, observable: Runs, count: Rows) -> float:
    inside = _totals(mass, observed)
    if inside.min() > 0:
        return count @ np.log(inside / _totals(mass, observable))
    return -np.inf


def _maximise(
    observed: Runs, observable: Runs, count: Rows, size: int
) -> tuple[Masses, float, int]:
    """The masses at `size` places, the violation of the optimality conditions, and the steps."""

    def gain_and_loss(mass: Masses) -> tuple[Masses, Masses]:
        return (
            _spread(count / _totals(mass, observed), observed, size),
            _spread(count / _totals(mass, observable), observable, size),
        )

    mass = np.full(size, 1 / size)
    violation, steps = np.inf, 0
    with np.errstate(all="ignore"):
        while steps < _MOST_STEPS:
            gain, loss = gain_and_loss(mass)
            excess = gain / loss - 1
            # The relative rounding error of a mass in a cumulative sum grows as its inverse.
            rounding = np.where(mass > 0, np.minimum(1e-15 / mass, 1e-6), 0)
            violation = np.max(np.where(mass > 0, np.abs(excess), excess) - rounding)
            if violation < TOLERANCE or np.isnan(violation):
                break
            steps += 1
            mass = mass * gain / loss
            mass /= mass.sum()
            gain, loss = gain_and_loss(mass)
            target = _convex_minorant_step(mass, gain - loss, observed, count)
            # Near the maximum a sound step gains less than rounding can show.
            floor = _log_likelihood(mass, observed, observable, count) - 1e-14 * count.sum()
            for share in _STEP_SHARES:
                trial = (1 - share) * mass + share * target
                if _log_likelihood(trial, observed, observable, count) >= floor:
                    mass = trial
                    break
    return mass, float(violation), steps


def _is_linked(mass: Masses, observable: Runs) -> bool:
    """Whether each mass shares a truncation window with the next, and no window is empty."""
    kept = mass > 0
    first, after = np.append(0, np.cumsum(kept))[observable]
    all_but_last = np.stack([first, np.maximum(after - 1, first)])
    shared_windows = _spread(np.ones(len(first)), all_but_last, len(mass))
    return bool(
        (shared_windows[: kept.sum() - 1] > 0).all()
        and _totals(mass, observable).min() > _LEAST_WINDOW_MASS
    )


def _places(
    lower: Rows, upper: Rows, below: Rows, above: Rows
) -> tuple[Masses, Masses, Runs, Runs]:
    """The innermost intervals, and the runs of them in each row's interval and window.

    The windows' ends split them too, as Frydman (1994) showed that they must.
    """
    values, ranks = np.unique([lower, upper, below, above], return_inverse=True)
    lower_rank, upper_rank, below_rank, above_rank = 2 * ranks.reshape(4, -1)
    # An even rank is a value itself, and the odd rank above it the gap up to the next value.
    first = lower_rank + (lower != upper)
    window_first = np.minimum(below_rank + 1, first)
    lefts, rights = np.unique([first, above_rank + 1]), np.unique([upper_rank, window_first - 1])
    following = np.searchsorted(rights, lefts)
    innermost = (following < len(rights)) & (following != np.append(following[1:], -1))
    starts, ends = lefts[innermost], rights[following[innermost]]

    def runs(begin: np.ndarray, end: np.ndarray) -> Runs:
        return np.stack([np.searchsorted(starts, begin), np.searchsorted(ends, end, side="right")])

    possible = _spread(np.ones(len(lower)), runs(first, upper_rank), len(starts)) > 0
    starts, ends = starts[possible], ends[possible]
    return (
        values[starts // 2],
        values[(ends + 1) // 2],
        runs(first, upper_rank),
        runs(window_first, above_rank),
    )


def _is_at_risk(observed: Runs, observable: Runs, size: int) -> Bool[np.ndarray, " place"]:
    """Whether any row bears on the hazard at each place; in reversed time if truncated above."""
    if (observable[1] == size).all():
        followed = np.stack(
            [observable[0], np.where(observed[1] == size, observed[0], observed[1])]
        )
        at_risk = _spread(np.ones(observed.shape[1]), followed, size) > 0
        return at_risk | (np.arange(size) == size - 1)
    if (observable[0] == 0).all():
        return _is_at_risk(size - observed[::-1], size - observable[::-1], size)[::-1]
    return np.ones(size, bool)


def _totals(mass: Masses, runs: Runs) -> Rows:
    """The mass in each run. That of a single place is read directly, which keeps its digits."""
    cumulative = np.append(0, np.cumsum(mass))
    return np.where(runs[1] - runs[0] == 1, mass[runs[0]], np.diff(cumulative[runs], axis=0)[0])


def _spread(weights: Rows, runs: Runs, size: int) -> Masses:
    """At each place, the sum of the weights of the runs that cover it."""
    changes = np.bincount(runs[0], weights, size + 1) - np.bincount(runs[1], weights, size + 1)
    return np.cumsum(changes[:-1])


def _convex_minorant_step(mass: Masses, gradient: Masses, observed: Runs, count: Rows) -> Masses:
    """A diagonal Newton step on the distribution function, kept increasing. It can reach 0."""
    if len(mass) == 1:
        return mass
    row_curvatures = np.tile(count / _totals(mass, observed) ** 2, 2)
    curvature = np.bincount(observed.ravel(), row_curvatures, len(mass) + 1)[1:-1]
    curvature = np.where(curvature > 0, curvature, count.min())
    newton_cdf = np.cumsum(mass)[:-1] - np.diff(gradient) / curvature
    if not np.isfinite(newton_cdf + curvature).all():
        return mass
    return np.diff(_nearest_rising(newton_cdf, curvature).clip(0, 1), prepend=0, append=1)


def _nearest_rising(values: Masses, weights: Masses) -> Masses:
    """Weighted isotonic regression, by pooling adjacent violators."""
    if len(values) > _MOST_POOLED_HERE:
        from scipy.optimize import isotonic_regression

        return isotonic_regression(values, weights=weights).x
    pools: list[tuple[float, float, int]] = []
    for value, weight in zip(values.tolist(), weights.tolist(), strict=True):
        size = 1
        while pools and pools[-1][0] >= value:
            earlier, earlier_weight, earlier_size = pools.pop()
            weight, size = weight + earlier_weight, size + earlier_size
            value += (earlier - value) * earlier_weight / weight
        pools.append((value, weight, size))
    means, _, sizes = zip(*pools, strict=True)
    return np.repeat(means, sizes)
