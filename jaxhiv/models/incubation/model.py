"""One likelihood for every way of observing a waiting time.

For an onset seen in (L, U], which could be seen only in (A, B], and exposure at the time x:

    likelihood = E_x[F(U - x) - F(L - x)] / E_x[F(B - x) - F(A - x)]

F is the distribution function of the waiting time. An exact onset has the density in the numerator.
The correction for truncation is that of Lui and others (1986), and covariates act as in an
accelerated failure time model.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.durations import Duration, Family, Gumbel, LogNormal, Shifted
from jaxhiv.models.base import Model, Order
from jaxhiv.models.incubation.observations import CHUNK, ByRow, Observations
from jaxhiv.models.incubation.windows import averaged_log_density, averaged_log_interval
from jaxhiv.models.tallies import Tally, by_fifth
from jaxhiv.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    Constraint,
    Scalar,
    parameter,
)


class Incubation(Model):
    """The time from exposure to onset is T = shift + exp(covariates @ coefficients) D.

    D follows `duration`. The coefficients are per `covariate_scales` of each covariate, if those
    are given. Each person contributes

        P(onset as seen) / P(onset could be seen),

    both averaged over the exposure window, in which exposure is uniform or grows at the rate
    `exposure_growth`. That average takes twice `nodes` points. The shift and the growth are known
    unless freed.

    The derived quantities describe T where the covariates are 0: its mean, median, `quantiles`,
    the shares progressed by the times `progressed_by`, and the curve `cdf` at `curve_times`.
    `log_time_ratios` are the coefficients per unit of each covariate.
    """

    duration: Duration
    coefficients: Float[Array, " covariate"] | None = parameter(
        REAL, axes=("covariate",), default=None
    )
    shift: Scalar = parameter(NON_NEGATIVE, default=0.0)
    exposure_growth: Scalar | None = parameter(REAL, default=None)
    covariate_scales: Float[Array, " covariate"] | None = None
    curve_times: Float[Array, " time"] | None = None
    covariate_names: tuple[str, ...] = eqx.field(static=True, default=())
    quantiles: tuple[float, ...] = eqx.field(static=True, default=())
    progressed_by: tuple[float, ...] = eqx.field(static=True, default=())
    nodes: int = eqx.field(static=True, default=16)

    def predict(self, data: Observations) -> ByRow:
        """The probability of each row as seen, given that it could be; a density if exact."""
        return jnp.exp(self.log_probabilities(data))

    def log_probabilities(self, data: Observations) -> ByRow:
        """The log of `predict`."""
        return _in_chunks(lambda rows: self._log_probabilities(rows), data).ravel()

    def log_likelihood(self, data: Observations) -> Scalar:
        def total(rows: Observations) -> Scalar:
            return jnp.where(rows.count > 0, rows.count * self._log_probabilities(rows), 0).sum()

        return _in_chunks(total, data).sum()

    def simulate_data(self, key: PRNGKeyArray, data: Observations) -> Observations:
        """People drawn again with replacement: the rows do not say when each would be examined."""
        return data.resampled(key)

    def predictive_checks(self, data: Observations, key: PRNGKeyArray) -> dict[str, Tally]:
        """The people in each fifth of their own truncated distribution."""
        infinity = jnp.full_like(data.lower, jnp.inf)
        below = -infinity if data.truncated_below is None else data.truncated_below
        ends = jnp.stack([data.lower, data.upper])

        def share_by(end: Array) -> Array:
            rows = dataclasses.replace(
                data,
                lower=below,
                upper=jnp.where(end > below, end, infinity),
                has_exact=False,
                has_censored=True,
            )
            return jnp.where(end > below, self.predict(rows), 0)

        first, last = jax.lax.map(share_by, ends)
        return {"people by fifth of the distribution": by_fifth(first, last, data.count, key)}

    def derived(self, data: Any) -> dict[str, Array]:
        parameters = self.duration.parameters()
        quantities = {self.name_of(name): value for name, value in parameters.items()}
        times = self.shift + self.duration.quantile([0.5, *self.quantiles])
        quantities["mean"] = self.shift + self.duration.mean()
        for place, name in enumerate(["median", *self._quantile_names()]):
            quantities[name] = times[place]
        curve = jnp.zeros(0) if self.curve_times is None else self.curve_times
        shares = self.duration.cdf(jnp.append(jnp.array(self.progressed_by), curve) - self.shift)
        for place, name in enumerate(self._progressed_names()):
            quantities[name] = shares[place]
        if self.curve_times is not None:
            quantities["cdf"] = shares[len(self.progressed_by) :]
        if self.coefficients is not None:
            quantities["log_time_ratios"] = self._unit_coefficients()
        return quantities

    def derived_constraints(self) -> dict[str, Constraint]:
        declared = self.duration.declarations().items()
        times = ["mean", "median", *self._quantile_names()]
        shares = ["cdf", *self._progressed_names()]
        return (
            {self.name_of(name): declaration.constraint for name, declaration in declared}
            | dict.fromkeys(times, REAL if isinstance(self.duration, Gumbel) else POSITIVE)
            | dict.fromkeys(shares, PROBABILITY)
        )

    def derived_order(self, data: Any) -> Order:
        return Order(rising=("cdf",))

    def scalar_names(self) -> list[str]:
        """The derived quantities that are single numbers, in the order in which they are shown."""
        return [
            *map(self.name_of, self.duration.parameters()),
            "mean",
            "median",
            *self._quantile_names(),
            *self._progressed_names(),
        ]

    def derived_axes(self, name: str) -> tuple[str, ...]:
        return ("covariate",) if name == "log_time_ratios" else ()

    def shifted_duration(self) -> Duration:
        """The distribution of T where the covariates are 0."""
        return Shifted(self.duration, self.shift)

    def name_of(self, name: str) -> str:
        """The derived name of a duration's parameter; the lognormal's would hide T's median."""
        hidden = name == "median" and isinstance(self.duration, LogNormal)
        return "median_after_shift" if hidden else name

    def starting_values(self, data: Observations) -> dict[str, Array]:
        if not isinstance(self.duration, Family):
            return {}
        half_window = 0.0 if data.window is None else data.window / 2
        lower = jnp.maximum(data.lower - self.shift - half_window, 0)
        upper = jnp.maximum(data.upper - self.shift - half_window, (data.upper - self.shift) / 2)
        times = jnp.where(upper < jnp.inf, (lower + upper) / 2, 1.5 * lower)
        weights = data.count * (times > 0) / jnp.sum(data.count * (times > 0))
        typical = weights @ times
        # A wide start keeps every row's probability well away from 0.
        spread = jnp.maximum(jnp.sqrt(weights @ (times - typical) ** 2), typical / 2)
        guess = type(self.duration).from_typical(typical, spread)
        return {f"duration.{name}": value for name, value in guess.parameters().items()}

    def free_parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters() if name not in ("shift", "exposure_growth"))

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {"covariate": self.covariate_names}

    def _quantile_names(self) -> list[str]:
        return [f"quantile_{share:.10g}" for share in self.quantiles]

    def _progressed_names(self) -> list[str]:
        return [f"progressed_by_{time:.10g}" for time in self.progressed_by]

    def _unit_coefficients(self) -> Float[Array, " covariate"]:
        assert self.coefficients is not None
        return self.coefficients / (1.0 if self.covariate_scales is None else self.covariate_scales)

    def _log_probabilities(self, rows: Observations) -> ByRow:
        log_speed: Any = 0.0
        if self.coefficients is not None and rows.covariates is not None:
            log_speed = -rows.covariates @ self._unit_coefficients()
        speed = jnp.exp(log_speed)

        def baseline(times: Array) -> Array:
            """The values of D that give these values of T."""
            infinite = jnp.isinf(times)
            return jnp.where(infinite, times, (jnp.where(infinite, 0, times) - self.shift) * speed)

        def log_interval(lower: Array, upper: Array) -> Array:
            return self.duration.log_interval(baseline(lower), baseline(upper))

        averaging: Any = {"shift": self.shift, "growth": self.exposure_growth, "nodes": self.nodes}
        # The onset and the truncation window go through one call, which halves the compiled code.
        spans: Any = []
        if rows.has_censored:
            spans.append((rows.lower, rows.upper))
        if rows.truncated_below is not None:
            spans.append((rows.truncated_below, rows.truncated_above))
        log_observed = jnp.zeros_like(rows.count)
        log_observable: Array | float = 0.0
        if spans:
            lower, upper = map(jnp.stack, zip(*spans, strict=True))
            if rows.window is None:
                logs = log_interval(lower, upper)
            else:
                logs = averaged_log_interval(log_interval, lower, upper, rows.window, **averaging)
            log_observed = logs[0]
            if rows.truncated_below is not None:
                log_observable = logs[-1]
        if rows.has_exact:
            exact = rows.lower == rows.upper
            onset = jnp.where(exact, rows.upper, jnp.inf)
            log_density = self.duration.log_density(baseline(onset)) + log_speed
            if rows.window is not None:
                has_window = exact & (rows.window > 0)
                onset = jnp.where(has_window, onset, 1)
                window = jnp.where(has_window, rows.window, 1)
                averaged = averaged_log_density(log_interval, onset, window, **averaging)
                log_density = jnp.where(has_window, averaged, log_density)
            log_observed = jnp.where(exact, log_density, log_observed)
        return log_observed - log_observable


def _in_chunks(function: Callable[[Observations], Array], data: Observations) -> Array:
    if data.count.size <= CHUNK:
        return function(data)
    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, CHUNK, *leaf.shape[1:]), data)
    return jax.lax.map(jax.checkpoint(function, prevent_cse=False), chunks)
