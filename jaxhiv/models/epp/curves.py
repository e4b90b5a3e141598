"""Curves for the transmission rate: the infections a year from an untreated person with HIV.

Each is estimated up to `last_year`, the last with data. Beyond that its logarithm is a random
walk whose `later_steps` only their prior bears on, so that projections carry its uncertainty.
"""

import abc
import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import logistic, norm
from jaxtyping import Array, Float

from jaxhiv.models.epp.country import STEP, STEPS, Country
from jaxhiv.models.epp.schedule import Force
from jaxhiv.parameters import POSITIVE, REAL, Parametrised, Scalar, parameter

Times = Float[np.ndarray, " step"]

_LOG_SEEDS = (math.log(1e-13), math.log(0.0025))
_WALK_FROM, _WALK_YEARS, _WALK_SD = 2003, 5, 0.06
# The years over which the random walk takes over from the logistic.
_TRANSITION_YEARS = 5.001
_TYPICAL_SEED_LOGIT = 2.0
# Normal priors of the logs of the two rates and of the steepness, and of the midpoint.
_LOGISTIC_MEANS = np.array([math.log(0.35), math.log(0.09), math.log(0.2), 1993.0])
_LOGISTIC_SDS = np.array([0.5, 0.3, 0.5, 5.0])
_SPLINES = 7
# The degrees of freedom of the Student t prior on a spline's second differences.
_SPLINE_FREEDOM = 0.002
_HIGHEST_RATE = 20.0


class Curve(Parametrised):
    """A transmission rate, and the pulse of infections that starts the epidemic.

    The pulse is an incidence from 1e-13 to 0.0025 a year, for one step in mid `epidemic_start`.
    `seed_logit` places its logarithm within that range.
    """

    epidemic_start: float = eqx.field(static=True)
    last_year: int = eqx.field(static=True)
    seed_logit: Scalar = parameter(REAL)
    later_steps: Float[Array, " period"] | None = parameter(REAL, axes=("later_period",))

    @abc.abstractmethod
    def rates(self, times: Times) -> Float[Array, " step"]:
        """The transmission rate in consecutive steps."""

    def log_seed(self) -> Scalar:
        least, most = _LOG_SEEDS
        return least + jax.nn.sigmoid(self.seed_logit) * (most - least)

    def force(self, country: Country, multiplier: Scalar) -> Force:
        times = country.step_times()
        nearest = np.abs(times - (self.epidemic_start + 0.5)).argmin()
        pulse = (np.arange(times.size) == nearest).reshape(times.shape)
        rates = self.rates(times.ravel()).reshape(times.shape)
        return Force(jnp.exp(self.log_seed()) * pulse, multiplier * rates)

    def log_prior(self) -> Scalar:
        """The later steps have no constant, so the best fit's value is the same for any horizon."""
        later = _joined(self.later_steps) / _WALK_SD
        return logistic.logpdf(self.seed_logit) - jnp.sum(later**2) / 2


class RHybrid(Curve):
    """A logistic fall in the log rate, which from 2003 gives way to a random walk.

    `levels` are the rates long before and long after the `midpoint_year`. `steps` are the walk's
    slopes in five-year periods, times the root of 5 (Eaton and others 2019).

        logistic(t) = log initial - log(initial / final) / (1 + exp(-steepness (t - midpoint_year)))
        d log rate / dt = (1 - w) d logistic / dt + w steps[period] / sqrt(5)

    The weight w rises evenly from 0 in 2003 to 1 in 2008.
    """

    levels: Float[Array, " 2"] = parameter(POSITIVE, axes=("level",))
    steepness: Scalar = parameter(POSITIVE)
    midpoint_year: Scalar = parameter(REAL)
    steps: Float[Array, " period"] | None = parameter(REAL, axes=("period",))

    @classmethod
    def typical(cls, epidemic_start: float, last_year: int, final_year: int) -> Self:
        """The centre of the prior, with an epidemic that starts early enough to be seen."""
        fitted_periods = _periods(_WALK_FROM, last_year)
        later_periods = _periods(_WALK_FROM, final_year) - fitted_periods
        initial, final, steepness = np.exp(_LOGISTIC_MEANS[:3])
        values: dict[str, Any] = {
            "seed_logit": _TYPICAL_SEED_LOGIT,
            "later_steps": _zeros(later_periods),
            "levels": [initial, final],
            "steepness": steepness,
            "midpoint_year": _LOGISTIC_MEANS[3],
            "steps": _zeros(fitted_periods),
        }
        return cls(epidemic_start, last_year, **values)

    def fallen(self, times: Times) -> Float[Array, " step"]:
        """How much of its fall the logistic has made."""
        return jax.nn.sigmoid(self.steepness * (times - self.midpoint_year))

    def logistic(self, times: Times) -> Float[Array, " step"]:
        """The log rate without the random walk."""
        initial, final = jnp.log(self.levels)
        return initial - (initial - final) * self.fallen(times)

    def rates(self, times: Times) -> Float[Array, " step"]:
        log_rates = self.logistic(times)
        before_walk = max(int(np.sum(times <= _WALK_FROM)), 1)
        if before_walk + 1 >= len(times):
            return jnp.exp(log_rates.at[before_walk:].set(log_rates[before_walk - 1]))
        walk_times = times[before_walk:-1]
        weight = np.minimum((walk_times - _WALK_FROM) / _TRANSITION_YEARS, 1)
        slopes = _walk_slopes(_joined(self.steps, self.later_steps), walk_times - _WALK_FROM)
        changes = (1 - weight) * jnp.diff(log_rates[before_walk - 1 : -1]) + weight * slopes
        walk = log_rates[before_walk - 1] + jnp.cumsum(jnp.pad(changes, (1, 0)))
        return jnp.exp(jnp.concatenate([log_rates[:before_walk], walk]))

    def log_prior(self) -> Scalar:
        logs = jnp.log(jnp.append(self.levels, self.steepness))
        logistic_part = norm.logpdf(
            jnp.append(logs, self.midpoint_year), _LOGISTIC_MEANS, _LOGISTIC_SDS
        )
        steps = norm.logpdf(_joined(self.steps), 0, _WALK_SD)
        return super().log_prior() + logistic_part.sum() + steps.sum()


def standardised(draws: Mapping[str, np.ndarray]) -> Float[np.ndarray, "draw parameter"]:
    """Draws of a model's `RHybrid` curve, on the scales on which its prior is standard normal."""
    logs = np.log(np.column_stack([draws["curve.levels"], draws["curve.steepness"]]))
    logistic_part = np.column_stack([logs, draws["curve.midpoint_year"]])
    steps = draws.get("curve.steps", logs[:, :0]) / _WALK_SD
    return np.column_stack([(logistic_part - _LOGISTIC_MEANS) / _LOGISTIC_SDS, steps])


class RSpline(Curve):
    """Seven cubic B-splines, from the epidemic's start to the end of the data.

    `differences` holds the first coefficient, the step to the second, and then the coefficients'
    second differences. The prior rules out a rate below 0 or above 20.
    """

    differences: Float[Array, " 7"] = parameter(REAL, axes=("coefficient",))

    @classmethod
    def typical(cls, epidemic_start: float, last_year: int, final_year: int) -> Self:
        """A rate that falls from about 0.5 to 0.1."""
        coefficients = np.array([0.6, 0.5, 0.4, 0.2, 0.1, 0.1, 0.1])
        first = [coefficients[0], coefficients[1] - coefficients[0]]
        values: dict[str, Any] = {
            "seed_logit": _TYPICAL_SEED_LOGIT,
            "later_steps": _zeros(math.ceil((final_year - last_year) / _WALK_YEARS)),
            "differences": [*first, *np.diff(coefficients, 2)],
        }
        return cls(epidemic_start, last_year, **values)

    def _span(self) -> tuple[float, float]:
        return round(self.epidemic_start + 0.5, 1), self.last_year + 0.5

    def _spline(self, times: Times) -> Float[Array, " step"]:
        from scipy.interpolate import BSpline

        start, end = self._span()
        # Four equal intervals, with three more knots on each side.
        knots = start + (end - start) / 4 * np.arange(-3, 8)
        inside = times.clip(knots[3], knots[7])
        basis = BSpline.design_matrix(inside, knots, 3).toarray() * (times > start - 1e-6)[:, None]
        slopes = jnp.cumsum(self.differences[1:])
        return basis @ (self.differences[0] + jnp.cumsum(jnp.pad(slopes, (1, 0))))

    def rates(self, times: Times) -> Float[Array, " step"]:
        beyond = times - self._span()[1]
        later = beyond > -1e-6
        if not later.any():
            return self._spline(times)
        walk = jnp.cumsum(_walk_slopes(_joined(self.later_steps), beyond[later]))
        return self._spline(times) * jnp.exp(jnp.pad(walk, (int(np.sum(~later)), 0)))

    def log_prior(self) -> Scalar:
        """Flat in the first two differences, and a multivariate Student t in the other five, x:

        density proportional to (1 + |x|^2 / freedom)^(-(freedom + 5) / 2)
        """
        freedom, size = _SPLINE_FREEDOM, _SPLINES - 2
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
        constant -= size / 2 * math.log(freedom * math.pi)
        log_kernel = jnp.log1p(jnp.sum(self.differences[2:] ** 2) / freedom)
        start, end = self._span()
        rates = self._spline(np.arange(start, end + STEP / 2, STEP))
        allowed = jnp.all((rates >= 0) & (rates <= _HIGHEST_RATE))
        density = super().log_prior() + constant - (freedom + size) / 2 * log_kernel
        return density + jnp.where(allowed, 0.0, -jnp.inf)


CURVES: dict[str, type[RHybrid] | type[RSpline]] = {"r-hybrid": RHybrid, "r-spline": RSpline}


def _periods(start: float, year: int) -> int:
    """How many periods of the random walk reach from `start` to the middle of `year`."""
    return max(math.ceil((year + 0.5 - start) / _WALK_YEARS), 0)


def _walk_slopes(steps: Float[Array, " period"], elapsed: Times) -> Float[Array, " step"]:
    """The random walk's change in the log rate in each time step."""
    period = np.rint(elapsed * STEPS).astype(int) // (_WALK_YEARS * STEPS)
    return STEP * steps[period] / math.sqrt(_WALK_YEARS)


def _zeros(count: int) -> np.ndarray | None:
    return np.zeros(count) if count else None


def _joined(*parts: Array | None) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(part for part in parts if part is not None)])
