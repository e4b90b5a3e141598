"""How the columns of a draw change a model's parameters."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.base import Model
from jaxhiv.models.labels import axis_ticks
from jaxhiv.parameters import SIMPLEX
from jaxhiv.sweeps.distributions import Marginal
from jaxhiv.sweeps.limits import MAX_DRAWN_COLUMNS

Draw = Float[Array, " column"]

_OPERATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "replace": lambda old, drawn: drawn,
    "multiply": jnp.multiply,
    "add": jnp.add,
}


@dataclasses.dataclass(frozen=True)
class Varied:
    """A quantity drawn from `marginal`, once or for each label of the axes in `per`.

    It replaces, multiplies or is added to `parameter`, at the labels in `at` or else everywhere.
    """

    name: str
    marginal: Marginal
    parameter: str
    apply: str = "replace"
    per: tuple[str, ...] = ()
    at: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)


class ParameterChange(eqx.Module):
    """The column of a draw that acts on each element of a parameter, and where it acts."""

    parameter: str = eqx.field(static=True)
    apply: str = eqx.field(static=True)
    # Both broadcast against the parameter.
    columns: Int[np.ndarray, "..."]
    where: Bool[np.ndarray, "..."]


def changed(
    model: Model, changes: Sequence[ParameterChange], draw: Draw
) -> tuple[Model, Bool[Array, ""]]:
    """The model at this draw, and whether its parameters are all within their ranges."""
    declared, values, touched = model.declarations(), dict[str, Array](), dict[str, Any]()
    for change in changes:
        name = change.parameter
        old = values.get(name, declared[name].value)
        new = _OPERATIONS[change.apply](old, draw[change.columns])
        values[name] = jnp.where(change.where, new, old)
        touched[name] = change.where | touched.get(name, jnp.zeros(old.shape, bool))
    for name in values:
        if declared[name].constraint is SIMPLEX:
            values[name] = _summing_to_one(values[name], touched[name])
    within = (declared[name].constraint.holds(values[name]).all() for name in values)
    return model.replace(values), functools.reduce(jnp.logical_and, within)


def _summing_to_one(
    shares: Float[Array, "... share"], touched: Bool[Array, "... share"]
) -> Float[Array, "... share"]:
    """Scale the shares that were left alone to make up the rest; if there are none, scale all."""
    scaled = ~touched | touched.all(axis=-1, keepdims=True)
    kept = jnp.where(scaled, 0, shares).sum(axis=-1, keepdims=True)
    rest = jnp.where(scaled, shares, 0).sum(axis=-1, keepdims=True)
    return jnp.where(scaled, shares * (1 - kept) / jnp.where(rest > 0, rest, 1), shares)


def changes_of(
    model: Model, varied: Sequence[Varied]
) -> tuple[tuple[ParameterChange, ...], dict[str, Marginal]]:
    """The changes that a draw makes, and the name and marginal of each of its columns."""
    changes, marginals = list[ParameterChange](), dict[str, Marginal]()
    for one in varied:
        try:
            change, names = _change(model, one, first_column=len(marginals))
            if len(marginals) + len(names) > MAX_DRAWN_COLUMNS:
                raise _too_many_columns()
            if set(names) & set(marginals):
                raise InputError("another varied quantity has the same name. Rename one.")
            for before, earlier in zip(varied, changes, strict=False):
                same = earlier.parameter == one.parameter and (earlier.where & change.where).any()
                if same and one.apply == "replace":
                    raise InputError(
                        f"it would overwrite what '{before.name}' does to '{one.parameter}'. Put "
                        'it first, or give it apply = "multiply".'
                    )
        except InputError as error:
            raise InputError(f"sweep.vary.{one.name}: {error}") from None
        changes.append(change)
        marginals |= dict.fromkeys(names, one.marginal)
    return tuple(changes), marginals


def _change(model: Model, one: Varied, first_column: int) -> tuple[ParameterChange, list[str]]:
    declared = model.declarations()
    if one.parameter not in declared:
        hint = suggestion(one.parameter, declared)
        raise InputError(f"the model has no parameter '{one.parameter}'. {hint}")
    found = declared[one.parameter]
    ticks = axis_ticks(model, found.axes, found.value.shape)
    for axis in (*one.per, *one.at):
        if axis not in ticks:
            remedy = suggestion(axis, ticks) if ticks else "It is one number: leave out per and at."
            raise InputError(f"'{one.parameter}' has no axis '{axis}' in this model. {remedy}")
    for axis, labels in one.at.items():
        for label in labels:
            if label not in ticks[axis]:
                hint = suggestion("", ticks[axis])
                raise InputError(f"'{one.parameter}' has no {axis} '{label}'. {hint}")
    columns, where = np.zeros((1,) * len(ticks), int), np.ones((1,) * len(ticks), bool)
    names: list[list[str]] = [[]]
    for axis, own in ticks.items():
        chosen = np.isin(own, list(one.at.get(axis, own)))
        along = [-1 if other == axis else 1 for other in ticks]
        if axis in one.at:
            where = where & chosen.reshape(along)
        if axis in one.per:
            columns = columns * chosen.sum() + np.maximum(chosen.cumsum() - 1, 0).reshape(along)
            if first_column + len(names) * chosen.sum() > MAX_DRAWN_COLUMNS:
                raise _too_many_columns()
            names = [[*name, str(tick)] for name in names for tick in np.array(own)[chosen]]
    change = ParameterChange(one.parameter, one.apply, np.asarray(first_column + columns), where)
    return change, [f"{one.name}[{', '.join(name)}]" if name else one.name for name in names]


def _too_many_columns() -> InputError:
    return InputError(
        f"it takes the sweep above the limit of {MAX_DRAWN_COLUMNS:,} drawn columns. Give fewer "
        "axes in per, or choose labels with at."
    )
