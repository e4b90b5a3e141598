"""The one check that no limit is impossible: outside its quantity's range, or out of order."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Interval, Intervals
from jaxhiv.models.base import Order
from jaxhiv.parameters import REAL, Constraint

Limits = Float[np.ndarray, "2 *shape"]

# The error, as a share of a limit's distance from its estimate, that a profile search may leave.
_SEARCH_ERROR = 1e-3
_ROUNDING = 1e-9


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
    names = {b.name for b in _order_bounds(by_name, order) if _beyond(by_name[b.name], b).any()}
    for _ in order.at_most:
        names.update(*(pair for pair in order.at_most if names.intersection(pair)))
    return [name for name in by_name if name in names]


def rising(interval: Interval) -> Interval:
    """The limits of a rising curve, widened to admit what those at other points admit.

    If the curve may be as low as some value later on, it may be so now too.
    """
    lower = np.fmin.accumulate(interval.lower[::-1])[::-1]
    upper = np.fmax.accumulate(interval.upper)
    limits = np.where(np.isnan(_limits(interval)), np.nan, [lower, upper])
    return interval._replace(lower=limits[0], upper=limits[1])


def widened_into_order(by_name: Mapping[str, Interval], order: Order) -> dict[str, Interval]:
    """The narrowest limits that hold these and keep the order, none of them below its floor."""
    wide = dict(by_name)
    for name in filter(wide.__contains__, order.floors):
        floor = np.minimum(np.asarray(order.floors[name]), wide[name].value)
        wide[name] = wide[name]._replace(lower=np.maximum(wide[name].lower, floor))
    pairs = [pair for pair in order.at_most if set(pair) <= set(wide)]
    # Each pass carries a limit one step along a chain of parts and wholes.
    for _ in range(len(pairs) + 1):
        for part, whole in pairs:
            small, large = wide[part], wide[whole]
            lower = np.where(large.lower < small.lower, large.lower, small.lower)
            upper = np.where(small.upper > large.upper, small.upper, large.upper)
            wide[part], wide[whole] = small._replace(lower=lower), large._replace(upper=upper)
        wide |= {name: rising(wide[name]) for name in order.rising if name in wide}
    return wide


def withhold_impossible(
    intervals: Intervals, constraints: Mapping[str, Constraint], order: Order
) -> Intervals:
    """The intervals with NaN for each impossible limit, and a warning that says why.

    A limit that breaks a rule by no more than numerical error is moved to where the rule allows.
    """
    given, by_name = intervals.by_name, dict(intervals.by_name)
    problems: dict[str, list[str]] = {}
    for bound in [*_range_bounds(given, constraints), *_order_bounds(given, order)]:
        wrong = _beyond(given[bound.name], bound)
        limits = _limits(by_name[bound.name])
        limits = np.where(limits < bound.least, bound.least, limits)
        limits = np.where(wrong, np.nan, np.where(limits > bound.most, bound.most, limits))
        by_name[bound.name] = by_name[bound.name]._replace(lower=limits[0], upper=limits[1])
        if wrong.any():
            problems.setdefault(bound.problem, []).append(bound.name)
    warnings = [
        f"Some limits of {shortlist(names)} are withheld, because {problem}. This kind of interval "
        "does not suit these data, so distrust the neighbouring limits too, and try another "
        "--uncertainty."
        for problem, names in problems.items()
    ]
    return dataclasses.replace(intervals, by_name=by_name, warnings=intervals.warnings + warnings)


def _limits(interval: Interval) -> Limits:
    return np.array([interval.lower, interval.upper], float)


def _beyond(interval: Interval, bound: _Bound) -> Bool[np.ndarray, "2 *shape"]:
    limits = _limits(interval)
    with np.errstate(invalid="ignore"):
        error = _SEARCH_ERROR * np.abs(limits - interval.value) + _ROUNDING * np.abs(limits)
        error = np.nan_to_num(error, posinf=0) + _ROUNDING
        return (limits < bound.least - error) | (limits > bound.most + error)


def _range_bounds(
    by_name: Mapping[str, Interval], constraints: Mapping[str, Constraint]
) -> Iterator[_Bound]:
    for name, interval in by_name.items():
        rule, crossed = constraints.get(name, REAL), _limits(interval)[::-1]
        yield _Bound(name, *rule.range, f"they would not be {rule.description}")
        least, most = crossed.copy(), crossed.copy()
        least[0], most[1] = -np.inf, np.inf
        yield _Bound(name, least, most, "the lower would lie above the upper")


def _order_bounds(by_name: Mapping[str, Interval], order: Order) -> Iterator[_Bound]:
    for name in filter(by_name.__contains__, order.rising):
        highest = np.fmax.accumulate(_limits(by_name[name]), axis=1)
        yield _Bound(name, highest, np.inf, "they would fall where the quantity can only rise")
    for part, whole in order.at_most:
        if part in by_name and whole in by_name:
            # Either limit may be the one at fault.
            problem = f"that of {part} would exceed that of {whole}"
            yield _Bound(part, -np.inf, _limits(by_name[whole]), problem)
            yield _Bound(whole, _limits(by_name[part]), np.inf, problem)
    for name in filter(by_name.__contains__, order.floors):
        floor = np.asarray(order.floors[name])
        yield _Bound(name, floor, np.inf, "they would be too low for the cases that were observed")
