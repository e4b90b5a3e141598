"""Programmes that spend a budget, and the outcome that their spending leads to."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.compartments.model import Compartments
from jaxhiv.models.compartments.outputs import reported
from jaxhiv.models.compartments.structure import Structure

ByProgramme = Float[Array | np.ndarray, " programme"]


def coverage(spending: ByProgramme, cost: ByProgramme, saturation: ByProgramme) -> Any:
    """The share of people covered: saturation (1 - exp(-spending / (cost saturation))).

    `cost` would cover everyone, if all were as cheap to reach as the first.
    """
    xp = np if isinstance(spending, np.ndarray) else jnp
    return -saturation * xp.expm1(-spending / (cost * saturation))


class Programmes(eqx.Module):
    """Programmes whose coverages are the strengths of the changes in `structure`.

    The objective adds up the `outcomes` with their `weights`, and the years with their `discounts`.
    `current`, `floors` and `ceilings` are each one's present, least and greatest yearly spending.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    outcomes: tuple[str, ...] = eqx.field(static=True)
    weights: Float[np.ndarray, " outcome"]
    discounts: Float[np.ndarray, " year"]
    cost: Float[np.ndarray, " programme"]
    saturation: Float[np.ndarray, " programme"]
    current: Float[np.ndarray, " programme"]
    floors: Float[np.ndarray, " programme"]
    ceilings: Float[np.ndarray, " programme"]

    def course(self, model: Compartments, spending: ByProgramme) -> Float[Array, "outcome year"]:
        """Each outcome in each year, under this yearly spending."""
        covered = coverage(spending, self.cost, self.saturation)
        reader = model.reader(self.structure, covered, len(self.discounts))
        nodes = reported(self.structure)
        return jnp.stack([reader.by_year(nodes[name]) for name in self.outcomes])

    def objective(self, model: Compartments, spending: ByProgramme) -> Float[Array, ""]:
        """What is minimised."""
        return self.weights @ self.course(model, spending) @ self.discounts
