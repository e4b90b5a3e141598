"""The one path from fits to the intervals that are reported.

1. Each group's intervals, by the chosen method and with that group's seed.
2. Their sums, and ratios of sums, over groups (`totals.py`).
3. Any further variance, such as that between imputed copies.
4. The limits put in the model's order, and then checked (`impossible.py`).

An analysis describes what is special to it in an `IntervalSteps`. A single fit is one group.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxhiv import progress
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.impossible import Repair, put_in_order, withhold_impossible
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.inference.quantities import constraints
from jaxhiv.inference.totals import SEED_STRIDE, Sums, group_options, sum_intervals
from jaxhiv.inference.uncertainty import identified_intervals, intervals
from jaxhiv.models.base import Order

Estimator = Callable[[Fit, Uncertainty], Intervals]


class GroupIntervals(NamedTuple):
    """Each group's intervals, and those of the sums over groups."""

    by_group: dict[str, Intervals]
    total: Intervals


@dataclasses.dataclass(kw_only=True)
class IntervalSteps:
    """What an analysis supplies to the pipeline. The defaults suit a single fit of any model.

    Attributes:
        estimators: By the name of a method, a function that replaces the general one.
        profiled: The quantities that the profile method follows; by default the small ones.
        names: The users' names for labels such as "rates[1-2]", by which priors address them.
        blank_unidentified: Whether a value that the data do not identify becomes NaN.
        seed_stride: How far apart the seeds of successive groups are. It is part of what a seed
            means, so changing it changes an analysis's results.
        repair: How limits that are out of order are mended. With None they are only checked, which
            suits percentiles of draws and the general Wald method, as both arrive in order.
    """

    estimators: Mapping[str, Estimator] = dataclasses.field(default_factory=dict)
    profiled: Iterable[str] | None = None
    names: Mapping[str, str] | None = None
    blank_unidentified: bool = True
    seed_stride: int = SEED_STRIDE
    repair: Repair | None = None

    def of_group(self, group: str, fitted: Fit, options: Uncertainty) -> Intervals:
        """Step 1 for one group, whose seed is in `options`."""
        if options.method in self.estimators:
            return self.estimators[options.method](fitted, options)
        general = identified_intervals if self.blank_unidentified else intervals
        return general(fitted, options, profiled=self.profiled, names=self.names)

    def of_groups(self, fits: Mapping[str, Fit], options: Uncertainty) -> GroupIntervals:
        """Step 1. `total` holds only what belongs to no group, as when groups share a prior."""
        by_group = {}
        with progress.task("Finding intervals", len(fits) if len(fits) > 1 else None) as advance:
            for place, (group, fitted) in enumerate(fits.items()):
                seeded = group_options(options, place, self.seed_stride)
                by_group[group] = self.of_group(group, fitted, seeded)
                advance(1)
        return GroupIntervals(by_group, Intervals({}))

    def sums(self, quantities: Sequence[str]) -> Sums | None:
        """For step 2: which of a group's `quantities` add up. With None there is no total."""
        return None

    def with_further_variance(
        self, conditional: GroupIntervals, options: Uncertainty
    ) -> GroupIntervals:
        """Step 3: the intervals widened for inputs that the fits took as known."""
        return conditional

    def order(self, fitted: Fit) -> Order:
        """For step 4: the order that a group's limits must keep."""
        return fitted.model.derived_order(fitted.data)


def reported_intervals(
    fits: Mapping[str, Fit], options: Uncertainty, steps: IntervalSteps
) -> GroupIntervals:
    """The intervals of each group and of their total, with any impossible limits withheld."""
    by_group, total = steps.of_groups(fits, options)
    first = next(iter(fits))
    sums = steps.sums(list(by_group[first].by_name))
    if sums is not None:
        summed = sum_intervals(by_group, sums, options)
        total = dataclasses.replace(summed, by_name=summed.by_name | total.by_name)
    by_group, total = steps.with_further_variance(GroupIntervals(by_group, total), options)

    orders = {group: steps.order(fitted) for group, fitted in fits.items()}
    checked = {}
    for group, order in orders.items():
        repaired = _repaired(by_group[group], order, steps.repair)
        checked[group] = withhold_impossible(repaired, constraints(fits[group]), order)
    if sums is not None and sums.groups is not None:
        orders = {group: orders[group] for group in sums.groups}
    # A repair aims for the sum of the groups' floors. A limit is withheld only if it is below the
    # floor of a single group, which no total can be even where groups overlap.
    total = _repaired(total, _order_of_total(orders, np.sum), steps.repair)
    total = withhold_impossible(total, constraints(fits[first]), _order_of_total(orders, np.max))
    return GroupIntervals(checked, total)


def _repaired(unordered: Intervals, order: Order, repair: Repair | None) -> Intervals:
    if repair is None:
        return unordered
    return dataclasses.replace(unordered, by_name=put_in_order(unordered.by_name, order, repair))


def _order_of_total(orders: Mapping[str, Order], combine: Callable[..., np.ndarray]) -> Order:
    """The groups' common order, with their floors combined."""
    first = next(iter(orders.values()))
    floors = {
        name: combine([order.floors[name] for order in orders.values()], axis=0)
        for name in first.floors
    }
    return first._replace(floors=floors)
