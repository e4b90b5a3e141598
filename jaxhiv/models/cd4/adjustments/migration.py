"""The probability that a migrant was infected before arrival, from CD4 counts and viral load.

The time w from infection to diagnosis is uniform over the time at risk. Its likelihood is that of
the markers under a linear mixed model of their course, times the chance of staying free of AIDS:

    L(w) = Normal(markers; mean(w), Z G Z' + R) exp(-lambda (w + last marker)^kappa)

The probability is the integral of L over the times before arrival, divided by that over all times
at risk. The method is that of Pantazis and others (2019), and the coefficients are those of ECDC's
HIV Platform 3.0.3.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

ByCase = Float[np.ndarray, " case"]
AtNodes = Float[np.ndarray, "case node"]

REGIONS = ("Africa", "Europe or North America", "Asia", "elsewhere")
ROUTES = ("MSM", "IDU", "HETERO", "TRANSFU")
_FIRST_RISK_AGE, _FIRST_RISK_YEAR, _ACUTE_YEARS = 10, 1980, 0.25

# Columns: the intercept and slope of root CD4; the intercept, slope and log term of log10 load.
_CONSTANT = np.array([26.9348, -0.509775, 3.3277, 0.0412551, -0.164112])
_MALE = np.array([-1.01784, 0.130992, 0.334004, -0.0213044, -0.00896123])
_BY_REGION = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.90709, -0.337109, -0.0603034, 0.0423805, -0.00626194],
        [0.542971, -0.213124, -0.0939861, 0.0503683, -0.00220008],
        [1.59335, -0.605172, -0.0663533, 0.108423, -0.0878615],
    ]
)
_BY_ROUTE = np.array(
    [
        [0, 0, 0, 0, 0],
        [0.544776, -0.184014, -0.00254882, 0.033777, -0.166796],
        [-0.459673, 0.038135, -0.107201, 0.0109967, -0.0152159],
        [-0.660851, 0.130949, -0.14609, 0.000650757, -0.0470223],
    ]
)
_AGE_KNOTS, _CALENDAR_KNOTS = (25, 35, 45), (16, 22)
_BY_AGE = np.array(
    [
        [-0.0318769, -0.017845, 0.00188064, 0.00289697, -0.00284555],
        [-0.0198405, -0.0160249, 0.0037837, 0.00125352, 0.000686427],
        [-0.0487015, -0.00543099, 0.0071524, 0.0017906, -0.00351639],
        [-0.0292492, -0.00786442, 0.00647075, -0.000786233, -0.000236572],
    ]
)
_BY_CALENDAR = np.array(
    [
        [-0.162569, 0, 0.0275064, 0, 0],
        [-0.106545, 0, 0.0173126, 0, 0],
        [0.0199591, 0, 0.00516202, 0, 0],
    ]
)
# G, the covariance of the random effects, and the diagonal of R.
BETWEEN_PEOPLE = np.array(
    [
        [27.3579, -2.08428, -1.7237, 0.242533, 0.247167],
        [-2.08428, 1.41492, -0.127162, -0.105463, -0.135645],
        [-1.7237, -0.127162, 0.857735, -0.133972, 0.155581],
        [0.242533, -0.105463, -0.133972, 0.0606184, -0.0512589],
        [0.247167, -0.135645, 0.155581, -0.0512589, 0.175189],
    ]
)
WITHIN_PERSON = np.array([6.60535, 6.60535, 0.269997])
_TERMS_OF_MARKER = (slice(0, 2), slice(0, 2), slice(2, 5))
# The offset in the viral load's log term, in years.
_LOG_TIME_OFFSET = 0.013
# The Weibull time to AIDS: kappa, and the terms of the log of its scale.
_AIDS_SHAPE = 1 / 0.5354667
_AIDS_CONSTANT, _AIDS_MALE, _AIDS_PER_YEAR_OF_AGE = 3.08726603, -0.19847850, -0.01480932

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_CASES_AT_ONCE = 1024


class Migrants(NamedTuple):
    """Times are in years. `region` and `route` are places in `REGIONS` and `ROUTES`.

    The markers are the roots of the first and the latest CD4 count and log10 of the viral load,
    with NaN where there is none. They and AIDS are timed from diagnosis.
    """

    diagnosis: ByCase
    age: ByCase
    since_arrival: ByCase
    male: Bool[np.ndarray, " case"]
    region: Int[np.ndarray, " case"]
    route: Int[np.ndarray, " case"]
    acute: Bool[np.ndarray, " case"]
    until_aids: ByCase
    markers: Float[np.ndarray, "case marker"]
    marker_times: Float[np.ndarray, "case marker"]


def infected_before_arrival(migrants: Migrants) -> ByCase:
    """The posterior probability that infection came longer before diagnosis than arrival did."""
    starts = range(0, len(migrants.age), _CASES_AT_ONCE)
    chunks = (Migrants(*(part[at : at + _CASES_AT_ONCE] for part in migrants)) for at in starts)
    return np.concatenate([np.zeros(0), *map(_probability, chunks)])


def _probability(migrants: Migrants) -> ByCase:
    """By Gauss-Legendre quadrature in two panels: infection after arrival, and before it."""
    at_risk = np.minimum(migrants.age - _FIRST_RISK_AGE, migrants.diagnosis - _FIRST_RISK_YEAR)
    at_risk = np.minimum(at_risk, np.where(migrants.acute, _ACUTE_YEARS, np.inf)).clip(1e-6)
    edges = np.sqrt([0 * at_risk, migrants.since_arrival.clip(0, at_risk), at_risk])
    # Nodes in the root of the time follow the steep fall of viral load after infection.
    widths = np.diff(edges, axis=0)[..., None]
    roots = edges[:-1, :, None] + widths * (_NODES + 1) / 2
    logs = _log_likelihood(migrants, np.hstack(list(roots**2)).clip(1e-12))
    weights = np.hstack(list(widths * roots * _WEIGHTS))
    masses = np.exp(logs - logs.max(axis=1, keepdims=True)) * weights
    return masses[:, len(_NODES) :].sum(axis=1) / masses.sum(axis=1).clip(1e-300)


def _log_likelihood(migrants: Migrants, since_infection: AtNodes) -> AtNodes:
    """Without markers, a date of AIDS is the evidence. Factors that are constant are left out."""
    measured = ~np.isnan(migrants.markers)
    by_aids = ~measured.any(axis=1) & ~np.isnan(migrants.until_aids)
    followed = np.max(migrants.marker_times, axis=1, where=measured, initial=0)
    elapsed = since_infection + np.where(by_aids, migrants.until_aids.clip(0), followed)[:, None]
    age = migrants.age[:, None] - since_infection
    log_scale = _AIDS_CONSTANT + _AIDS_MALE * migrants.male[:, None] + _AIDS_PER_YEAR_OF_AGE * age
    log_cumulative_hazard = _AIDS_SHAPE * (np.log(elapsed) - log_scale)
    log_hazard = np.where(by_aids[:, None], log_cumulative_hazard - np.log(elapsed), 0)
    markers = _marker_log_density(migrants, since_infection)
    return markers + log_hazard - np.exp(log_cumulative_hazard)


def _marker_log_density(migrants: Migrants, since_infection: AtNodes) -> AtNodes:
    """The joint normal density, as that of each marker given those before it."""
    measured = ~np.isnan(migrants.markers)
    effects = _mean_effects(migrants, since_infection)
    terms, residuals = [], []
    for marker, marker_terms in enumerate(_TERMS_OF_MARKER):
        time = since_infection + np.nan_to_num(migrants.marker_times[:, marker, None]).clip(0)
        columns = [np.ones_like(time), time, np.log(time + _LOG_TIME_OFFSET)]
        columns = columns[: marker_terms.stop - marker_terms.start]
        terms.append(np.array(columns) * measured[:, marker, None])
        value = np.nan_to_num(migrants.markers[:, marker, None])
        residuals.append(value - np.sum(terms[-1] * effects[marker_terms], axis=0))
    covariance = {
        (i, j): np.sum(terms[i] * np.tensordot(BETWEEN_PEOPLE[of_i, of_j], terms[j], 1), axis=0)
        for i, of_i in enumerate(_TERMS_OF_MARKER)
        for j, of_j in enumerate(_TERMS_OF_MARKER[: i + 1])
    }
    log_density = np.zeros_like(since_infection)
    for current, noise in enumerate(WITHIN_PERSON):
        variance = covariance[current, current] + noise
        log_density -= (np.log(variance) + residuals[current] ** 2 / variance) / 2
        # Condition the later markers on this one: a step of Gaussian elimination.
        for later in range(current + 1, len(WITHIN_PERSON)):
            slope = covariance[later, current] / variance
            residuals[later] -= slope * residuals[current]
            for other in range(current + 1, later + 1):
                covariance[later, other] -= slope * covariance[other, current]
    return log_density


def _mean_effects(
    migrants: Migrants, since_infection: AtNodes
) -> Float[np.ndarray, "effect case node"]:
    """The mean intercepts and slopes, which depend on the age and the date at infection."""
    personal = _CONSTANT + np.outer(migrants.male, _MALE)
    personal += _BY_REGION[migrants.region] + _BY_ROUTE[migrants.route]
    age = _pieces(migrants.age[:, None] - since_infection, _AGE_KNOTS)
    calendar = migrants.diagnosis[:, None] - since_infection - _FIRST_RISK_YEAR
    changing = np.tensordot(_BY_AGE.T, age, 1)
    changing += np.tensordot(_BY_CALENDAR.T, _pieces(calendar, _CALENDAR_KNOTS), 1)
    return personal.T[..., None] + changing


def _pieces(x: AtNodes, knots: tuple[int, ...]) -> Float[np.ndarray, "piece case node"]:
    """A linear spline's basis: the length of (0, x) that lies in each band between the knots."""
    return np.diff([np.zeros_like(x), *(np.minimum(x, knot) for knot in knots), x], axis=0)
