"""Stays of any duration: a convolution of the entrants, thinned by the flows that compete.

Competing rates may change in time, so they cannot be folded into the kernel. Instead each year
ends by working out when its entrants are due to leave, and later losses thin those numbers.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.compartments.evaluation import Cells
from jaxhiv.models.compartments.structure import Structure
from jaxhiv.numerics.compiler.fusion import added, window

ByStep = Float[Array, "step *stratum lane"]

# The cohorts that are added in one pass. Compile time grows with this, and not with the steps.
_MOST_UNROLLED = 6


class Ageing(NamedTuple):
    """The axis of the age bands in an array, and each band's hazard of leaving in half a step."""

    place: int
    hazards: np.ndarray

    @classmethod
    def of(cls, structure: Structure, compartment: str) -> "Ageing | None":
        """The ageing of a compartment, if it has any."""
        for axis in dict(structure.compartments)[compartment]:
            if widths := structure.strata[axis].widths:
                hazards = np.append(0.5 / structure.steps_per_year / np.array(widths), 0)
                return cls(structure.place(axis), hazards.reshape(*structure.shape([axis]), 1))
        return None

    def half_step(self, cells: Array) -> Array:
        """The people half a step older. For second order, some move on by two bands."""
        share = -np.expm1(-self.hazards).astype(cells.dtype)
        moved = shifted(cells * share, self.place)
        return (
            cells * (1 - share) + moved * (1 - share / 2) + shifted(moved * share / 2, self.place)
        )


class Cohorts(NamedTuple):
    """Who entered a compartment when, less those whom competing flows have taken.

    `waiting` enter at the start of the coming step, and `recent` did so in this year's earlier
    steps, newest first. `spared` is the share left of those who were here when the year began, by
    their age band then.
    """

    waiting: Cells
    recent: ByStep
    spared: Float[Array, "band *stratum lane"]

    @classmethod
    def at_new_year(cls, waiting: Cells, steps: int, ageing: Ageing | None) -> "Cohorts":
        """The cohorts before any step of a year."""
        if ageing is None:
            all_spared = np.ones((1,) * (waiting.ndim + 1), waiting.dtype)
        else:
            same_band = np.eye(ageing.hazards.size, dtype=waiting.dtype)
            all_spared = same_band.reshape(-1, *ageing.hazards.shape)
        nobody = jnp.zeros_like(waiting)
        recent = jnp.broadcast_to(nobody, (steps, *nobody.shape))
        return cls(waiting, recent, nobody + all_spared)

    def mapped(self, change: Callable[[Array], Array]) -> "Cohorts":
        """The cohorts after something that happens to all alike."""
        return Cohorts._make(map(change, self))

    def due(self, kernel: ByStep, earlier: Cells, ageing: Ageing | None) -> Cells:
        """The people whose stay ends in this step, with the `earlier` years' share."""
        this_year = (kernel[1 : len(self.recent)] * self.recent[:-1]).sum(axis=0)
        return kernel[0] * self.waiting + self._still_here(earlier, ageing) + this_year

    def after_step(self, kept: Cells, entrants: Cells, last_entrants: Cells) -> "Cohorts":
        """Half of a step's entrants count as entering at its start, and half at its end."""
        newest = self.waiting * kept + entrants / 2
        recent = jnp.concatenate([newest[None], self.recent[:-1] * kept])
        return Cohorts(entrants / 2 + last_entrants, recent, self.spared * kept)

    def due_later(self, kernel: ByStep, due: ByStep, ageing: Ageing | None) -> ByStep:
        """The people due to leave in each step from next year on, given those from this year on."""
        steps = len(self.recent)
        later = self._still_here(jnp.concatenate([due[steps:], 0 * due[:steps]]), ageing)
        group_size = max(size for size in range(1, _MOST_UNROLLED + 1) if steps % size == 0)

        # Recomputed in a gradient, which would otherwise keep a window for each cohort.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add_cohorts(total: ByStep, batch: tuple[Array, ByStep]) -> tuple[ByStep, None]:
            first_lag, cohorts = batch
            shares = window(kernel, first_lag, len(due) + group_size - 1)
            terms = [shares[k : k + len(due)] * cohorts[k] for k in range(group_size)]
            return total + added(terms), None

        groups = self.recent.reshape(-1, group_size, *self.recent.shape[1:])
        first_lags = np.arange(1, steps + 1, group_size)
        total, _ = jax.lax.scan(add_cohorts, later, (first_lags, groups))
        return total

    def _still_here(self, cells: Array, ageing: Ageing | None) -> Array:
        """Those of the people here at the year's start who remain, in their present age bands."""
        if ageing is None:
            return self.spared[0] * cells
        bands = jnp.split(cells, len(self.spared), ageing.place)
        return sum((self.spared[k] * band for k, band in enumerate(bands)), jnp.zeros_like(cells))


def shifted(cells: Array, place: int) -> Array:
    """The people each moved to the next stratum along an axis. The last must hold nobody."""
    padding = [(0, 0, 0)] * cells.ndim
    padding[place] = (1, -1, 0)
    return jax.lax.pad(cells, jnp.zeros((), cells.dtype), padding)
