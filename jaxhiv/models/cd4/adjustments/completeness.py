"""The share of each year's cases that is known by now, from their right-truncated delays.

Delays are counted in whole years back from the close of the data. No cell is then partial, and
seasons or yearly batches of reports cancel. The hazard in reversed time,

    g(year, d) = P(delay = d | delay <= d),    logit g = level_d + slope * year,

has independent binomial likelihoods. Without the slope this is the estimate of `ReportingDelays`,
the chain ladder, with nothing to compile for each stratum's shape.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.numerics.logistic import Coefficients, LogisticFit, fit_logistic, log_probabilities

Triangle = Float[np.ndarray, "year delay"]
Yearly = Float[np.ndarray, " year"]

_LEVEL_SD, _SLOPE_SD = 100.0, 0.2


def make_triangle(
    years: range,
    year: Int[np.ndarray, " case"],
    reported: Float[np.ndarray, " case"],
    close: float,
    weights: Float[np.ndarray, " case"],
) -> Triangle:
    """Cases of `years`, of which the last holds `close`. Delay d of year y is seen if y + d is."""
    used = (year >= years.start) & (year < years.stop) & (reported < close)
    years_back = np.ceil(close - reported[used]).astype(int) - 1
    delay = np.maximum(years[-1] - years_back - year[used], 0)
    triangle = np.zeros((len(years), len(years)))
    np.add.at(triangle, (year[used] - years.start, delay), weights[used])
    return triangle


class DelayFit(NamedTuple):
    """`design` has the terms of each cell's hazard, and is 0 at the delays that no case had."""

    triangle: Triangle
    design: Float[np.ndarray, "year delay term"]
    regression: LogisticFit
    dispersion: float

    def completeness(self, coefficients: Coefficients | None = None) -> Yearly:
        """The share of each year's cases that has been reported."""
        chosen = self.regression.coefficients if coefficients is None else coefficients
        to_come = ~_seen(len(self.triangle)) & self.design.any(axis=2)
        return np.prod(1 - _hazards(self.design, chosen), axis=1, where=to_come)

    def draw(self, rng: np.random.Generator) -> Yearly:
        """Completeness as it may truly be, given the estimate's error and uneven reporting."""
        shares = self.completeness(self.regression.draw(rng, self.dispersion))
        outstanding = self.triangle.sum(axis=1) * (1 / self.completeness() - 1)
        spread = np.sqrt(np.log1p((self.dispersion - 1) / np.maximum(outstanding * shares, 1)))
        return shares / (shares + (1 - shares) * rng.lognormal(0, spread))

    def slope(self) -> tuple[float, float]:
        """The yearly change in the log odds of a longer delay, and its standard error."""
        contrast = np.zeros_like(self.regression.coefficients)
        contrast[:, -1] = -1, 1
        whitened = np.linalg.solve(self.regression.root, contrast.ravel())
        error = np.sqrt(self.dispersion) * np.linalg.norm(whitened)
        return float(np.sum(contrast * self.regression.coefficients)), float(error)


def fit_delays(triangle: Triangle, trend: bool = False) -> DelayFit:
    """Delays longer than the triangle are taken not to happen."""
    size = len(triangle)
    levels = np.eye(size)[:, 1:][:, triangle[:, 1:].any(axis=0)]
    years = (np.arange(size) - (size - 1) / 2)[:, None, None]
    slope = years * levels.any(axis=1, keepdims=True) * trend
    design = np.concatenate([np.broadcast_to(levels, (size, *levels.shape)), slope], axis=2)
    at_risk = triangle.cumsum(axis=1)
    cells = _seen(size) & design.any(axis=2) & (at_risk > 0)
    counts = np.column_stack([(at_risk - triangle)[cells], triangle[cells]])
    prior_sd = np.append(np.full(levels.shape[1], _LEVEL_SD), _SLOPE_SD)
    regression = fit_logistic(design[cells], counts, prior_sd)

    hazards = _hazards(design, regression.coefficients)
    variance = at_risk * hazards * (1 - hazards)
    judged = cells & (variance > 2)
    freedom = judged.sum() - judged.any(axis=0).sum() - trend
    pearson = np.sum((triangle - at_risk * hazards)[judged] ** 2 / variance[judged])
    dispersion = max(float(pearson / freedom), 1.0) if freedom >= 3 else 1.0
    return DelayFit(triangle, design, regression, dispersion)


def _seen(size: int) -> np.ndarray:
    return np.add.outer(np.arange(size), np.arange(size)) < size


def _hazards(design: Float[np.ndarray, "year delay term"], coefficients: Coefficients) -> Triangle:
    logs = log_probabilities(design.reshape(-1, design.shape[2]), coefficients)
    return np.exp(logs[:, 1]).reshape(design.shape[:2]).clip(max=1 - 1e-9)
