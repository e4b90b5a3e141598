"""The intervals over which diagnosis rates change: given, by default, and after a late start."""

import numpy as np

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.settings import IntervalSettings
from jaxhiv.io.cd4.surveillance import CD4_SERIES, DiagnosisCounts

FIRST_TESTS = 1984
# From here on, treatment kept diagnosed people from progressing to AIDS.
TREATMENT_BEGAN = 1996
_INTERVAL_YEARS = 6
# With at least this many CD4 counts for each rate, every stage gets rates of its own.
_COUNTS_PER_RATE = 100


def choose_intervals(
    data: DiagnosisCounts, first: int, last: int, late_from: int | None, warnings: list[str]
) -> list[IntervalSettings]:
    """The intervals of a model from `first` to `last`, whose data may begin late."""
    requested = data.settings.intervals
    if requested is None:
        return _by_default(data, first, last, late_from or first)
    origin = data.origin("intervals")
    if outside := [interval.start for interval in requested if interval.start > last]:
        warnings.append(
            f"{origin}: those from {shortlist(outside)} lie after {last} and were left out."
        )
    intervals = [interval for interval in requested if interval.start <= last]
    if not any(interval.jump or interval.change for interval in intervals):
        raise InputError(
            f"{origin}: none has a jump or a change, so nobody could be diagnosed before AIDS. "
            "Give a jump to the interval in which testing began."
        )
    if late_from and (steady := _steady_until(late_from, intervals, last)) != intervals:
        warnings.append(
            f"{origin}: the data cannot show how rates changed before {late_from}, so they were "
            "held constant from the start of testing until then."
        )
        return steady
    return intervals


def _steady_until(
    begin: int, intervals: list[IntervalSettings], last: int
) -> list[IntervalSettings]:
    """The intervals with only one set of rates before the data `begin`.

    The data cannot identify more, and free rates there run to absurd values. The first early
    interval sets the rates. Later early ones lose their jumps, and change only from `begin` on.
    """
    ends = [*(interval.start for interval in intervals[1:]), last + 1]
    early = [
        interval
        for interval in intervals
        if interval.start <= begin and (interval.jump or interval.change)
    ]
    by_stage = any(
        interval.by_stage for interval in early if interval.start < begin or interval.jump
    )
    steady = []
    for interval, end in zip(intervals, ends, strict=True):
        update: dict[str, int] = {}
        changes_within_data = interval.change and end > begin
        if early and interval is early[0]:
            update = {
                "change": changes_within_data or not interval.jump,
                "by_stage": interval.by_stage or by_stage,
            }
        elif interval in early:
            start = begin if changes_within_data else interval.start
            update = {"jump": False, "change": changes_within_data, "start": start}
        steady.append(interval.model_copy(update=update))
    return steady


def _by_default(data: DiagnosisCounts, first: int, last: int, begin: int) -> list[IntervalSettings]:
    """A step by stage when testing begins, then a change over every six years or so."""
    with_cd4 = sum(map(data.total, CD4_SERIES), np.zeros(len(data.years)))
    testing_began = max(first, min([FIRST_TESTS, *data.years[with_cd4 > 0][:1]]))
    first_change = max(TREATMENT_BEGAN, begin, testing_began + 1)
    count = round(max(last + 1 - first_change, 0) / _INTERVAL_YEARS)
    starts = np.linspace(first_change, last + 1, count + 1)[:-1].round()
    rate_count = len(CD4_SERIES) * (count + 1)
    by_stage = bool(with_cd4.sum() >= _COUNTS_PER_RATE * rate_count)

    intervals = [IntervalSettings(start=first)] if first < testing_began else []
    intervals.append(
        IntervalSettings(start=int(testing_began), jump=True, by_stage=bool(with_cd4.any()))
    )
    for start in starts:
        intervals.append(IntervalSettings(start=int(start), change=True, by_stage=by_stage))
    return intervals
