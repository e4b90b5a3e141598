"""What a sweep computes for one draw: which parameters it changes, and which outputs it keeps."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.space import axis_ticks, element_labels
from jaxhiv.models.base import Model
from jaxhiv.sweeps.laws import Law

_OPERATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "replace": lambda old, drawn: drawn,
    "multiply": jnp.multiply,
    "add": jnp.add,
}


@dataclasses.dataclass(frozen=True)
class Varied:
    """A quantity drawn from `law`, once or for each label of the axes in `per`.

    It replaces, multiplies or is added to `parameter`, at the labels in `at` or else everywhere.
    """

    name: str
    law: Law
    parameter: str
    apply: str = "replace"
    per: tuple[str, ...] = ()
    at: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)


class _Change(eqx.Module):
    parameter: str = eqx.field(static=True)
    apply: str = eqx.field(static=True)
    # The column of the draw that acts on each element, and where it acts; both broadcast.
    columns: Int[np.ndarray, "..."]
    where: Bool[np.ndarray, "..."] | None


class Output(NamedTuple):
    """A derived quantity, or the one element of it at `place` in C order."""

    name: str
    place: int | None


class Experiment(eqx.Module):
    """A function from one draw to its outputs, with names for both."""

    model: Model
    data: Any
    changes: tuple[_Change, ...]
    outputs: tuple[Output, ...] = eqx.field(static=True)

    def __call__(self, draw: Float[Array, " column"]) -> Float[Array, " output"]:
        """The outputs, which are NaN if the draw takes a parameter out of its range."""
        declared, values = self.model.declarations(), {}
        for change in self.changes:
            old = values.get(change.parameter, declared[change.parameter].value)
            new = _OPERATIONS[change.apply](old, draw[change.columns])
            new = new if change.where is None else jnp.where(change.where, new, old)
            values[change.parameter] = jnp.broadcast_to(new, old.shape)
        valid = functools.reduce(
            jnp.logical_and,
            (declared[name].constraint.holds(values[name]).all() for name in values),
        )
        derived = self.model.replace(values).derived(self.data)
        kept = [derived[name].ravel() for name, _ in self.outputs]
        kept = [
            whole if place is None else whole[place : place + 1]
            for whole, (_, place) in zip(kept, self.outputs, strict=True)
        ]
        return jnp.where(valid, jnp.concatenate(kept), jnp.nan)


def set_up(
    model: Model, data: Any, varied: Sequence[Varied], outputs: Sequence[str] | None
) -> tuple[Experiment, dict[str, Law], list[str]]:
    """The experiment, the law of each column of a draw, and the names of its outputs."""
    changes, laws = [], dict[str, Law]()
    for one in varied:
        try:
            change, names = _change(model, one, first_column=len(laws))
        except InputError as error:
            raise InputError(f"sweep.vary.{one.name}: {error}") from None
        changes.append(change)
        laws |= dict.fromkeys(names, one.law)
    kept, labels = _outputs(model, data, outputs)
    if clashes := [name for name in laws if name in {*labels, "draw", "finite"}]:
        raise InputError(f"sweep.vary.{clashes[0]} is also the name of an output. Rename it.")
    return Experiment(model, data, tuple(changes), kept), laws, labels


def _change(model: Model, one: Varied, first_column: int) -> tuple[_Change, list[str]]:
    declared = model.declarations()
    if one.parameter not in declared:
        hint = suggestion(one.parameter, declared)
        raise InputError(f"the model has no parameter '{one.parameter}'. {hint}")
    found = declared[one.parameter]
    ticks = axis_ticks(model, found.axes, found.value.shape)
    for axis in (*one.per, *one.at):
        if axis not in ticks:
            remedy = suggestion(axis, ticks) if ticks else f"Give it a value for each {axis}."
            raise InputError(f"'{one.parameter}' has no axis '{axis}' in this model. {remedy}")
    for axis, labels in one.at.items():
        for label in labels:
            if label not in ticks[axis]:
                raise InputError(
                    f"'{one.parameter}' has no {axis} '{label}': its values run from "
                    f"{ticks[axis][0]} to {ticks[axis][-1]}. Choose among those, or add values."
                )
    chosen = {axis: np.isin(own, list(one.at.get(axis, own))) for axis, own in ticks.items()}
    columns, names = np.zeros((1,) * len(ticks), int), [[]]  # type: ignore[var-annotated]
    where = np.ones_like(columns, bool)
    for place, (axis, mask) in enumerate(chosen.items()):
        along = [-1 if other == place else 1 for other in range(len(ticks))]
        if axis in one.at:
            where = where & mask.reshape(along)
        if axis in one.per:
            columns = columns * mask.sum() + np.maximum(mask.cumsum() - 1, 0).reshape(along)
            names = [[*name, str(tick)] for name in names for tick in np.array(ticks[axis])[mask]]
    change = _Change(one.parameter, one.apply, first_column + columns, where if one.at else None)
    return change, [f"{one.name}[{', '.join(name)}]" if name else one.name for name in names]


def _outputs(
    model: Model, data: Any, wanted: Sequence[str] | None
) -> tuple[tuple[Output, ...], list[str]]:
    shapes = eqx.filter_eval_shape(type(model).derived, model, data)
    elements = {
        name: element_labels(model, name, model.derived_axes(name), found.shape)
        for name, found in shapes.items()
    }
    if wanted is None:
        wanted = [name for name, found in shapes.items() if not found.shape]
    kept, labels = [], []
    for text in dict.fromkeys(wanted):
        name = text.partition("[")[0].strip()
        if name not in elements:
            raise InputError(f"sweep.outputs: there is no '{name}'. {suggestion(name, elements)}")
        squeezed = [label.replace(" ", "") for label in elements[name]]
        if "[" in text and text.replace(" ", "") not in squeezed:
            raise InputError(
                f"sweep.outputs: there is no '{text}'. Choose from {elements[name][0]} to "
                f"{elements[name][-1]}."
            )
        place = squeezed.index(text.replace(" ", "")) if "[" in text else None
        kept.append(Output(name, place))
        labels += elements[name] if place is None else [elements[name][place]]
    if not labels or len(set(labels)) < len(labels):
        raise InputError("sweep.outputs: name at least one output, and each element only once.")
    return tuple(kept), labels
