"""The intervals over which diagnosis rates change: given, by default, and after a late start."""

import numpy as np

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.settings import IntervalSettings
from jaxhiv.io.cd4.surveillance import CD4_SERIES, DiagnosisCounts

FIRST_TESTS = 1984
# From here on, treatment kept diagnosed people from progressing to AIDS.
TREATMENT_BEGAN = 1996
_INTERVAL_YEARS = 6
# CD4 counts for each rate, beyond which rates are let change stage by stage.
_COUNTS_PER_RATE = 100


def choose_intervals(
    data: DiagnosisCounts, first: int, last: int, late_from: int | None, warnings: list[str]
) -> list[IntervalSettings]:
    """The intervals of a model from `first` to `last`, whose data may begin late."""
    if (given := data.settings.intervals) is None:
        return _by_default(data, first, last, late_from or first)
    origin = data.origin("intervals")
    if outside := [each.start for each in given if each.start > last]:
        warnings.append(
            f"{origin}: those from {shortlist(outside)} lie after {last} and were left out."
        )
    intervals = [each for each in given if each.start <= last]
    if not any(each.jump or each.change for each in intervals):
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


def _steady_until(begin: int, given: list[IntervalSettings], last: int) -> list[IntervalSettings]:
    """One set of rates for the years before the data. Left free, more run to absurd values."""
    ends = [*(each.start for each in given[1:]), last + 1]
    early = [each for each in given if each.start <= begin and (each.jump or each.change)]
    steady = []
    for each, end in zip(given, ends, strict=True):
        changes: dict[str, int] = {}
        goes_on = each.change and end > begin
        if early and each is early[0]:
            by_stage = any(other.by_stage for other in early if other.start < begin or other.jump)
            changes = {"change": goes_on or not each.jump, "by_stage": each.by_stage or by_stage}
        elif each in early:
            changes = {"jump": False, "change": goes_on, "start": begin if goes_on else each.start}
        steady.append(each.model_copy(update=changes))
    return steady


def _by_default(data: DiagnosisCounts, first: int, last: int, begin: int) -> list[IntervalSettings]:
    """A step by stage when testing begins, then a change over every six years or so."""
    with_cd4 = sum(map(data.total, CD4_SERIES), np.zeros(len(data.years)))
    testing = max(first, min([FIRST_TESTS, *data.years[with_cd4 > 0][:1]]))
    changing = max(TREATMENT_BEGAN, begin, testing + 1)
    count = round(max(last + 1 - changing, 0) / _INTERVAL_YEARS)
    starts = np.linspace(changing, last + 1, count + 1)[:-1].round()
    by_stage = bool(with_cd4.sum() >= _COUNTS_PER_RATE * 4 * (count + 1))
    return [
        *([IntervalSettings(start=first)] if first < testing else []),
        IntervalSettings(start=int(testing), jump=True, by_stage=bool(with_cd4.any())),
        *(IntervalSettings(start=int(start), change=True, by_stage=by_stage) for start in starts),
    ]
