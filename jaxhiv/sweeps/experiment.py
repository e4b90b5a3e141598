"""What a sweep computes for one draw: the model or function that it runs, and what it keeps."""

import dataclasses
import inspect
import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.base import Model
from jaxhiv.models.labels import axis_ticks
from jaxhiv.numerics.compiler.chunks import has_lanes
from jaxhiv.programs import jit
from jaxhiv.sweeps.changes import Draw, ParameterChange, Varied, changed, changes_of
from jaxhiv.sweeps.distributions import Marginal
from jaxhiv.sweeps.limits import MAX_ARRAY_ELEMENTS, MAX_OUTPUT_COLUMNS, MAX_VARIED

Function = Callable[..., Any]
# Names of quantities or of their elements; or a function of the model; or None for the default.
Wanted = Sequence[str] | Function | None

# The columns that a stored row has besides its parameters and outputs.
_RESERVED = ("draw", "finite")


class KeptOutput(NamedTuple):
    """A quantity, or the one element of it at `place` in C order."""

    name: str
    place: int | None


class Experiment(eqx.Module):
    """A function from one draw to its outputs.

    With a `model`, the quantities are `function(model)`, by default its derived ones. Without,
    `function` takes the columns of the draw as the keywords `arguments`.
    """

    model: Model | None
    data: Any
    function: Function | None
    changes: tuple[ParameterChange, ...] = ()
    arguments: tuple[str, ...] = eqx.field(static=True, default=())
    outputs: tuple[KeptOutput, ...] = eqx.field(static=True, default=())

    def __call__(self, draw: Draw) -> Float[Array, " output"]:
        """The outputs, which are NaN if the draw takes a parameter out of its range."""
        quantities, is_valid = self.quantities(draw)
        kept = []
        for name, place in self.outputs:
            elements = slice(None) if place is None else slice(place, place + 1)
            kept.append(quantities[name].ravel()[elements])
        return jnp.where(is_valid, jnp.concatenate(kept).astype(draw.dtype), jnp.nan)

    def quantities(self, draw: Draw) -> tuple[dict[str, Array], Bool[Array, ""] | bool]:
        """Everything that could be kept, and whether the parameters are within their ranges."""
        if self.model is None:
            assert self.function is not None
            keywords = dict(zip(self.arguments, draw, strict=True))
            return _named(self.function(**keywords)), True
        model, is_valid = changed(self.model, self.changes, draw)
        returned = model.derived(self.data) if self.function is None else self.function(model)
        return _named(returned), is_valid


class Setup(NamedTuple):
    """An experiment, the marginal of each column of its draws, and the name of each output.

    `singles` are the outputs that stand alone, and are not one element among a whole array's.
    `has_lanes` says that the experiment runs a time loop in lanes.
    """

    experiment: Experiment
    marginals: dict[str, Marginal]
    outputs: list[str]
    singles: list[str]
    has_lanes: bool


def set_up(subject: Model | Function, data: Any, varied: Sequence[Varied], wanted: Wanted) -> Setup:
    """Check what is varied and kept against the model or function, without running it."""
    if len(varied) > MAX_VARIED:
        raise InputError(
            f"sweep.vary: {len(varied):,} quantities are above the limit of {MAX_VARIED:,}. Vary "
            "fewer, or let one table draw for many labels with per."
        )
    if isinstance(subject, Model):
        changes, marginals = changes_of(subject, varied)
        experiment = Experiment(subject, data, wanted if callable(wanted) else None, changes)
    else:
        _check_arguments(subject, varied, wanted)
        marginals = {variation.name: variation.marginal for variation in varied}
        arguments = tuple(variation.parameter for variation in varied)
        experiment = Experiment(model=None, data=None, function=subject, arguments=arguments)
    all_shapes, runs_in_lanes = _traced(experiment, len(marginals))
    shapes = {name: shape for name, shape in all_shapes if math.prod(shape) > 0}
    if wanted is None or callable(wanted):
        wanted = _default_outputs(experiment, shapes)
    _check_output_sizes(shapes, wanted)

    outputs, labels, singles = [], [], []
    for text in dict.fromkeys(wanted):
        output, element_labels = _find(experiment, shapes, text)
        outputs.append(output)
        labels += element_labels
        if len(element_labels) == 1:
            singles += element_labels
    _check_column_names(labels, marginals)
    experiment = dataclasses.replace(experiment, outputs=tuple(outputs))
    return Setup(experiment, marginals, labels, singles, runs_in_lanes)


def _default_outputs(experiment: Experiment, shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """A model's scalars if it has any, and otherwise everything."""
    scalars = [name for name, shape in shapes.items() if not shape]
    if scalars and experiment.function is None:
        return scalars
    return list(shapes)


def _check_column_names(labels: list[str], marginals: dict[str, Marginal]) -> None:
    if not labels or len(set(labels)) < len(labels):
        raise InputError("sweep.outputs: name at least one output, and each element only once.")
    columns = [*_RESERVED, *labels, *marginals]
    clash, uses = Counter(columns).most_common(1)[0]
    if uses > 1:
        raise InputError(f"'{clash}' would name two columns. Rename it under vary or outputs.")


def _check_output_sizes(shapes: dict[str, tuple[int, ...]], wanted: Sequence[str]) -> None:
    """Refuse too many outputs by their shapes, before a label is made for each element."""
    columns = 0
    for text in dict.fromkeys(wanted):
        name = _quantity_name(text, shapes)
        elements = math.prod(shapes[name])
        if elements > MAX_ARRAY_ELEMENTS:
            raise InputError(
                f"sweep.outputs: '{name}' has {elements:,} elements, above the limit of "
                f"{MAX_ARRAY_ELEMENTS:,} for one array. Keep a total, or a smaller quantity."
            )
        columns += elements if name == text.strip() else 1
    if columns > MAX_OUTPUT_COLUMNS:
        raise InputError(
            f"sweep.outputs: {columns:,} elements are above the limit of {MAX_OUTPUT_COLUMNS:,}. "
            "Name fewer with --outputs."
        )


def _quantity_name(text: str, shapes: dict[str, tuple[int, ...]]) -> str:
    """The quantity that `text` names, whole or by one element."""
    name = text if text in shapes else text.partition("[")[0].strip()
    if name not in shapes:
        raise InputError(f"sweep.outputs: there is no '{name}'. {suggestion(name, shapes)}")
    return name


def _named(returned: Any) -> dict[str, Array]:
    """What a function returned, as arrays by name."""
    if hasattr(returned, "_asdict"):
        returned = returned._asdict()
    items = returned.items() if isinstance(returned, Mapping) else [("output", returned)]
    try:
        return {str(name): jnp.asarray(value) for name, value in items}
    except (TypeError, ValueError):
        raise InputError(
            "the function must return a number, an array, or a dict of these by name."
        ) from None


def _check_arguments(function: Function, varied: Sequence[Varied], wanted: Wanted) -> None:
    if callable(wanted):
        raise InputError("outputs may be a function only for a model. Give names, or leave it out.")
    for variation in varied:
        if variation.per or variation.at or variation.apply != "replace":
            raise InputError(
                f"sweep.vary.{variation.name}: a function takes each drawn number as it is. "
                "Leave out apply, per and at."
            )
    if len({variation.parameter for variation in varied}) < len(varied):
        raise InputError("sweep.vary: two quantities set the same argument. Remove one.")
    try:
        inspect.signature(function).bind(**{variation.parameter: 0.0 for variation in varied})
    except TypeError as error:
        raise InputError(
            f"the function is called with the keys of vary as keywords, and they do not fit: "
            f"{error}."
        ) from None


@jit
def _traced(experiment: Experiment, columns: int) -> tuple[list[tuple[str, tuple[int, ...]]], bool]:
    """Each quantity's name and shape, and `Setup.has_lanes`. `jit` spares later runs the trace."""
    shapes: list[tuple[str, tuple[int, ...]]] = []

    # Noted on the way, since JAX would hand the names back sorted.
    def note(draw: Draw) -> None:
        shapes.extend((name, value.shape) for name, value in experiment.quantities(draw)[0].items())

    traced = jax.make_jaxpr(note)(jax.ShapeDtypeStruct((columns,), float))
    return shapes, has_lanes(traced.jaxpr)


def _find(
    experiment: Experiment, shapes: dict[str, tuple[int, ...]], text: str
) -> tuple[KeptOutput, list[str]]:
    """The output that `text` names, and the labels of its elements."""
    name = _quantity_name(text, shapes)
    positions = [[str(place) for place in range(size)] for size in shapes[name]]
    ticks: list[Any] = positions
    if experiment.model is not None and experiment.function is None:
        axes = experiment.model.derived_axes(name)
        ticks = list(axis_ticks(experiment.model, axes, shapes[name], experiment.data).values())
    labels = _element_labels(name, ticks)
    if name == text.strip():
        return KeptOutput(name, None), labels

    # An element may also be named by its position from 0, along an axis with no numeric labels.
    other_ticks = [
        axis_labels if any(map(str.isdecimal, axis_labels)) else axis_positions
        for axis_labels, axis_positions in zip(ticks, positions, strict=True)
    ]
    for spellings in (labels, _element_labels(name, other_ticks)):
        for place, spelling in enumerate(spellings):
            if spelling.replace(" ", "") == text.replace(" ", ""):
                return KeptOutput(name, place), [spelling]
    raise InputError(
        f"sweep.outputs: there is no '{text}'. Choose from {labels[0]} to {labels[-1]}."
    )


def _element_labels(name: str, ticks: Sequence[Sequence[str]]) -> list[str]:
    """Such as "infections[1990, men]", in C order. A scalar has its bare name."""
    indices = itertools.product(*ticks)
    return [f"{name}[{', '.join(index)}]" if index else name for index in indices]
