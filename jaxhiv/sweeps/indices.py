"""Measures of sensitivity: Sobol indices, partial rank correlations and elasticities."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxhiv.inference.options import Interval
from jaxhiv.programs import jit
from jaxhiv.sweeps.experiment import Experiment

# An output whose spread is a smaller share of its size varies by rounding alone.
_ROUNDING = 1e-13


def is_constant(outputs: Float[np.ndarray, "..."]) -> bool:
    """Whether the values differ by no more than rounding."""
    return bool(np.ptp(outputs) <= _ROUNDING * abs(outputs).max())


def sobol_indices(
    groups: Float[np.ndarray, "group column+2"], level: float
) -> tuple[Interval, Interval]:
    """First-order and total indices of one output, from its values on a Saltelli design.

        first order = mean(f(B) (f(A with the column from B) - f(A))) / V     (Saltelli 2010)
        total       = mean((f(A with the column from B) - f(A))^2) / 2V       (Jansen 1999)

    V is the variance of f. The output is centred first, since the first estimator's error grows
    with the square of the mean. Limits are by the delta method for a ratio of two means.
    """
    centred = groups - groups[:, :2].mean()
    centred /= abs(centred).max()
    a, b, mixed = centred[:, :1], centred[:, 1:2], centred[:, 2:]
    squares = (a**2 + b**2) / 2

    def share_of_variance(terms: Float[np.ndarray, "group column"]) -> Interval:
        share = terms.mean(axis=0) / squares.mean()
        se = (terms - share * squares).std(axis=0, ddof=1) / squares.mean() / np.sqrt(len(terms))
        margin = _z_score(level) * se
        value, lower, upper = np.clip([share, share - margin, share + margin], 0, 1)
        return Interval(value, se, lower, upper)

    return share_of_variance(b * (mixed - a)), share_of_variance((mixed - a) ** 2 / 2)


class RankCorrelations:
    """Partial rank correlation coefficients (PRCC: Marino and others 2008).

    Each is the correlation of an output's rank with one column's, given the ranks of the others.
    """

    def __init__(self, values: Float[np.ndarray, "draw column"]) -> None:
        self._ranks = _centred_ranks(values)
        self._inverse = np.linalg.pinv(self._ranks.T @ self._ranks, hermitian=True)

    def of(self, output: Float[np.ndarray, " draw"], level: float) -> Interval:
        """The correlations r, with limits by Fisher's transform.

        All come from one regression on every column. With t a slope's t statistic,
        r / sqrt(1 - r**2) = t / sqrt(degrees of freedom), and the arcsinh of that is arctanh(r).
        """
        ranks = _centred_ranks(output)
        slopes = self._inverse @ (self._ranks.T @ ranks)
        # Where one column explains everything, the floor gives the others 0 and not 0 / 0.
        residual_squares = max(np.sum((ranks - self._ranks @ slopes) ** 2), 1e-14 * ranks @ ranks)
        spread = np.sqrt(residual_squares * np.diag(self._inverse))
        fisher_z = np.arcsinh(np.divide(slopes, spread, np.zeros_like(slopes), where=spread > 0))
        se = 1 / np.sqrt(len(ranks) - len(slopes) - 2)
        margin = _z_score(level) * se
        value, lower, upper = np.tanh([fisher_z, fisher_z - margin, fisher_z + margin])
        return Interval(value, se * (1 - value**2), lower, upper)


def _z_score(level: float) -> float:
    return ndtri((1 + level) / 2)


def _centred_ranks(values: Float[np.ndarray, "draw ..."]) -> Float[np.ndarray, "draw ..."]:
    return rankdata(values, axis=0) - (len(values) + 1) / 2


def derivatives(
    experiment: Experiment, point: Float[np.ndarray, " column"]
) -> tuple[Float[np.ndarray, "output column"], Float[np.ndarray, "output column"]]:
    """The exact derivative of each output at `point`, and its elasticity, d log y / d log x."""
    try:
        slopes, outputs = jax.device_get(_jacobian(jax.jacfwd, experiment, point))
    except TypeError:
        # A user's function may define its derivative for reverse mode alone.
        slopes, outputs = jax.device_get(_jacobian(jax.jacrev, experiment, point))
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.where(np.isfinite(outputs)[:, None] & np.isfinite(slopes), slopes, np.nan)
        return slopes, np.where(outputs[:, None] != 0, slopes * point / outputs[:, None], np.nan)


@jit
def _jacobian(
    mode: Callable[..., Any], experiment: Experiment, point: Float[ArrayLike, " column"]
) -> tuple[Float[Array, "output column"], Float[Array, " output"]]:
    def outputs_twice(draw: Array) -> tuple[Array, Array]:
        # The first is differentiated, and the second comes back as it is.
        outputs = experiment(draw)
        return outputs, outputs

    return mode(outputs_twice, has_aux=True)(point)
