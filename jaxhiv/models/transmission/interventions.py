"""Dated changes to contacts and infectivity."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.numerics.filters import Clock
from jaxhiv.parameters import NON_NEGATIVE, REAL, Parametrised, Scalar, parameter

Scale = Float[Array, "year step group"]


class Intervention(Parametrised):
    """From `start` until `end`, in calendar years, scale what some groups (or all) do.

    `contacts` multiplies the contact rate of their susceptibles, and `infectivity` the chance that
    their infected members pass the virus on. Interventions that overlap multiply.
    """

    start: Scalar = parameter(REAL)
    end: Scalar | None = parameter(REAL, default=None)
    contacts: Scalar = parameter(NON_NEGATIVE, default=1.0)
    infectivity: Scalar = parameter(NON_NEGATIVE, default=1.0)
    groups: tuple[str, ...] | None = eqx.field(
        static=True, default=None, converter=lambda names: None if names is None else tuple(names)
    )


def scales(
    interventions: Iterable[Intervention], groups: tuple[str, ...], first_year: int, clock: Clock
) -> tuple[Scale | None, Scale | None]:
    """The factors on contacts and on infectivity in every step; None without interventions."""
    contacts = infectivity = None
    for change in interventions:
        steps = np.arange(clock.blocks * clock.steps, dtype=change.start.dtype).reshape(*clock, 1)

        def share_after(time: Scalar, steps: np.ndarray = steps) -> Scale:
            """The share of each step that lies after this time."""
            return jnp.clip(steps + 1 - (time - first_year) * clock.steps, 0, 1)

        covered = share_after(change.start)
        if change.end is not None:
            covered -= share_after(jnp.maximum(change.end, change.start))
        covered *= np.isin(groups, groups if change.groups is None else change.groups)
        contacts = _scaled(contacts, change.contacts, covered)
        infectivity = _scaled(infectivity, change.infectivity, covered)
    return contacts, infectivity


def _scaled(earlier: Scale | None, factor: Scalar, covered: Scale) -> Scale:
    """The `earlier` scale, if any, times a factor that holds for a share of each step."""
    return (1 + covered * (factor - 1)) * (1 if earlier is None else earlier)
