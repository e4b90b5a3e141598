"""Changes of coordinates, learnt from draws, that straighten curved ridges and even out funnels.

A bend replaces one coordinate x by its standardised residual given the other coordinates y:

    z = (x - mean(y)) / scale(y)

The mean is a sparse polynomial, and the log of the scale is linear in one of the others. A mixture
alone covers only the part of a ridge that has been visited. A regression extrapolates along it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.inference.bayes.pareto import Weights

Points = Float[np.ndarray, "draw size"]
Logs = Float[np.ndarray, " draw"]

# The fall in deviance that a term must give. Chance exceeds it once in about 5,000 terms.
_PENALTY = 14.0
_MOST_LOG_SCALE = 3.0
_LARGEST_COORDINATE = 1e3
_SCORING_STEPS = 5
# Keeps a divisor, or the argument of a logarithm, above 0.
_TINY = 1e-300


class Bend(NamedTuple):
    """The standardised residual of the coordinate `place`, given the others.

    Each term of the mean is a product of three `factors`: coordinates, or -1 for the constant 1.
    `slopes` are those of the log scale, with its intercept last.
    """

    place: int
    factors: Int[np.ndarray, "3 term"]
    coefficients: Float[np.ndarray, " term"]
    slopes: Float[np.ndarray, " size+1"]

    def straightened(self, points: Points) -> tuple[Points, Logs]:
        """The points in the new coordinates, and the log Jacobian."""
        mean, log_scale = self._mean_and_log_scale(points)
        moved = points.copy()
        moved[:, self.place] = (points[:, self.place] - mean) / np.exp(log_scale)
        return moved, -log_scale

    def restored(self, points: Points) -> Points:
        """The inverse of `straightened`."""
        mean, log_scale = self._mean_and_log_scale(points)
        moved = points.copy()
        moved[:, self.place] = mean + points[:, self.place] * np.exp(log_scale)
        return moved

    def _mean_and_log_scale(self, points: Points) -> tuple[Logs, Logs]:
        padded = _with_ones(points)
        # Squares of squares would overflow, far out in a proposal's tails.
        clipped = padded.clip(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        mean = clipped[:, self.factors].prod(axis=1) @ self.coefficients
        return mean, _bounded(padded @ self.slopes)


def fit_bends(points: Points, weights: Weights, effective: float) -> tuple[list[Bend], Points]:
    """The bends that `effective` draws support, the strongest first, and the straightened draws."""
    weights = weights / weights.sum()
    candidates = _candidates(points, weights, effective, range(points.shape[1]))
    gains = np.array([gain for gain, _ in candidates])
    strongest_first = np.argsort(gains)[::-1]
    bends = []
    for place in strongest_first[: np.count_nonzero(gains > 0)]:
        # An earlier bend may have explained the same curvature.
        gain, bend = _candidates(points, weights, effective, [place])[0]
        if gain > 0:
            bends.append(bend)
            points, _ = bend.straightened(points)
    return bends, points


def _candidates(
    points: Points, weights: Weights, effective: float, places: range | list[int]
) -> list[tuple[float, Bend]]:
    """Each coordinate's bend, with its penalised gain in deviance over a linear regression."""
    size = points.shape[1]
    padded = _with_ones(points)
    factors = _polynomial_factors(size)
    terms = padded[:, factors[0]] * padded[:, factors[1]] * padded[:, factors[2]]
    weighted_terms = terms * np.sqrt(weights)[:, None]
    gram = weighted_terms.T @ weighted_terms
    candidates = []
    for place in places:
        # Term 0 is the constant, so this is the term of the coordinate itself.
        response = place + 1
        is_allowed = (factors != place).all(axis=0)
        linear = [term for term in range(size + 1) if term != response]
        chosen, mean_gain = _forward_selection(gram, response, linear, is_allowed, effective)
        chosen_gram = gram[np.ix_(chosen, chosen)]
        coefficients = np.linalg.lstsq(chosen_gram, gram[chosen, response], rcond=1e-12)[0]
        squares = (points[:, place] - terms[:, chosen] @ coefficients) ** 2
        slopes, scale_gain = _scale_slopes(padded, place, squares, weights, effective)
        bend = Bend(place, factors[:, chosen], coefficients, slopes)
        candidates.append((mean_gain + scale_gain, bend))
    return candidates


def _polynomial_factors(size: int) -> Int[np.ndarray, "3 term"]:
    """The constant, the coordinates, their products in pairs, and their cubes, in that order."""
    pairs = np.array(np.triu_indices(size + 1)) - 1
    up_to_quadratic = np.vstack([pairs, np.full(pairs.shape[1], -1)])
    cubes = np.tile(np.arange(size), (3, 1))
    return np.hstack([up_to_quadratic, cubes])


def _forward_selection(
    gram: Float[np.ndarray, "term term"],
    response: int,
    forced: list[int],
    is_allowed: np.ndarray,
    effective: float,
) -> tuple[list[int], float]:
    """The `forced` terms and those that pay their penalty, with the penalised fall in deviance.

    A term with partial correlation r lowers the deviance by -(degrees of freedom) log(1 - r**2).
    Each chosen term adds a row to the Cholesky factor of the Gram matrix, which gives every r.
    """
    chosen: list[int] = []
    gain = 0.0
    cholesky = np.empty((0, len(gram)))
    floor = 1e-10 * np.diag(gram) + _TINY
    while True:
        # Variances and covariances are those left after regression on the chosen terms.
        variances = np.maximum(np.diag(gram) - (cholesky**2).sum(axis=0), floor)
        if len(chosen) < len(forced):
            best = forced[len(chosen)]
        else:
            covariances = gram[response] - cholesky[:, response] @ cholesky
            is_candidate = is_allowed & (variances > floor)
            r_squared = is_candidate * covariances**2 / variances / variances[response]
            best = int(r_squared.argmax())
            freedom = effective - len(chosen)
            fall = -freedom * np.log1p(-min(r_squared[best], 0.999)) - _PENALTY
            if fall <= 0:
                return chosen, gain
            gain += fall
        chosen.append(best)
        residual = gram[best] - cholesky[:, best] @ cholesky
        cholesky = np.vstack([cholesky, residual / np.sqrt(variances[best])])


def _scale_slopes(
    padded: np.ndarray, place: int, squares: Logs, weights: Weights, effective: float
) -> tuple[np.ndarray, float]:
    """The log scale's slope on the one coordinate that explains it best, and the gain.

    `squares` are the squared residuals, taken as normal with SD exp(slope * predictor).
    """
    slopes = np.zeros(padded.shape[1])
    squares = squares / (weights @ squares + _TINY)
    means = weights @ padded
    sds = np.sqrt(weights @ (padded - means) ** 2) + 1e-12
    # The predictor is the coordinate most correlated with the absolute residuals.
    scores = abs((weights * np.sqrt(squares)) @ (padded - means)) / sds
    scores[[place, -1]] = -1
    best = int(scores.argmax())
    predictor = (padded[:, best] - means[best]) / sds[best]

    slope = 0.0
    for _ in range(_SCORING_STEPS):
        rescaled = weights * squares * np.exp(-2 * _bounded(slope * predictor))
        newton_step = rescaled @ predictor / (rescaled @ predictor**2 + _TINY) / 2
        slope += np.clip(newton_step, -0.5, 0.5)

    log_scales = _bounded(slope * predictor)
    variance = weights @ (squares * np.exp(-2 * log_scales))
    deviance_per_draw = np.log(variance + _TINY) + 2 * weights @ log_scales
    gain = -effective * deviance_per_draw - _PENALTY
    if scores[best] < 0 or gain <= 0:
        return slopes, 0.0
    slopes[best] = slope / sds[best]
    slopes[-1] = -means[best] * slope / sds[best]
    return slopes, gain


def _bounded(log_scale: Logs) -> Logs:
    return np.clip(log_scale, -_MOST_LOG_SCALE, _MOST_LOG_SCALE)


def _with_ones(points: Points) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])
