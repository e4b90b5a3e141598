"""Changes of coordinates, learnt from draws, that straighten bent ridges and even out funnels.

A mixture can only tile the part of a ridge that has been visited. A regression follows it further.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.inference.bayes.pareto import Weights

Points = Float[np.ndarray, "draw size"]
Logs = Float[np.ndarray, " draw"]

# The fall in deviance that a term must give. Chance exceeds it once in about 5,000 terms.
_PENALTY = 14.0
_MOST_LOG_SCALE, _FARTHEST = 3.0, 1e3
_SCORING_STEPS = 5


class Bend(NamedTuple):
    """The coordinate `place`, less a polynomial in the others, over a scale log-linear in them.

    `factors` says which coordinates each term multiplies, with -1 for the constant 1.
    """

    place: int
    factors: Int[np.ndarray, "3 term"]
    coefficients: Float[np.ndarray, " term"]
    slopes: Float[np.ndarray, " size+1"]

    def straightened(self, points: Points) -> tuple[Points, Logs]:
        """With the log Jacobian."""
        (mean, log_scale), moved = self._given_others(points), points.copy()
        moved[:, self.place] = (points[:, self.place] - mean) / np.exp(log_scale)
        return moved, -log_scale

    def restored(self, points: Points) -> Points:
        (mean, log_scale), moved = self._given_others(points), points.copy()
        moved[:, self.place] = mean + points[:, self.place] * np.exp(log_scale)
        return moved

    def _given_others(self, points: Points) -> tuple[Logs, Logs]:
        padded = _with_ones(points)
        # Squares of squares would overflow, far out in a proposal's tails.
        mean = padded.clip(-_FARTHEST, _FARTHEST)[:, self.factors].prod(axis=1) @ self.coefficients
        return mean, _bounded(padded @ self.slopes)


def fit_bends(points: Points, weights: Weights, effective: float) -> tuple[list[Bend], Points]:
    """The bends that `effective` draws support, the strongest first, and the straightened draws."""
    weights, bends = weights / weights.sum(), []
    gains, _ = zip(*_candidates(points, weights, effective, range(points.shape[1])), strict=True)
    for place in np.argsort(gains)[::-1][: np.count_nonzero(np.array(gains) > 0)]:
        # An earlier bend may have explained the same curvature.
        ((gain, bend),) = _candidates(points, weights, effective, [place])
        if gain > 0:
            bends.append(bend)
            points = bend.straightened(points)[0]
    return bends, points


def _candidates(
    points: Points, weights: Weights, effective: float, places: range | list[int]
) -> list[tuple[float, Bend]]:
    """Each coordinate's bend, with its penalised gain in deviance over a linear regression."""
    size, padded = points.shape[1], _with_ones(points)
    pairs = np.array(np.triu_indices(size + 1)) - 1
    # The constant, the coordinates, their products in pairs, and their cubes.
    factors = np.hstack([np.vstack([pairs, np.full(len(pairs.T), -1)]), [np.arange(size)] * 3])
    terms = padded[:, factors[0]] * padded[:, factors[1]] * padded[:, factors[2]]
    rooted = terms * np.sqrt(weights)[:, None]
    products, candidates = rooted.T @ rooted, []
    for place in places:
        allowed = (factors != place).all(axis=0)
        linear = [term for term in range(size + 1) if term != place + 1]
        chosen, gain = _stepwise(products, place + 1, linear, allowed, effective)
        own = products[np.ix_(chosen, chosen)]
        coefficients = np.linalg.lstsq(own, products[chosen, place + 1], rcond=1e-12)[0]
        squares = (points[:, place] - terms[:, chosen] @ coefficients) ** 2
        slopes, more = _scale_slopes(padded, place, squares, weights, effective)
        candidates.append((gain + more, Bend(place, factors[:, chosen], coefficients, slopes)))
    return candidates


def _stepwise(
    products: np.ndarray, response: int, given: list[int], allowed: np.ndarray, effective: float
) -> tuple[list[int], float]:
    """Forward selection of terms, from their weighted products with each other."""
    chosen: list[int] = []
    gain, root = 0.0, np.empty((0, len(products)))
    floor = 1e-10 * np.diag(products) + 1e-300
    while True:
        variances = np.maximum(np.diag(products) - (root**2).sum(axis=0), floor)
        if len(chosen) < len(given):
            best = given[len(chosen)]
        else:
            covariances = products[response] - root[:, response] @ root
            shares = (
                allowed * (variances > floor) * covariances**2 / variances / variances[response]
            )
            best = int(shares.argmax())
            fall = -(effective - len(chosen)) * np.log1p(-min(shares[best], 0.999)) - _PENALTY
            if fall <= 0:
                return chosen, gain
            gain += fall
        chosen.append(best)
        left = products[best] - root[:, best] @ root
        root = np.vstack([root, left / np.sqrt(variances[best])])


def _scale_slopes(
    padded: np.ndarray, place: int, squares: Logs, weights: Weights, effective: float
) -> tuple[np.ndarray, float]:
    """The log scale's slope on the one coordinate that explains it best, and the gain."""
    slopes, squares = np.zeros(padded.shape[1]), squares / (weights @ squares + 1e-300)
    means = weights @ padded
    spreads = np.sqrt(weights @ (padded - means) ** 2) + 1e-12
    scores = abs((weights * np.sqrt(squares)) @ (padded - means)) / spreads
    scores[[place, -1]] = -1
    other, slope = int(scores.argmax()), 0.0
    standard = (padded[:, other] - means[other]) / spreads[other]
    for _ in range(_SCORING_STEPS):
        tilted = weights * squares * np.exp(-2 * _bounded(slope * standard))
        slope += np.clip(tilted @ standard / (tilted @ standard**2 + 1e-300) / 2, -0.5, 0.5)
    logs = _bounded(slope * standard)
    deviance = np.log(weights @ (squares * np.exp(-2 * logs)) + 1e-300) + 2 * weights @ logs
    if scores[other] < 0 or (gain := -effective * deviance - _PENALTY) <= 0:
        return slopes, 0.0
    slopes[[other, -1]] = np.array([1, -means[other]]) * slope / spreads[other]
    return slopes, gain


def _bounded(log_scale: Logs) -> Logs:
    return np.clip(log_scale, -_MOST_LOG_SCALE, _MOST_LOG_SCALE)


def _with_ones(points: Points) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])
