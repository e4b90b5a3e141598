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
# Surveillance seems to have begun late if the first count is above this share of the largest, and
# above this number.
_LATE_SHARE = 0.15
_LATE_COUNT = 5
# By default the model starts this many years before the first diagnosis. After a late start it
# goes back further, though not beyond 1980 for that reason.
_YEARS_BEFORE_DATA = 3
_YEARS_BEFORE_LATE_DATA = 20
_EPIDEMIC_BEGAN = 1980
# AIC chooses among splines of up to one inner knot for every few years.
_YEARS_PER_KNOT = 4
_MOST_KNOTS = 10
# A last year with less than this share of the year before is probably incomplete,
# provided that the year before had enough diagnoses to tell.
SUSPECT_FALL = 0.6
FEWEST_TO_JUDGE_FALL = 30


@dataclasses.dataclass(frozen=True)
class Plan:
    """Complete `settings`, with the parts that are looked up most.

    `data_begin` is the first year of the data. `windows` has the first and last year in which each
    series is fitted, or an empty list. `knots` are the numbers of inner knots to try.
    """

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
    requested = data.settings
    warnings: list[str] = []
    diagnoses = data.total("diagnoses")
    source = data.series["diagnoses"].source
    if not diagnoses.any():
        raise InputError(f"{source} has no diagnoses: every count is 0. Check the file.")
    begin = int(data.years[diagnoses > 0][0])
    end = int(data.years[data.series["diagnoses"].listed][-1])
    first_count = diagnoses[diagnoses > 0][0]
    seems_late = bool(
        begin > FIRST_TESTS and first_count > max(_LATE_SHARE * diagnoses.max(), _LATE_COUNT)
    )
    full_data = not seems_late if requested.full_data is None else requested.full_data
    if full_data and seems_late:
        warnings.append(
            f"{data.origin('full_data')} is true, but the data open in {begin} with "
            f"{first_count:g} diagnoses. Earlier years were taken as unobserved; if surveillance "
            "began late, set it to false."
        )
    is_late = seems_late or not full_data
    first = requested.first_year or _default_first_year(begin, is_late)
    last = requested.last_year or end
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
    knots = _knots_to_try(requested, last - first + 1)
    complete = {"first_year": first, "last_year": last, "full_data": full_data}
    settings = requested.model_copy(
        update=complete | {"fit": Windows(**windows), "intervals": intervals}
    )
    years = np.arange(first, last + 1)
    has_deaths = "deaths" in data.series and bool(data.series["deaths"].listed.any())
    return Plan(settings, years, begin, windows, intervals, knots, warnings, has_deaths)


def _default_first_year(begin: int, is_late: bool) -> int:
    first = begin - _YEARS_BEFORE_DATA
    if is_late:
        return min(first, max(_EPIDEMIC_BEGAN, begin - _YEARS_BEFORE_LATE_DATA))
    return first


def _knots_to_try(settings: Settings, year_count: int) -> list[int]:
    if settings.knots == "aic":
        most = int(np.clip(year_count // _YEARS_PER_KNOT, 1, _MOST_KNOTS))
        return list(range(min(2, most), most + 1))
    if isinstance(settings.knots, int):
        return [settings.knots]
    return sorted(set(settings.knots))


def _check_years(
    data: DiagnosisCounts, first: int, last: int, begin: int, end: int, warnings: list[str]
) -> None:
    """The model runs from `first` to `last`, and the diagnoses from `begin` to `end`."""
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
    if before >= FEWEST_TO_JUDGE_FALL and latest < SUSPECT_FALL * before:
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
    """The first and last year in which a series is fitted, cut to the years that were observed.

    `span` holds the model's first and last year. `late_from` is the year in which a late
    surveillance began. An empty list means that the series is not fitted.
    """
    names = CD4_SERIES if key == "cd4" else (key,)
    years_with_cases = data.years[sum(map(data.total, names)) > 0]
    wanted = getattr(data.settings.fit, key)
    origin = data.origin(f"fit.{key}")
    model_first, last = span
    first = max(model_first, data.years[0])
    if late_from is not None:
        first = max(
            first, years_with_cases[0] if key == "aids" and len(years_with_cases) else late_from
        )
    if wanted is None:
        if key in ("cd4", "aids") and not len(years_with_cases):
            return []
        if key == "cd4":
            first, last = max(first, years_with_cases[0]), min(last, years_with_cases[-1])
        if key == "aids":
            last = min(last, TREATMENT_BEGAN - 1)
        return [int(first), int(last)] if first <= last else []
    # The ECDC tool turns a series off with years before the model's first.
    if not wanted or wanted[1] < model_first:
        return []
    if names[0] not in data.series:
        raise InputError(
            f"{origin} asks to fit {wanted[0]} to {wanted[1]}, but {data.name} has no "
            f"{ECDC_NAMES[names[0]]}.csv or column '{names[0]}'. Add it, or fit no such years."
        )
    if late_from is None:
        # With full data, the years before the files begin are known to have had no cases.
        first = model_first
    used = [int(max(first, wanted[0])), int(min(last, wanted[1]))]
    if used[0] > used[1]:
        used = []
    if used != [max(wanted[0], model_first), wanted[1]]:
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
