"""Settings made complete: defaults from the years in the data, and checks against them."""

import dataclasses

import numpy as np

from jaxhiv.analyses.cd4.rate_intervals import FIRST_TESTS, TREATMENT_BEGAN, choose_intervals
from jaxhiv.errors import InputError
from jaxhiv.io.cd4.settings import IntervalSettings, Settings, Windows
from jaxhiv.io.cd4.surveillance import CD4_SERIES, ECDC_NAMES, DiagnosisCounts

# Few of those infected this recently have been diagnosed yet. `FIRM` indexes the year before.
RECENT_YEARS = 3
FIRM = -RECENT_YEARS - 1
# A first count above this share of the largest is no beginning of an epidemic.
_LATE_SHARE = 0.15
# A last year with less than this share of the year before is probably incomplete.
SUSPECT_FALL = 0.6


@dataclasses.dataclass(frozen=True)
class Plan:
    """Complete `settings`, with the parts that are looked up most. `data_begin` is a year."""

    settings: Settings
    years: np.ndarray
    data_begin: int
    windows: dict[str, list[int]]
    intervals: list[IntervalSettings]
    knots: list[int]
    warnings: list[str]
    has_deaths: bool


def make_plan(data: DiagnosisCounts) -> Plan:
    """Fill in the settings that were left out, and refuse those that the data cannot bear."""
    given, diagnoses, warnings = data.settings, data.total("diagnoses"), list[str]()
    source = data.series["diagnoses"].source
    if not diagnoses.any():
        raise InputError(f"{source} has no diagnoses: every count is 0. Check the file.")
    begin = int(data.years[diagnoses > 0][0])
    end = int(data.years[data.series["diagnoses"].listed][-1])
    opening = diagnoses[diagnoses > 0][0]
    seems_late = bool(begin > FIRST_TESTS and opening > max(_LATE_SHARE * diagnoses.max(), 5))
    full_data = not seems_late if given.full_data is None else given.full_data
    if full_data and seems_late:
        warnings.append(
            f"{data.origin('full_data')} is true, but the data open in {begin} with {opening:g} "
            "diagnoses. Earlier years were taken as unobserved; if surveillance began late, set it "
            "to false."
        )
    is_late = seems_late or not full_data
    first = given.first_year or min(begin - 3, max(1980, begin - 20) if is_late else begin)
    last = given.last_year or end
    _check_years(data, first, last, begin, end, warnings)

    windows = {
        key: _window(data, key, (first, last), begin if is_late else None, warnings)
        for key in Windows.model_fields
    }
    if not windows["cd4"]:
        warnings.append(
            f"{data.name}: no CD4 counts are fitted, so the data can hardly tell more infection "
            "from faster diagnosis."
        )
    if is_late:
        # Early rows may be in the files and yet be left out of the fit.
        starts = [window[0] for key, window in windows.items() if window and key != "aids"]
        begin = max(begin, min(starts, default=begin))
    intervals = choose_intervals(data, first, last, begin if is_late else None, warnings)
    most_knots = int(np.clip((last - first + 1) // 4, 1, 10))
    knots = range(min(2, most_knots), most_knots + 1) if given.knots == "aic" else given.knots
    candidates = [knots] if isinstance(knots, int) else sorted(set(knots))
    complete = {"first_year": first, "last_year": last, "full_data": full_data}
    settings = given.model_copy(
        update=complete | {"fit": Windows(**windows), "intervals": intervals}
    )
    years = np.arange(first, last + 1)
    has_deaths = "deaths" in data.series and bool(data.series["deaths"].listed.any())
    return Plan(settings, years, begin, windows, intervals, candidates, warnings, has_deaths)


def _check_years(
    data: DiagnosisCounts, first: int, last: int, begin: int, end: int, warnings: list[str]
) -> None:
    source, diagnoses = data.series["diagnoses"].source, data.total("diagnoses")
    if not begin <= last <= end:
        raise InputError(
            f"{data.origin('last_year')} is {last}, outside the data: {source} runs from {begin} "
            f"to {end}. Give a year among those."
        )
    if last - max(first, begin) < 4:
        raise InputError(
            f"{data.origin('first_year')} is {first}, and {source} is used from "
            f"{max(first, begin)} to {last}. The model needs at least 5 years of diagnoses."
        )
    if diagnoses[data.years < first].sum() > 0.01 * diagnoses.sum():
        raise InputError(
            f"{data.origin('first_year')} is {first}, when nobody is yet infected, but {source} "
            f"has diagnoses from {begin}. Give an earlier year."
        )
    if begin < first:
        warnings.append(f"{source}: the few diagnoses before {first} were not used.")
    if last < end and "last whole year" not in data.origin("last_year"):
        warnings.append(f"{data.origin('last_year')} is {last}, so later data were not used.")
    if (data.settings.register_began or first) > last:
        raise InputError(
            f"{data.origin('register_began')} starts the register in "
            f"{data.settings.register_began}, after the last year, {last}. Give an earlier year."
        )
    before, latest = diagnoses[data.years <= last][-2:]
    if before >= 30 and latest < SUSPECT_FALL * before:
        warnings.append(
            f"{source}: diagnoses fall from {before:.0f} to {latest:.0f} in {last}. If that year "
            "is incomplete, recent infections come out too low: give a column 'completeness' or "
            "--delays, or set last_year earlier."
        )


def _window(
    data: DiagnosisCounts,
    key: str,
    span: tuple[int, int],
    late_from: int | None,
    warnings: list[str],
) -> list[int]:
    """The years in which a series is fitted, cut to those that were observed."""
    names = CD4_SERIES if key == "cd4" else (key,)
    counted = data.years[sum(map(data.total, names)) > 0]
    wanted, origin = getattr(data.settings.fit, key), data.origin(f"fit.{key}")
    first, last = max(span[0], data.years[0]), span[1]
    if late_from is not None:
        first = max(first, counted[0] if key == "aids" and len(counted) else late_from)
    if wanted is None:
        if key in ("cd4", "aids") and not len(counted):
            return []
        if key == "cd4":
            first, last = max(first, counted[0]), min(last, counted[-1])
        last = min(last, TREATMENT_BEGAN - 1) if key == "aids" else last
        return [int(first), int(last)] if first <= last else []
    # The ECDC tool turns a series off with years before the model's first.
    if not wanted or wanted[1] < span[0]:
        return []
    if names[0] not in data.series:
        raise InputError(
            f"{origin} asks to fit {wanted[0]} to {wanted[1]}, but {data.name} has no "
            f"{ECDC_NAMES[names[0]]}.csv or column '{names[0]}'. Add it, or fit no such years."
        )
    first = first if late_from is not None else span[0]
    used = [int(max(first, wanted[0])), int(min(last, wanted[1]))]
    used = used if used[0] <= used[1] else []
    if used != [max(wanted[0], span[0]), wanted[1]]:
        fitted = f"only {used[0]} to {used[1]} were" if used else "none of those years was"
        warnings.append(
            f"{origin}, {wanted[0]} to {wanted[1]}, goes outside the data; {fitted} fitted."
        )
    if key == "aids" and used and used[1] > TREATMENT_BEGAN:
        warnings.append(
            f"{origin} runs to {used[1]}, but the model knows no treatment. Where treatment was "
            f"common from {TREATMENT_BEGAN}, later AIDS counts bias the estimates."
        )
    return used
