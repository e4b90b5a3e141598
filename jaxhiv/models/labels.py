"""Names for the elements of a model's arrays."""

import itertools
from typing import Any, Protocol

from jaxhiv.parameters import Declaration


class Labelled(Protocol):
    """The methods by which a model names its axes and labels them."""

    def declarations(self) -> dict[str, Declaration]: ...
    def derived_axes(self, name: str) -> tuple[str, ...]: ...
    def axis_labels(self) -> dict[str, tuple[str, ...]]: ...
    def data_labels(self, data: Any) -> dict[str, tuple[str, ...]]: ...


def axes_of(model: Labelled, name: str) -> tuple[str, ...]:
    """The names of the axes of a parameter or of a derived quantity."""
    declared = model.declarations()
    return declared[name].axes if name in declared else model.derived_axes(name)


def element_labels(
    model: Labelled, name: str, axes: tuple[str, ...], shape: tuple[int, ...], data: Any = None
) -> list[str]:
    """Names such as "contact_rates[1987, HM]" for an array's elements, in C order."""
    if not shape:
        return [name]
    indices = itertools.product(*axis_ticks(model, axes, shape, data).values())
    return [f"{name}[{', '.join(index)}]" for index in indices]


def axis_ticks(
    model: Labelled, axes: tuple[str, ...], shape: tuple[int, ...], data: Any = None
) -> dict[str, tuple[str, ...]]:
    """The labels along each axis of an array: the model's own, or else numbers from 0."""
    labels = model.axis_labels()
    if data is not None:
        labels = labels | model.data_labels(data)
    # `axes` names the trailing dimensions.
    unnamed = [f"axis_{place}" for place in range(len(shape) - len(axes))]
    names = [*unnamed, *axes[max(len(axes) - len(shape), 0) :]]
    if len(set(names)) < len(names):
        names = [f"{name}_{place}" for place, name in enumerate(names)]
    ticks = {}
    for axis, size in zip(names, shape, strict=True):
        if len(labels.get(axis, ())) >= max(size, 1):
            ticks[axis] = labels[axis][:size]
        else:
            ticks[axis] = tuple(map(str, range(size)))
    return ticks
