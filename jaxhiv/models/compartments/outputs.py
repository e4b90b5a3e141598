"""What is reported from a simulation: compartments, named flows and formulas in them."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.errors import InputError
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.dynamics import Course
from jaxhiv.models.compartments.evaluation import Evaluator
from jaxhiv.models.compartments.formulas import Node
from jaxhiv.models.compartments.names import Names, View
from jaxhiv.models.compartments.structure import Structure


@functools.lru_cache(maxsize=64)
def reported(structure: Structure, axis: int | None = None) -> dict[str, Node]:
    """Each quantity in total; or each that has the strata along `axis`, by those."""
    names = Names.of(structure)
    view = View() if axis is None else View(by=frozenset([axis]))
    nodes = {}
    for name in [*names.counts, *names.outputs]:
        try:
            nodes[name] = names.output(name, view)
        except InputError:
            # A quantity that lacks these strata is left out of their table.
            if axis is None:
                raise
    return nodes


class FormulaEvaluator:
    """Evaluates formulas at the end of each year of a course."""

    def __init__(
        self,
        structure: Structure,
        values: Mapping[str, Array],
        course: Course,
        strengths: Any = None,
    ) -> None:
        any_cells = next(iter(course.cells.values()))
        self.structure = structure
        self.years = len(any_cells)
        year_ends = structure.first_year + 1.0 + np.arange(self.years)
        counts = {name: cells[..., None] for name, cells in course.cells.items()}
        # The time loop has summed these already.
        totals = {
            formulas.total(count): course.totals[name][..., None]
            for name, count in Names.of(structure).counts.items()
        }
        self._evaluate = Evaluator(
            structure,
            values,
            counts,
            inputs=totals,
            times=year_ends,
            strengths=strengths,
            dtype=any_cells.dtype,
        )

    def by_year(self, node: Node, axis: int | None = None) -> Float[Array, "year *stratum"]:
        """The formula's value in each year, and in each stratum along any `axis`."""
        shape = self.structure.shape([] if axis is None else [axis])
        cells = jnp.broadcast_to(self._evaluate(node), (self.years, *shape, 1))
        return cells.reshape(self.years) if axis is None else cells.reshape(self.years, -1)

    def cells(self, node: Node) -> Float[Array, "year cell"]:
        """The formula's value in each year and each combination of strata."""
        shape = self.years, *self.structure.shape(range(len(self.structure.strata))), 1
        return jnp.broadcast_to(self._evaluate(node), shape).reshape(self.years, -1)

    def table(self, axis: int | None = None) -> dict[str, Array]:
        """Every quantity that is `reported`."""
        nodes = reported(self.structure, axis)
        return {name: self.by_year(node, axis) for name, node in nodes.items()}
