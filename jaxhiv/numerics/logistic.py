"""Multinomial logistic regression in NumPy, for many small fits whose shapes keep changing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, cholesky, solve_triangular

Design = Float[np.ndarray, "row term"]
ByLevel = Float[np.ndarray, "row level"]
Coefficients = Float[np.ndarray, "level term"]

_MOST_STEPS = 100
_MOST_HALVINGS = 30


class LogisticFit(NamedTuple):
    """The posterior mode, and the lower Cholesky factor of the information near it."""

    coefficients: Coefficients
    root: Float[np.ndarray, "free free"]

    def draw(self, rng: np.random.Generator, dispersion: float = 1.0) -> Coefficients:
        """Coefficients from the normal approximation to the posterior."""
        noise = solve_triangular(self.root.T, rng.standard_normal(len(self.root)))
        return self.coefficients + np.sqrt(dispersion) * noise.reshape(self.coefficients.shape)


def log_probabilities(design: Design, coefficients: Coefficients) -> ByLevel:
    """The log probability of each level in each row."""
    scores = coefficients @ design.T
    scores -= scores.max(axis=0)
    return (scores - np.log(np.exp(scores).sum(axis=0))).T


def fit_logistic(
    design: Design,
    counts: ByLevel,
    prior_sd: Float[np.ndarray, " term"],
    start: LogisticFit | None = None,
    tolerance: float = 1e-10,
) -> LogisticFit:
    """Newton's method under normal priors, which keep the estimate finite under separation.

    The information costs far more than the gradient. That of `start`, a fit to similar data, is
    therefore kept for as long as it gives quick progress.
    """
    totals, precision = counts.sum(axis=1), prior_sd**-2.0

    def evaluate(coefficients: Coefficients) -> tuple[float, ByLevel]:
        logs = log_probabilities(design, coefficients)
        return np.sum(counts * logs) - np.sum(precision * coefficients**2) / 2, np.exp(logs)

    coefficients = start.coefficients if start else np.zeros((counts.shape[1], len(prior_sd)))
    value, shares = evaluate(coefficients)
    root = start.root if start else _information_root(design, totals, shares, precision)
    last_decrement = np.inf
    for _ in range(_MOST_STEPS):
        residuals = counts - totals[:, None] * shares
        gradient = (residuals.T @ design - precision * coefficients).ravel()
        step = cho_solve((root, True), gradient)
        if not start or gradient @ step > max(last_decrement / 2, tolerance):
            root = _information_root(design, totals, shares, precision)
            step = cho_solve((root, True), gradient)
        # The squared Newton decrement: twice the gain that the step predicts.
        last_decrement = gradient @ step
        if last_decrement < tolerance:
            break
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            candidate = coefficients + length * step.reshape(coefficients.shape)
            candidate_value, shares = evaluate(candidate)
            if candidate_value >= value - 1e-12 * abs(value):
                break
        coefficients, value = candidate, candidate_value
    return LogisticFit(coefficients, root)


def _information_root(
    design: Design,
    totals: Float[np.ndarray, " row"],
    shares: ByLevel,
    precision: Float[np.ndarray, " term"],
) -> Float[np.ndarray, "free free"]:
    """The Cholesky factor of the information, with the prior's precision.

    The block of two different levels j and k is -X' diag(n p_j p_k) X. Since the shares sum to 1, a
    diagonal block is minus the sum of the others in its row.
    """
    levels, terms = shares.shape[1], len(precision)
    information = np.zeros((levels, terms, levels, terms))
    for level, other in zip(*np.tril_indices(levels, -1), strict=True):
        weighted = design * np.sqrt(totals * shares[:, level] * shares[:, other])[:, None]
        block = weighted.T @ weighted
        information[level, :, other] = information[other, :, level] = -block
        information[level, :, level] += block
        information[other, :, other] += block
    square = information.reshape(levels * terms, -1) + np.diag(np.tile(precision, levels))
    return cholesky(square, lower=True)
