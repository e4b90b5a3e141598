"""How the columns of a draw change a model's parameters."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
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
    declared = model.declarations()
    values: dict[str, Array] = {}
    # For each parameter, the elements that some change acts on.
    touched: dict[str, Any] = {}
    for change in changes:
        name = change.parameter
        old = values.get(name, declared[name].value)
        new = _OPERATIONS[change.apply](old, draw[change.columns])
        values[name] = jnp.where(change.where, new, old)
        touched[name] = change.where | touched.get(name, jnp.zeros(old.shape, bool))
    for name in values:
        if declared[name].constraint is SIMPLEX:
            values[name] = _summing_to_one(values[name], touched[name])
    in_range = (declared[name].constraint.holds(values[name]).all() for name in values)
    return model.replace(values), functools.reduce(jnp.logical_and, in_range)


def _summing_to_one(
    shares: Float[Array, "... share"], touched: Bool[Array, "... share"]
) -> Float[Array, "... share"]:
    """Scale the shares that were left alone to make up the rest; if there are none, scale all."""
    is_scaled = ~touched | touched.all(axis=-1, keepdims=True)
    fixed_total = jnp.where(is_scaled, 0, shares).sum(axis=-1, keepdims=True)
    scaled_total = jnp.where(is_scaled, shares, 0).sum(axis=-1, keepdims=True)
    return jnp.where(
        is_scaled, shares * (1 - fixed_total) / jnp.where(scaled_total > 0, scaled_total, 1), shares
    )


def changes_of(
    model: Model, varied: Sequence[Varied]
) -> tuple[tuple[ParameterChange, ...], dict[str, Marginal]]:
    """The changes that a draw makes, and the name and marginal of each of its columns."""
    changes: list[ParameterChange] = []
    marginals: dict[str, Marginal] = {}
    for variation in varied:
        try:
            change, names = _change(model, variation, first_column=len(marginals))
            if len(marginals) + len(names) > MAX_DRAWN_COLUMNS:
                raise _too_many_columns()
            if any(name in marginals for name in names):
                raise InputError("another varied quantity has the same name. Rename one.")
            _check_not_overwriting(change, zip(varied, changes, strict=False))
        except InputError as error:
            raise InputError(f"sweep.vary.{variation.name}: {error}") from None
        changes.append(change)
        marginals |= dict.fromkeys(names, variation.marginal)
    return tuple(changes), marginals


def _check_not_overwriting(
    change: ParameterChange, earlier_changes: Iterable[tuple[Varied, ParameterChange]]
) -> None:
    if change.apply != "replace":
        return
    for variation, earlier in earlier_changes:
        if earlier.parameter == change.parameter and (earlier.where & change.where).any():
            raise InputError(
                f"it would overwrite what '{variation.name}' does to '{change.parameter}'. Put "
                'it first, or give it apply = "multiply".'
            )


def _change(
    model: Model, variation: Varied, first_column: int
) -> tuple[ParameterChange, list[str]]:
    """The change, and the names of the columns that it draws."""
    ticks = _checked_ticks(model, variation)
    columns = np.zeros((1,) * len(ticks), int)
    where = np.ones((1,) * len(ticks), bool)
    # For each column, its labels on the axes in `per`.
    indices: list[list[str]] = [[]]
    for axis, labels in ticks.items():
        is_chosen = np.isin(labels, list(variation.at.get(axis, labels)))
        along_axis = [-1 if other == axis else 1 for other in ticks]
        if axis in variation.at:
            where = where & is_chosen.reshape(along_axis)
        if axis in variation.per:
            chosen = [str(label) for label in np.array(labels)[is_chosen]]
            if len(indices) * len(chosen) > MAX_DRAWN_COLUMNS:
                raise _too_many_columns()
            # A label that is not chosen points at a neighbour's column, which `where` masks.
            ranks = np.maximum(is_chosen.cumsum() - 1, 0)
            columns = columns * len(chosen) + ranks.reshape(along_axis)
            indices = [[*index, label] for index in indices for label in chosen]
    change = ParameterChange(
        variation.parameter, variation.apply, np.asarray(first_column + columns), where
    )
    name = variation.name
    return change, [f"{name}[{', '.join(index)}]" if index else name for index in indices]


def _checked_ticks(model: Model, variation: Varied) -> dict[str, tuple[str, ...]]:
    """The labels of the parameter's axes, if it has all that the variation names."""
    declared, parameter = model.declarations(), variation.parameter
    if parameter not in declared:
        hint = suggestion(parameter, declared)
        raise InputError(f"the model has no parameter '{parameter}'. {hint}")
    ticks = axis_ticks(model, declared[parameter].axes, declared[parameter].value.shape)
    for axis in (*variation.per, *variation.at):
        if axis not in ticks:
            remedy = suggestion(axis, ticks) if ticks else "It is one number: leave out per and at."
            raise InputError(f"'{parameter}' has no axis '{axis}' in this model. {remedy}")
    for axis, labels in variation.at.items():
        for label in labels:
            if label not in ticks[axis]:
                hint = suggestion("", ticks[axis])
                raise InputError(f"'{parameter}' has no {axis} '{label}'. {hint}")
    return ticks


def _too_many_columns() -> InputError:
    return InputError(
        f"it takes the sweep above the limit of {MAX_DRAWN_COLUMNS:,} drawn columns. Give fewer "
        "axes in per, or choose labels with at."
    )
