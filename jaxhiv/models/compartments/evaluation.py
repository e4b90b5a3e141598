"""The value of a formula. Every array ends in an axis for each stratification, and the lanes."""

import dataclasses
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.compartments.formulas import PEOPLE, TIME_FUNCTIONS, Node
from jaxhiv.models.compartments.structure import Structure

Cells = Float[Array, "*stratum lane"]

# People: keeps a ratio finite, at 0, where its denominator is empty.
ALMOST_NOBODY = 1e-15
SHARES_TOLERANCE = 1e-6
# Years: the end of a year or step belongs to it, and not to the next.
_INSTANT = 1e-9
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_ARRAY_FUNCTIONS = {"exp": "exp", "log": "log", "sqrt": "sqrt", "min": "minimum", "max": "maximum"}


@dataclasses.dataclass(eq=False)
class Evaluator:
    """Evaluates formulas, each only once, with NumPy or JAX as `xp`.

    `values` holds the parameters, `counts` the compartments and flows, and `inputs` the nodes whose
    values are known. What varies in time gains a leading axis for `times`. These are the middles of
    periods of `width` years or, if that is 0, instants. `strengths` are those of the scenarios or
    programmes. A lane is one of the draws that are simulated side by side.
    """

    structure: Structure
    values: Mapping[Any, Any]
    counts: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    inputs: dict[Node, Any] = dataclasses.field(default_factory=dict)
    times: Float[np.ndarray, " time"] | None = None
    width: float = 0.0
    strengths: Any = None
    xp: Any = jnp
    dtype: Any = float

    def __call__(self, node: Node) -> Any:
        if node not in self.inputs:
            args = [self(arg) for arg in node.args]
            self.inputs[node] = self._operation(node, *args) if args else self._leaf(node)
        return self.inputs[node]

    def _leaf(self, node: Node) -> Any:
        shape = (*self.structure.shape(node.axes), 1)
        if node.op == "count":
            return self.counts[node.detail]
        if node.op == "input":
            return self.values[node.detail]
        if node.op in ("number", "weights"):
            return np.asarray(node.detail, self.dtype).reshape(shape)
        if node.op == "strength":
            return self.strengths[node.detail].reshape(shape)
        if node.op == "parameter":
            return self.values[node.detail].reshape(shape)
        if node.op == "matrix":
            return self.values[node.detail].T.reshape(-1, *shape)
        assert self.times is not None
        if node.op == "time":
            return self.times.astype(self.dtype).reshape(-1, *shape)
        curve = self.structure.curve(node.detail)
        basis = curve.basis(self._reading_times()).astype(self.dtype)
        at_knots = self.values[node.detail].reshape(len(curve.knots), -1)
        return curve.through(basis, at_knots, self.xp).reshape(-1, *shape)

    def _operation(self, node: Node, *args: Any) -> Any:
        op, xp = node.op, self.xp
        first, last = args[0], args[-1]
        if op in _ARITHMETIC:
            return _ARITHMETIC[op](*args)
        if op in _ARRAY_FUNCTIONS:
            return getattr(xp, _ARRAY_FUNCTIONS[op])(*args)
        if op in TIME_FUNCTIONS:
            return self._progress(op, first, last)
        if op == "/":
            divides_by_people = PEOPLE in node.args[1].uses
            return first / (last + ALMOST_NOBODY if divides_by_people else last)
        if op == "^":
            # At 0 the slope in the exponent would be NaN.
            is_zero = (first == 0) & (last > 0)
            return xp.where(is_zero, 0, xp.where(is_zero, 1, first) ** last)
        if op == "valid":
            return xp.where(first < 0, np.nan, first)
        if op == "whole":
            return xp.where(abs(first - 1) > SHARES_TOLERANCE, np.nan, first)
        if op == "choose":
            chosen = first
            for strength, alternative in zip(args[1::2], args[2::2], strict=True):
                chosen = xp.where(strength > 0, alternative, chosen)
            return chosen
        if op == "mean":
            return (first * last).sum(axis=0)
        if op == "sum":
            return self.summed(first, node.detail)
        if op == "mix":
            return self._mixed(first, last, node.detail)
        # "named" and "midstep" only mark their argument.
        return first

    def summed(self, cells: Any, axes: Iterable[int]) -> Any:
        """The sum along these stratifications, which stay as axes of length 1."""
        places = [self.structure.place(axis) for axis in sorted(axes)]
        varying = tuple(place for place in places if cells.shape[place] > 1)
        return cells.sum(axis=varying, keepdims=True) if varying else cells

    def _mixed(self, matrix: Any, by_partner: Any, axis: int) -> Any:
        """sum over j of matrix[i, j] by_partner[j]. The matrix has j as its first axis."""
        place = self.structure.place(axis)
        partners = self.xp.expand_dims(self.xp.moveaxis(by_partner, place, 0), place)
        time_axes = (1,) * (partners.ndim - matrix.ndim)
        return (matrix.reshape(len(matrix), *time_axes, *matrix.shape[1:]) * partners).sum(axis=0)

    def _progress(self, op: str, start: Any, end: Any) -> Any:
        """From 0 before `start` to 1 after `end`. A jump within a step counts in proportion.

        "scale_up" follows the S-curve 3 s^2 - 2 s^3 of the share s of the time that has passed.
        """
        since_midpoint = self._elapsed() - ((start + end) / 2 - self.structure.first_year)
        span = self.xp.maximum(end - start, max(self.width, _INSTANT))
        share = self.xp.clip(since_midpoint / span + 0.5, 0, 1)
        return share * share * (3 - 2 * share) if op == "scale_up" else share

    def _elapsed(self) -> Any:
        """The times in years since the start. Calendar years lose too much in single precision."""
        years = self._reading_times() - self.structure.first_year
        return years.astype(self.dtype).reshape(-1, *self.structure.shape([]), 1)

    def _reading_times(self) -> Float[np.ndarray, " time"]:
        """The times, with instants moved into the step that they end."""
        assert self.times is not None
        return self.times - _INSTANT if self.width == 0 else self.times
