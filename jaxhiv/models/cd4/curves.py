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
    padding = (size or len(basis)) - len(basis)
    return np.pad(basis, ((0, padding), (0, 0), (0, 0)))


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

        reached[c, k] = levels[own[c, k]] + levels[gaps[c, k]] - min over j of levels[gaps[c, j]]
        rate_k(t)     = sum over changes c of reached[c, k] blend[c](t)

    `blend[c]` rises from 0 to 1 as change c is made, and falls back as the next one is.
    `after_first` is 1 in the years after the first interval.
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
        stages = len(CD4_STAGES)
        no_gaps = [-1] * stages
        last_by_stage = no_gaps
        level_indices, gap_indices, progress = [], [], []
        labels: list[str] = []
        for interval, end in zip(intervals, ends, strict=True):
            # Each change has a label, and the share of it that has been made at each time.
            changes = []
            if interval.jump:
                step = np.broadcast_to(years >= interval.start, times.shape)
                changes.append((f"from {interval.start}", step))
            if interval.change:
                ramp = np.clip((times - interval.start) / (end - interval.start), 0, 1)
                changes.append((f"by {end}", ramp))
            for when, share_made in changes:
                progress.append(share_made)
                if interval.by_stage:
                    last_by_stage = list(range(len(labels), len(labels) + stages))
                    level_indices.append(last_by_stage)
                    gap_indices.append(no_gaps)
                    labels += [f"CD4 {stage} {when}" for stage in CD4_STAGES]
                else:
                    level_indices.append([len(labels)] * stages)
                    gap_indices.append(last_by_stage)
                    labels.append(when)
        blend = -np.diff(np.array([*progress, np.zeros_like(times)], dtype=float), axis=0)
        return cls(
            own=jax.device_put(np.array(level_indices)),
            gaps=jax.device_put(np.array(gap_indices)),
            blend=jax.device_put(blend),
            after_first=jax.device_put((years >= ends[0]).astype(float)),
            labels=tuple(labels),
        )

    def rates(self, levels: Float[Array, " level"]) -> Float[Array, "stage point year"]:
        """The rates at the start of each year, and then at its nodes."""
        padded = jnp.append(levels, 0)
        gaps = padded[self.gaps]
        reached = padded[self.own] + gaps - gaps.min(axis=1, keepdims=True)
        return jnp.tensordot(reached.T, self.blend, 1)
