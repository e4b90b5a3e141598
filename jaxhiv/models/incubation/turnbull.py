"""Turnbull's nonparametric estimate of a censored and truncated waiting time.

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
        lower, upper, mass = (np.append(part, np.inf)[passed] for part in self[:3])
        with np.errstate(invalid="ignore", divide="ignore"):
            part = np.where(upper < np.inf, mass * (times - lower) / (upper - lower), np.nan)
        return (np.append(0, np.cumsum(self.mass))[passed] + np.where(times > lower, part, 0)).clip(
            0, 1
        )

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
        kept = np.isfinite(times) & np.append(
            True, (times[1:] > times[:-1]) | (np.diff(shares) > 0)
        )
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

    Each interval must lie within its window, and each count be above 0. At the maximum, the pull
    of the rows that may lie at a place equals that of the windows that cover it wherever there is
    mass, and is no greater elsewhere. The search ends on those conditions alone, since
    self-consistency can stall far from them.
    """
    starts, ends, seen, observable = _places(lower, upper, below, above)
    known = _is_at_risk(seen, observable, len(starts))
    gaps = np.column_stack([starts, ends])[~known]
    starts, ends, renumbered = starts[known], ends[known], np.append(0, np.cumsum(known))
    seen, observable, size = renumbered[seen], renumbered[observable], len(starts)
    # A row that could only have been seen where it was adds nothing to the likelihood, yet its two
    # equal pulls would hold back a mass that is on its way to 0.
    if (telling := (seen != observable).any(axis=0)).any():
        seen, observable, count = seen[:, telling], observable[:, telling], count[telling]

    def log_likelihood(mass: Masses) -> float:
        inside = _totals(mass, seen)
        return count @ np.log(inside / _totals(mass, observable)) if inside.min() > 0 else -np.inf

    def pulls(mass: Masses) -> tuple[Masses, Masses]:
        return (
            _spread(count / _totals(mass, seen), seen, size),
            _spread(count / _totals(mass, observable), observable, size),
        )

    mass = np.full(size, 1 / size)
    violation, steps = np.inf, 0
    with np.errstate(all="ignore"):
        while steps < _MOST_STEPS:
            gain, loss = pulls(mass)
            excess = gain / loss - 1
            # Cumulative sums blur a mass by its inverse, so tiny ones get that much more room.
            blur = np.where(mass > 0, np.minimum(1e-15 / mass, 1e-6), 0)
            violation = np.max(np.where(mass > 0, np.abs(excess), excess) - blur)
            if not violation >= TOLERANCE:
                break
            steps += 1
            mass = mass * gain / loss
            mass /= mass.sum()
            gain, loss = pulls(mass)
            target = _convex_minorant_step(mass, gain - loss, seen, count)
            # Near the maximum a sound step gains less than rounding can show.
            floor = log_likelihood(mass) - 1e-14 * count.sum()
            for share in (1, 1 / 2, 1 / 4, 1 / 16):
                if log_likelihood(trial := (1 - share) * mass + share * target) >= floor:
                    mass = trial
                    break
    kept = mass > 0
    value = log_likelihood(mass)
    first, after = np.append(0, np.cumsum(kept))[observable]
    bridges = _spread(np.ones(len(count)), np.stack([first, np.maximum(after - 1, first)]), size)
    linked = bool((bridges[: kept.sum() - 1] > 0).all() and _totals(mass, observable).min() > 1e-7)
    return Turnbull(
        starts[kept], ends[kept], mass[kept], value, float(violation), steps, linked, gaps
    )


def _places(
    lower: Rows, upper: Rows, below: Rows, above: Rows
) -> tuple[Masses, Masses, Runs, Runs]:
    """The innermost intervals, and the runs of them in each row's interval and window.

    The windows' ends split them too, as Frydman (1994) showed that they must.
    """
    values, ranks = np.unique([lower, upper, below, above], return_inverse=True)
    low, high, after, until = 2 * ranks.reshape(4, -1)
    # An even rank is a value itself, and the odd rank above it the gap up to the next value.
    first = low + (lower != upper)
    opens = np.minimum(after + 1, first)
    lefts, rights = np.unique([first, until + 1]), np.unique([high, opens - 1])
    following = np.searchsorted(rights, lefts)
    innermost = (following < len(rights)) & (following != np.append(following[1:], -1))
    starts, ends = lefts[innermost], rights[following[innermost]]

    def runs(begin: np.ndarray, end: np.ndarray) -> Runs:
        return np.stack([np.searchsorted(starts, begin), np.searchsorted(ends, end, side="right")])

    possible = _spread(np.ones(len(lower)), runs(first, high), len(starts)) > 0
    starts, ends = starts[possible], ends[possible]
    return values[starts // 2], values[(ends + 1) // 2], runs(first, high), runs(opens, until)


def _is_at_risk(seen: Runs, observable: Runs, size: int) -> Bool[np.ndarray, " place"]:
    """Whether any row bears on the hazard at each place; in reversed time if truncated above."""
    if (observable[1] == size).all():
        followed = np.stack([observable[0], np.where(seen[1] == size, seen[0], seen[1])])
        at_risk = _spread(np.ones(seen.shape[1]), followed, size) > 0
        return at_risk | (np.arange(size) == size - 1)
    if (observable[0] == 0).all():
        return _is_at_risk(size - seen[::-1], size - observable[::-1], size)[::-1]
    return np.ones(size, bool)


def _totals(mass: Masses, runs: Runs) -> Rows:
    cumulative = np.append(0, np.cumsum(mass))
    return np.where(runs[1] - runs[0] == 1, mass[runs[0]], np.diff(cumulative[runs], axis=0)[0])


def _spread(weights: Rows, runs: Runs, size: int) -> Masses:
    """At each place, the sum of the weights of the runs that cover it."""
    changes = np.bincount(runs[0], weights, size + 1) - np.bincount(runs[1], weights, size + 1)
    return np.cumsum(changes[:-1])


def _convex_minorant_step(mass: Masses, gradient: Masses, seen: Runs, count: Rows) -> Masses:
    """A diagonal Newton step on the distribution function, kept increasing. It can reach 0."""
    if len(mass) == 1:
        return mass
    bends = np.tile(count / _totals(mass, seen) ** 2, 2)
    curvature = np.bincount(seen.ravel(), bends, len(mass) + 1)[1:-1]
    curvature = np.where(curvature > 0, curvature, count.min())
    wanted = np.cumsum(mass)[:-1] - np.diff(gradient) / curvature
    if not np.isfinite(wanted + curvature).all():
        return mass
    return np.diff(_nearest_rising(wanted, curvature).clip(0, 1), prepend=0, append=1)


def _nearest_rising(values: Masses, weights: Masses) -> Masses:
    """Weighted isotonic regression, by pooling adjacent violators."""
    if len(values) > _MOST_POOLED_HERE:
        from scipy.optimize import isotonic_regression

        return isotonic_regression(values, weights=weights).x
    pools: list[tuple[float, float, int]] = []
    for value, weight in zip(values.tolist(), weights.tolist(), strict=True):
        size = 1
        while pools and pools[-1][0] >= value:
            earlier, its_weight, its_size = pools.pop()
            weight, size = weight + its_weight, size + its_size
            value += (earlier - value) * its_weight / weight
        pools.append((value, weight, size))
    means, _, sizes = zip(*pools, strict=True)
    return np.repeat(means, sizes)
