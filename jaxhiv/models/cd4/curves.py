"""Incidence and diagnosis rates over time, written so that "never negative" is a simple bound."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhiv.numerics.compartments import NODES
from jaxhiv.numerics.splines import cubic_splines

CD4_STAGES = ("500+", "350-499", "200-349", "<200")


def incidence_basis(
    years: int, knots: int, *, straight_end: bool = True, size: int | None = None
) -> Float[np.ndarray, "weight node year"]:
    """Clamped cubic B-splines with evenly spaced inner knots, padded with zeros to `size`.

    With `straight_end` the last three weights lie on a line. The middle one is left out, as the
    mean of its neighbours, so that the last is a parameter and can be kept from going negative.
    """
    times = np.minimum(NODES[:, None] + np.arange(years), years)
    basis = np.moveaxis(cubic_splines(times, years, knots + 1), -1, 0)
    if straight_end:
        basis[[-3, -1]] += basis[-2] / 2
        basis = np.delete(basis, -2, axis=0)
    return np.pad(basis, ((0, (size or len(basis)) - len(basis)), (0, 0), (0, 0)))


class RateInterval(NamedTuple):
    """From the year `start`: a step in diagnosis rates, a linear change, and whether by stage."""

    start: int
    jump: bool = False
    change: bool = False
    by_stage: bool = False


class DiagnosisSchedule(eqx.Module):
    """Piecewise linear diagnosis rates, from the levels that they reach after each change.

    A change by stage has a level for each stage. A shared change keeps the gaps between stages,
    and its one level is the rate of the lowest. `own` and `gaps` index the levels, with -1 for 0.
    """

    own: Int[Array, "change stage"]
    gaps: Int[Array, "change stage"]
    blend: Float[Array, "change point year"]
    after_first: Float[Array, " year"]
    labels: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, intervals: Sequence[RateInterval], first_year: int, last_year: int) -> Self:
        """The schedule of intervals that come in order; the last ends with `last_year`."""
        years = np.arange(first_year, last_year + 1)
        times = np.append(0, NODES)[:, None] + years
        ends = [*(interval.start for interval in intervals[1:]), last_year + 1]
        own, gaps, done, labels, last_by_stage = [], [], [], list[str](), [-1] * 4
        for interval, end in zip(intervals, ends, strict=True):
            step = np.broadcast_to(years >= interval.start, times.shape)
            ramp = np.clip((times - interval.start) / (end - interval.start), 0, 1)
            changes = [(f"from {interval.start}", step)] * interval.jump
            for when, progress in changes + [(f"by {end}", ramp)] * interval.change:
                done.append(progress)
                if interval.by_stage:
                    last_by_stage = list(range(len(labels), len(labels) + 4))
                    own.append(last_by_stage)
                    gaps.append([-1] * 4)
                    labels += [f"CD4 {stage} {when}" for stage in CD4_STAGES]
                else:
                    own.append([len(labels)] * 4)
                    gaps.append(last_by_stage)
                    labels.append(when)
        blend = -np.diff(np.array([*done, 0 * times], dtype=float), axis=0)
        arrays = jax.device_put((np.array(own), np.array(gaps), blend, 1.0 * (years >= ends[0])))
        return cls(arrays[0], arrays[1], arrays[2], arrays[3], tuple(labels))

    def rates(self, levels: Float[Array, " level"]) -> Float[Array, "stage point year"]:
        """The rates at the start of each year, and then at its nodes."""
        padded = jnp.append(levels, 0)
        gaps = padded[self.gaps]
        reached = padded[self.own] + gaps - gaps.min(axis=1, keepdims=True)
        return jnp.tensordot(reached.T, self.blend, 1)
