"""The share of each year's cases that is known by now, from their right-truncated delays.

Delays are counted in whole years back from the close of the data. No cell is then partial, and
seasons or yearly batches of reports cancel. The hazard in reversed time,

    g(year, d) = P(delay = d | delay <= d),    logit g = level_d + slope * year,

has independent binomial likelihoods (Lagakos, Barraj and De Gruttola 1988), and

    completeness(year) = product of 1 - g(year, d) over the delays d that cannot yet be observed.

Without the slope this is the estimate of `ReportingDelays`, the chain ladder, with nothing to
compile for each stratum's shape.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.numerics.logistic import Coefficients, LogisticFit, fit_logistic, log_probabilities

Triangle = Float[np.ndarray, "year delay"]
Yearly = Float[np.ndarray, " year"]

# Standard deviations of the normal priors, on the log-odds scale.
_LEVEL_SD, _SLOPE_SD = 100.0, 0.2
# Pearson's statistic leaves out sparser cells, and is not used with fewer degrees of freedom.
_LEAST_VARIANCE = 2
_LEAST_DEGREES_OF_FREEDOM = 3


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
        if coefficients is None:
            coefficients = self.regression.coefficients
        to_come = ~_observable_cells(len(self.triangle)) & self.design.any(axis=2)
        return np.prod(1 - _hazards(self.design, coefficients), axis=1, where=to_come)

    def draw(self, rng: np.random.Generator) -> Yearly:
        """Completeness as it may truly be, given the estimate's error and uneven reporting.

        The coefficients are drawn first. The odds of being unreported are then multiplied by a
        log-normal factor whose log has the variance log(1 + (dispersion - 1) / n), where n is the
        number outstanding times the completeness, and at least 1.
        """
        shares = self.completeness(self.regression.draw(rng, self.dispersion))
        outstanding = self.triangle.sum(axis=1) * (1 / self.completeness() - 1)
        log_sd = np.sqrt(np.log1p((self.dispersion - 1) / np.maximum(outstanding * shares, 1)))
        return shares / (shares + (1 - shares) * rng.lognormal(0, log_sd))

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
    slope = years * levels.any(axis=1, keepdims=True)
    if not trend:
        slope = np.zeros_like(slope)
    design = np.concatenate([np.broadcast_to(levels, (size, *levels.shape)), slope], axis=2)
    at_risk = triangle.cumsum(axis=1)
    cells = _observable_cells(size) & design.any(axis=2) & (at_risk > 0)
    counts = np.column_stack([(at_risk - triangle)[cells], triangle[cells]])
    prior_sd = np.append(np.full(levels.shape[1], _LEVEL_SD), _SLOPE_SD)
    regression = fit_logistic(design[cells], counts, prior_sd)

    hazards = _hazards(design, regression.coefficients)
    variance = at_risk * hazards * (1 - hazards)
    used = cells & (variance > _LEAST_VARIANCE)
    # The coefficients are a level for each delay, and any slope.
    degrees_of_freedom = used.sum() - used.any(axis=0).sum()
    if trend:
        degrees_of_freedom -= 1
    dispersion = 1.0
    if degrees_of_freedom >= _LEAST_DEGREES_OF_FREEDOM:
        pearson = np.sum((triangle - at_risk * hazards)[used] ** 2 / variance[used])
        dispersion = max(float(pearson / degrees_of_freedom), 1.0)
    return DelayFit(triangle, design, regression, dispersion)


def _observable_cells(size: int) -> np.ndarray:
    return np.add.outer(np.arange(size), np.arange(size)) < size


def _hazards(design: Float[np.ndarray, "year delay term"], coefficients: Coefficients) -> Triangle:
    logs = log_probabilities(design.reshape(-1, design.shape[2]), coefficients)
    return np.exp(logs[:, 1]).reshape(design.shape[:2]).clip(max=1 - 1e-9)
