"""Intervals for groups that were fitted apart, and for their sums."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxhiv import progress
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty

# A prime, so that no two groups of runs with nearby seeds share their replicates.
_SEED_STRIDE = 1_000_003


class GroupIntervals(NamedTuple):
    """Each group's intervals, and those of the sums over groups."""

    by_group: dict[str, Intervals]
    total: Intervals


def intervals_by_group(
    fits: Mapping[str, Fit],
    options: Uncertainty,
    method: Callable[[Fit, Uncertainty], Intervals],
    summed: Iterable[str] = (),
) -> GroupIntervals:
    """`method` for each group, and the sums of the quantities named in `summed`."""
    by_group = {}
    with progress.task("Finding intervals", len(fits)) as advance:
        for place, (group, fitted) in enumerate(fits.items()):
            by_group[group] = method(fitted, group_options(options, place))
            advance(1)
    return GroupIntervals(by_group, sum_intervals(list(by_group.values()), summed, options))


def group_options(options: Uncertainty, place: int) -> Uncertainty:
    """The options with a seed of that group's own, since groups are independent."""
    return dataclasses.replace(options, seed=(options.seed + _SEED_STRIDE * place) % 2**32)


def sum_intervals(
    parts: Sequence[Intervals], names: Iterable[str], options: Uncertainty
) -> Intervals:
    """Sums of independent parts: draw by draw if all have draws. One part is its own sum."""
    if len(parts) == 1:
        return Intervals(parts[0].by_name, draws=parts[0].draws)
    by_name, draws = {}, {}
    for name in names:
        value, se, lower, upper = np.swapaxes([part[name] for part in parts], 0, 1)
        total = value.sum(axis=0)
        if all(name in part.draws for part in parts):
            count = min(len(part.draws[name]) for part in parts)
            draws[name] = np.sum([part.draws[name][:count] for part in parts], axis=0)
            centre = None if options.is_bayesian else total
            drawn = Interval.of_draws(centre, draws[name], options)
            unbounded = np.isinf(upper).any(axis=0)
            by_name[name] = drawn._replace(upper=np.where(unbounded, np.inf, drawn.upper))
        else:
            # Each side's distances add in squares, which keeps any skew.
            se, below, above = np.hypot.reduce([se, value - lower, upper - value], axis=1)
            by_name[name] = Interval(total, se, total - below, total + above)
    return Intervals(by_name, draws=draws)
