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
_BY_NAME = {"exp": "exp", "log": "log", "sqrt": "sqrt", "min": "minimum", "max": "maximum"}


@dataclasses.dataclass(eq=False)
class Evaluator:
    """Evaluates formulas, each only once, with NumPy or JAX as `xp`.

    `counts` holds compartments and flows, and `inputs` the nodes whose values are given. What
    varies in time gains a leading axis for `times`, which stand for periods of `width` years.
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
        curve, values = self.structure.curve(node.detail), self.values[node.detail]
        basis = curve.basis(self.times - _INSTANT * (self.width == 0)).astype(self.dtype)
        return curve.through(basis, values.reshape(len(values), -1), self.xp).reshape(-1, *shape)

    def _operation(self, node: Node, *args: Any) -> Any:
        op, xp, first, last = node.op, self.xp, args[0], args[-1]
        if op in _ARITHMETIC:
            return _ARITHMETIC[op](*args)
        if op in _BY_NAME:
            return getattr(xp, _BY_NAME[op])(*args)
        if op in TIME_FUNCTIONS:
            return self._progress(op, first, last)
        if op == "/":
            return first / (last + ALMOST_NOBODY if PEOPLE in node.args[1].uses else last)
        if op == "^":
            # At 0 the slope in the exponent would be NaN.
            empty = (first == 0) & (last > 0)
            return xp.where(empty, 0, xp.where(empty, 1, first) ** last)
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
            place = self.structure.place(node.detail)
            partners = xp.expand_dims(xp.moveaxis(last, place, 0), place)
            extra = (1,) * (partners.ndim - first.ndim)
            return (first.reshape(len(first), *extra, *first.shape[1:]) * partners).sum(axis=0)
        return first

    def summed(self, cells: Any, axes: Iterable[int]) -> Any:
        """The sum along these stratifications, which stay as axes of length 1."""
        places = tuple(at for at in map(self.structure.place, sorted(axes)) if cells.shape[at] > 1)
        return cells.sum(axis=places, keepdims=True) if places else cells

    def _progress(self, op: str, start: Any, end: Any) -> Any:
        """From 0 before `start` to 1 after `end`. A jump within a step counts in proportion."""
        elapsed = self._elapsed() - ((start + end) / 2 - self.structure.first_year)
        span = self.xp.maximum(end - start, max(self.width, _INSTANT))
        share = self.xp.clip(elapsed / span + 0.5, 0, 1)
        return share * share * (3 - 2 * share) if op == "scale_up" else share

    def _elapsed(self) -> Any:
        """The times in years since the start. Calendar years lose too much in single precision."""
        assert self.times is not None
        times = self.times - _INSTANT * (self.width == 0) - self.structure.first_year
        return times.astype(self.dtype).reshape(-1, *self.structure.shape([]), 1)
