"""One likelihood for every way of observing a waiting time."""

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
        endless = jnp.full_like(data.lower, jnp.inf)
        below = -endless if data.truncated_below is None else data.truncated_below
        ends = jnp.stack([data.lower, data.upper])

        def share_by(end: Array) -> Array:
            rows = dataclasses.replace(
                data,
                lower=below,
                upper=jnp.where(end > below, end, endless),
                has_exact=False,
                has_censored=True,
            )
            return jnp.where(end > below, self.predict(rows), 0)

        first, last = jax.lax.map(share_by, ends)
        return {"people by fifth of the distribution": by_fifth(first, last, data.count, key)}

    def derived(self, data: Any) -> dict[str, Array]:
        found = {self.name_of(name): value for name, value in self.duration.parameters().items()}
        times = self.shift + self.duration.quantile([0.5, *self.quantiles])
        found |= {"mean": self.shift + self.duration.mean(), "median": times[0]}
        found |= {f"quantile_{p:.10g}": times[1 + i] for i, p in enumerate(self.quantiles)}
        curve = jnp.zeros(0) if self.curve_times is None else self.curve_times
        shares = self.duration.cdf(jnp.append(jnp.array(self.progressed_by), curve) - self.shift)
        found |= {f"progressed_by_{t:.10g}": shares[i] for i, t in enumerate(self.progressed_by)}
        if self.curve_times is not None:
            found["cdf"] = shares[len(self.progressed_by) :]
        if self.coefficients is not None:
            found["log_time_ratios"] = self._unit_coefficients()
        return found

    def derived_constraints(self) -> dict[str, Constraint]:
        declared = self.duration.declarations().items()
        times = ["mean", "median", *(f"quantile_{p:.10g}" for p in self.quantiles)]
        shares = ["cdf", *(f"progressed_by_{t:.10g}" for t in self.progressed_by)]
        return (
            {self.name_of(name): found.constraint for name, found in declared}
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
            *(f"quantile_{p:.10g}" for p in self.quantiles),
            *(f"progressed_by_{t:.10g}" for t in self.progressed_by),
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

    def _unit_coefficients(self) -> Float[Array, " covariate"]:
        assert self.coefficients is not None
        return self.coefficients / (1.0 if self.covariate_scales is None else self.covariate_scales)

    def _log_probabilities(self, rows: Observations) -> ByRow:
        log_speed: Any = 0.0
        if self.coefficients is not None and rows.covariates is not None:
            log_speed = -rows.covariates @ self._unit_coefficients()
        offset, speed = self.shift, jnp.exp(log_speed)

        def baseline(times: Array) -> Array:
            endless = jnp.isinf(times)
            return jnp.where(endless, times, (jnp.where(endless, 0, times) - offset) * speed)

        def log_interval(lower: Array, upper: Array) -> Array:
            return self.duration.log_interval(baseline(lower), baseline(upper))

        averaging: Any = {"shift": offset, "growth": self.exposure_growth, "nodes": self.nodes}
        # The onset and the truncation window go through one call, which halves the compiled code.
        spans: Any = [(rows.lower, rows.upper)] * rows.has_censored
        spans += [(rows.truncated_below, rows.truncated_above)] * (rows.truncated_below is not None)
        seen = jnp.zeros_like(rows.count)
        observable: Array | float = 0.0
        if spans:
            lower, upper = map(jnp.stack, zip(*spans, strict=True))
            if rows.window is None:
                logs = log_interval(lower, upper)
            else:
                logs = averaged_log_interval(log_interval, lower, upper, rows.window, **averaging)
            seen, observable = logs[0], 0.0 if rows.truncated_below is None else logs[-1]
        if rows.has_exact:
            exact = rows.lower == rows.upper
            onset = jnp.where(exact, rows.upper, jnp.inf)
            density = self.duration.log_density(baseline(onset)) + log_speed
            if rows.window is not None:
                wide = exact & (rows.window > 0)
                onset, window = jnp.where(wide, onset, 1), jnp.where(wide, rows.window, 1)
                averaged = averaged_log_density(log_interval, onset, window, **averaging)
                density = jnp.where(wide, averaged, density)
            seen = jnp.where(exact, density, seen)
        return seen - observable


def _in_chunks(function: Callable[[Observations], Array], data: Observations) -> Array:
    if data.count.size <= CHUNK:
        return function(data)
    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, CHUNK, *leaf.shape[1:]), data)
    return jax.lax.map(jax.checkpoint(function, prevent_cse=False), chunks)
