"""Putting limits in a model's order, and the check that none is out of range or out of order."""

import dataclasses
import enum
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool

from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Interval, Intervals
from jaxhiv.models.base import Order
from jaxhiv.parameters import REAL, Constraint

# The error, as a share of a limit's distance from its estimate, that a profile search may leave.
_SEARCH_ERROR = 1e-3
_ROUNDING = 1e-9


class Repair(enum.Enum):
    """Which of two lower limits moves when that of a smaller quantity exceeds that of a larger.

    The smaller quantity is a part of the larger, or an earlier point of a rising curve. Of two
    upper limits, it is always the larger quantity's that rises.
    """

    # The smaller quantity's falls: if the whole may be so low, so may its part.
    WIDEN = enum.auto()
    # The larger quantity's rises: the whole is at least what its part is known to be.
    RAISE = enum.auto()


class _Bound(NamedTuple):
    """What one rule allows of a quantity's two limits, and the words for breaking it."""

    name: str
    least: ArrayLike
    most: ArrayLike
    problem: str


def keeps_order(by_name: Mapping[str, Interval], order: Order) -> bool:
    """Whether all limits are in the model's order."""
    return not out_of_order(by_name, order)


def out_of_order(by_name: Mapping[str, Interval], order: Order) -> list[str]:
    """The quantities whose limits break the order, and those that must be compared with them."""
    names = {
        bound.name
        for bound in _order_bounds(by_name, order)
        if _breaks(by_name[bound.name], bound).any()
    }
    # Each pass adds one more step along a chain of parts and wholes.
    for _ in order.at_most:
        names.update(*(pair for pair in order.at_most if names.intersection(pair)))
    return [name for name in by_name if name in names]


def put_in_order(
    by_name: Mapping[str, Interval], order: Order, repair: Repair = Repair.WIDEN
) -> dict[str, Interval]:
    """The limits, moved no more than it takes to keep the order. Missing ones stay missing.

    A lower limit rises to its floor, but never past its estimate.
    """
    ordered = dict(by_name)
    for name in order.floors.keys() & ordered.keys():
        floor = np.minimum(np.asarray(order.floors[name]), ordered[name].value)
        ordered[name] = ordered[name]._replace(lower=np.maximum(ordered[name].lower, floor))
    pairs = [(part, whole) for part, whole in order.at_most if {part, whole} <= ordered.keys()]
    curves = [name for name in order.rising if name in ordered]
    # Each pass carries a limit one step along a chain of parts and wholes.
    for _ in range(len(pairs) + 1):
        for part, whole in pairs:
            ordered[part], ordered[whole] = _ordered_pair(ordered[part], ordered[whole], repair)
        for name in curves:
            ordered[name] = _ordered_curve(ordered[name], repair)
    return ordered


def _ordered_pair(part: Interval, whole: Interval, repair: Repair) -> tuple[Interval, Interval]:
    whole = whole._replace(upper=np.where(part.upper > whole.upper, part.upper, whole.upper))
    crossed = part.lower > whole.lower
    if repair is Repair.WIDEN:
        return part._replace(lower=np.where(crossed, whole.lower, part.lower)), whole
    return part, whole._replace(lower=np.where(crossed, part.lower, whole.lower))


def _ordered_curve(curve: Interval, repair: Repair) -> Interval:
    if repair is Repair.WIDEN:
        lower = np.fmin.accumulate(curve.lower[::-1])[::-1]
    else:
        lower = np.fmax.accumulate(curve.lower)
    upper = np.fmax.accumulate(curve.upper)
    return curve.with_limits(np.where(np.isnan(curve.limits), np.nan, [lower, upper]))


def withhold_impossible(
    intervals: Intervals, constraints: Mapping[str, Constraint], order: Order
) -> Intervals:
    """The intervals with NaN for each impossible limit, and a warning that says why.

    A limit that breaks a rule by no more than numerical error is moved to where the rule allows.
    """
    original = intervals.by_name
    by_name = dict(original)
    problems: dict[str, list[str]] = {}
    for bound in [*_range_bounds(original, constraints), *_order_bounds(original, order)]:
        wrong = _breaks(original[bound.name], bound)
        limits = by_name[bound.name].limits
        limits = np.where(limits < bound.least, bound.least, limits)
        limits = np.where(limits > bound.most, bound.most, limits)
        by_name[bound.name] = by_name[bound.name].with_limits(np.where(wrong, np.nan, limits))
        if wrong.any():
            problems.setdefault(bound.problem, []).append(bound.name)
    warnings = [
        f"Some limits of {shortlist(names)} are withheld, because {problem}. This kind of interval "
        "does not suit these data, so distrust the neighbouring limits too, and try another "
        "--uncertainty."
        for problem, names in problems.items()
    ]
    return dataclasses.replace(intervals, by_name=by_name, warnings=intervals.warnings + warnings)


def _breaks(interval: Interval, bound: _Bound) -> Bool[np.ndarray, "2 *shape"]:
    """Which limits lie beyond the bound by more than numerical error."""
    limits = interval.limits
    with np.errstate(invalid="ignore"):
        error = _SEARCH_ERROR * np.abs(limits - interval.value) + _ROUNDING * np.abs(limits)
        error = np.nan_to_num(error, posinf=0) + _ROUNDING
        return (limits < bound.least - error) | (limits > bound.most + error)


def _range_bounds(
    by_name: Mapping[str, Interval], constraints: Mapping[str, Constraint]
) -> Iterator[_Bound]:
    for name, interval in by_name.items():
        rule = constraints.get(name, REAL)
        yield _Bound(name, *rule.range, f"they would not be {rule.description}")
        # The lower limit is at most the upper, and the upper at least the lower.
        infinite = np.full(np.shape(interval.lower), np.inf)
        least = np.array([-infinite, interval.lower])
        most = np.array([interval.upper, infinite])
        yield _Bound(name, least, most, "the lower would lie above the upper")


def _order_bounds(by_name: Mapping[str, Interval], order: Order) -> Iterator[_Bound]:
    for name in order.rising:
        if name in by_name:
            highest = np.fmax.accumulate(by_name[name].limits, axis=1)
            yield _Bound(name, highest, np.inf, "they would fall where the quantity can only rise")
    for part, whole in order.at_most:
        if part in by_name and whole in by_name:
            # Either limit may be the one at fault.
            problem = f"that of {part} would exceed that of {whole}"
            yield _Bound(part, -np.inf, by_name[whole].limits, problem)
            yield _Bound(whole, by_name[part].limits, np.inf, problem)
    for name, floor in order.floors.items():
        if name in by_name:
            problem = "they would be too low for the cases that were observed"
            yield _Bound(name, np.asarray(floor), np.inf, problem)
