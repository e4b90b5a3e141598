"""Samples of ages and CD4 counts, and the incubation time that they imply.

The method is that of Chevret, Costagliola, Lefrere and Valleron (1992). It assumes that the
incubation time is independent of the age at infection. Each sample has its own likelihood, and
`deconvolution.py` turns the fitted distributions into that of the incubation time.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.durations import Duration
from jaxhiv.models.ages.deconvolution import (
    POINTS,
    Transform,
    difference,
    edges,
    spectrum_of,
    summarise,
)
from jaxhiv.models.ages.later_age import LaterAge
from jaxhiv.models.ages.samples import AgeSample
from jaxhiv.models.base import Model
from jaxhiv.models.tallies import Labels, Tally, by_fifth, multinomial
from jaxhiv.parameters import NON_NEGATIVE, POSITIVE, PROBABILITY, Constraint, Scalar, parameter

Samples = Mapping[str, AgeSample]
"""Any of "infected", "cases" and "cd4"."""


_SCALARS = ("mean", "median", "sd", "negative_mass")
_CD4_CELLS = 512


class AgeModel(Model):
    """Age at AIDS = age at detection + crude incubation, and incubation = delay + crude incubation.

    Give `cases`, and the crude incubation is deconvolved; or give a parametric `crude`, and the
    ages of the cases follow from it. With `cd4`, the delay falls linearly from `median_delay` at
    the median count to 0 at `cd4_max`; without it there is none. `span` is the length of the FFT's
    circle, far beyond any age. The derived `cdf` is at `curve_times()`, and the `sensitivity_`
    quantities are those under each of `other_delays`.
    """

    infected: Duration
    cases: Duration | None = None
    crude: Duration | None = None
    cd4: Duration | None = None
    cd4_max: Scalar = parameter(POSITIVE, default=1500.0)
    median_delay: Scalar = parameter(POSITIVE, default=2.5)
    span: Float[Array | np.ndarray, ""] | float = 256.0
    other_delays: tuple[float, ...] = eqx.field(static=True, default=())
    progressed_by: tuple[float, ...] = eqx.field(static=True, default=())

    def distribution_of(self, sample: str) -> Duration:
        """The distribution from which a sample is drawn."""
        if sample == "cases" and self.crude is not None:
            return LaterAge(self.infected, self.crude, self.span / 2)  # type: ignore[arg-type]
        return getattr(self, sample)

    def predict(self, data: Samples) -> Array:
        """The probability or density of each row, with the samples in alphabetical order."""
        return jnp.exp(
            jnp.hstack(
                [data[name].log_probabilities(self.distribution_of(name)) for name in sorted(data)]
            )
        )

    def log_likelihood(self, data: Samples) -> Scalar:
        terms = [data[name].log_likelihood(self.distribution_of(name)) for name in data]
        return jnp.array(terms).sum()

    def simulate_data(self, key: PRNGKeyArray, data: Samples) -> Samples:
        keys = dict(zip(sorted(data), jax.random.split(key, len(data)), strict=True))
        return {name: rows.resampled(keys[name]) for name, rows in data.items()}

    def free_parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters() if "." in name)

    def curve_times(self) -> Any:
        """256 equal steps from 0 to a quarter of the span."""
        return self.span * np.linspace(0, 0.25, 257)

    def predictive_checks(self, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
        """The people by group of a grouped sample, or else by fifth of its distribution."""
        checks = {}
        keys = jax.random.split(key, len(data))
        for (name, sample), sample_key in zip(data.items(), keys, strict=True):
            has_groups = len(sample.values) < len(sample.count)
            check = _check_by_group if has_groups else _check_by_fifth
            checks[name] = check(sample, self.distribution_of(name), sample_key)
        return checks

    def derived(self, data: Any) -> dict[str, Array]:
        step = jnp.asarray(self.span) / POINTS
        times = jnp.append(jnp.array(self.progressed_by), self.curve_times())
        transform = self._crude_transform(step)
        summary = summarise(transform, step, times)
        extra = {}
        if self.cd4 is not None:
            extra = {f"crude_{name}": getattr(summary, name) for name in _SCALARS}
            medians = jnp.append(self.median_delay, jnp.array(self.other_delays))
            delays = _detection_delays(self.cd4, self.cd4_max, medians, step)
            by_delay = jax.vmap(lambda delay: summarise(transform.plus(delay), step, times))(delays)
            summary = jax.tree.map(lambda leaf: leaf[0], by_delay)
            extra |= {f"sensitivity_{name}": getattr(by_delay, name)[1:] for name in _SCALARS}
            extra |= {"delay_mean": delays.mean[0], "delay_sd": jnp.sqrt(delays.variance[0])}
        shares = {
            f"progressed_by_{t:.10g}": summary.cdf[i] for i, t in enumerate(self.progressed_by)
        }
        return extra | shares | summary._asdict() | {"cdf": summary.cdf[len(shares) :]}

    def derived_constraints(self) -> dict[str, Constraint]:
        shares = ["cdf", *(f"progressed_by_{t:.10g}" for t in self.progressed_by)]
        spreads = ("sd", "crude_sd", "sensitivity_sd")
        return dict.fromkeys(shares, PROBABILITY) | dict.fromkeys(spreads, NON_NEGATIVE)

    def _crude_transform(self, step: Scalar) -> Transform:
        if self.crude is None:
            return difference(self.distribution_of("cases"), self.infected, step)
        # Only the first half of the circle is filled, so that no long tail wraps to before 0.
        cdf = jnp.pad(
            self.crude.cdf(edges(step)[: POINTS // 2]), (0, POINTS // 2), constant_values=1
        )
        return Transform(spectrum_of(cdf), self.crude.mean(), self.crude.variance())


def _check_by_group(sample: AgeSample, distribution: Duration, key: PRNGKeyArray) -> Tally:
    singles = len(sample.values)
    counts = sample.count[singles:]
    chances = jax.nn.softmax(sample.log_probabilities(distribution)[singles:])
    people = counts.sum()
    cells = Labels(f"group {place + 1}" for place in range(len(counts)))
    return Tally(cells, counts, people * chances, multinomial(key, people, chances))  # type: ignore[arg-type]


def _check_by_fifth(sample: AgeSample, distribution: Duration, key: PRNGKeyArray) -> Tally:
    """Each value's place is its distribution function within any truncation window."""
    window = sample.nodes[-1] if len(sample.nodes) else jnp.array([-jnp.inf, jnp.inf])
    cdf = distribution.cdf(jnp.hstack([window.min(), window.max(), sample.values]))
    places = (cdf[2:] - cdf[0]) / (cdf[1] - cdf[0])
    return by_fifth(places, places, sample.count, key)  # type: ignore[arg-type]


def _detection_delays(
    cd4: Duration, highest: Scalar, medians: Float[Array, " median"], step: Scalar
) -> Transform:
    """For each of `medians`, the delay median * (highest - count) / (highest - median count).

    A count of `highest` or more marks a fresh infection, with no delay.
    """
    # The fall from `highest`, as a share of it, is taken as uniform within each cell.
    falls = np.linspace(0, 1, _CD4_CELLS + 1)
    fall_cdf = cd4.survival(highest * (1 - falls))
    chances = jnp.diff(fall_cdf)
    middles = (falls[1:] + falls[:-1]) / 2
    mean = chances @ middles
    variance = chances @ (middles**2 + 1 / (12 * _CD4_CELLS**2)) - mean**2
    median_fall = jnp.maximum(jnp.interp(0.5, fall_cdf, falls), 1 / _CD4_CELLS)

    def delay(median: Scalar) -> Transform:
        longest = median / median_fall
        cdf = jnp.interp(edges(step) / longest, falls, fall_cdf)
        return Transform(spectrum_of(cdf), longest * mean, longest**2 * variance)

    return jax.vmap(delay)(medians)
