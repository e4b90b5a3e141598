"""The state of the population, and the sums over it. Every array has a last axis of lanes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.numerics.compiler import fusion

ByAge = Float[Array, "age sex lane"]
ByGroup = Float[Array, "group sex lane"]
ByStage = Float[Array, "stage group sex lane"]
ByDuration = Float[Array, "duration stage group sex lane"]
BySex = Float[Array, "sex lane"]

# Fewer people than this are nobody. Derivatives of a ratio take powers of its denominator.
_NOBODY = 1e-60


class People(NamedTuple):
    """`off_art` and `on_art` are the same people as `positive`. Before any ART, `on_art` is None.

    Those on ART keep the CD4 stage at which they started it.
    """

    negative: ByAge
    positive: ByAge
    off_art: ByStage
    on_art: ByDuration | None


def ratio(numerator: Array, denominator: Array, empty: float = 0.0) -> Array:
    """The ratio, or `empty` where the denominator is nobody, with finite derivatives."""
    is_nonzero = jnp.abs(denominator) > _NOBODY
    return jnp.where(is_nonzero, numerator / jnp.where(is_nonzero, denominator, 1.0), empty)


def total(values: Array, axis: int = 0) -> Array:
    """The sum over a short axis. On a GPU additions join other kernels, and a reduction cannot."""
    if fusion.on_cpu():
        return values.sum(axis=axis)
    return fusion.added(jnp.unstack(values, axis=axis))


def by_group(values: Float[Array, "age ... lane"]) -> Float[Array, "group ... lane"]:
    """Sums over the age groups. Ages that end at 49 give the first eight groups."""
    # Ages 15-16 and 17-19 come first. Then come five-year bands, of which six end at 49.
    band_count = (len(values) - 5) // 5
    bands = total(values[5 : 5 + 5 * band_count].reshape(band_count, 5, *values.shape[1:]), axis=1)
    groups = [total(values[:2])[None], total(values[2:5])[None], bands[:6]]
    if band_count > 6:
        groups.append(total(bands[6:]) + values[-1:])
    return jnp.concatenate(groups)


def at_each_age(values: Float[Array, "group ..."]) -> Float[Array, "age ..."]:
    """Each group's value at every age in it."""
    # Runs of groups, each with the number of ages in one of its groups.
    runs = ((values[:1], 2), (values[1:2], 3), (values[2:8], 5), (values[8:], 31))
    return jnp.concatenate([jnp.repeat(run, ages, axis=0) for run, ages in runs if len(run)])


def moved_on(leaving: Array, axis: int = 0) -> Array:
    """What arrives in each place along an axis, when `leaving` moves on from the one before."""
    kept = leaving[(slice(None),) * axis + (slice(-1),)]
    widths = [(0, 0)] * leaving.ndim
    widths[axis] = (1, 0)
    return jnp.pad(kept, widths)
