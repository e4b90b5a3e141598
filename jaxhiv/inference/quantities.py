"""The quantities that get intervals: a fit's free parameters and its model's derived ones."""

from jaxtyping import Array

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.space import Position
from jaxhiv.parameters import REAL, Constraint
from jaxhiv.programs import jit


@jit
def quantities_at(fitted: Fit, position: Position) -> dict[str, Array]:
    """Every quantity, with the free parameters at `position`."""
    values = fitted.space.values(position)
    return values | fitted.model.replace(values).derived(fitted.data)


def constraints(fitted: Fit) -> dict[str, Constraint]:
    """The range of each quantity that has one."""
    free = dict(zip(fitted.space.names, fitted.space.constraints, strict=True))
    return free | fitted.model.derived_constraints()


def constraint_of(fitted: Fit, name: str) -> Constraint:
    """The range of a quantity."""
    return constraints(fitted).get(name, REAL)
