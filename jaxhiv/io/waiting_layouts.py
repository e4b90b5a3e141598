"""The three ways to write a waiting time: a time, an interval, or two calendar times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables import Table, read_time
from jaxhiv.io.tables.cells import Mask, Values
from jaxhiv.io.tables.dates import Edge, Kind

_TRUNCATION = ("truncated_below", "truncated_above")
_OBSERVED = ("observed_from", "observed_to")
# Differences of calendar times are rounded to this, so that equal durations are equal numbers.
_DECIMALS = 10


class Clock(NamedTuple):
    """The unit of times, its number in a year, and the calendar span in which onsets were seen."""

    unit: str = "years"
    per_year: float = 1.0
    observed_from: float | str | None = None
    observed_to: float | str | None = None


class Layout(NamedTuple):
    """Every row's times, counted from the start of exposure, and the columns that they are from."""

    lower: Values
    upper: Values
    below: Values
    above: Values
    window: Values
    origin: Values
    columns: tuple[str, ...]
    truncation: tuple[str, ...] = _TRUNCATION
    observed: str = ""
    calendar_unit: float | None = None


def fitting_layouts(table: Table) -> dict[Callable[..., Layout], list[tuple[str, ...]]]:
    """The readers whose columns the table has, with those columns. There must be one."""
    layouts: dict[Callable[..., Layout], list[tuple[str, ...]]] = {
        _calendar: [("exposure", "exposure_start"), ("onset", "onset_start")],
        _interval: [("lower",), ("upper",)],
        _time: [("time",)],
    }
    fitting = {
        read: needs
        for read, needs in layouts.items()
        if all(any(map(table.has, one)) for one in needs)
    }
    if not fitting:
        raise InputError(
            f"{table.name} needs the column 'time'; or 'lower' and 'upper'; or 'exposure' and "
            "'onset', each of which may be a window such as 'onset_start' and 'onset_end'. Its "
            f"headers are {shortlist(table.headers, 20)}. Name yours with --column time=HEADER."
        )
    return fitting


def read_layout(table: Table, clock: Clock, used: Mask) -> Layout:
    """Read whichever layout the headers show. Only the `used` rows need make sense."""
    layouts = fitting_layouts(table)
    fitting = list(layouts)
    chosen = [
        read for read in fitting if any(table.is_chosen(n) for one in layouts[read] for n in one)
    ]
    read = (chosen or fitting)[0]
    if read is not _calendar and (clock.observed_from, clock.observed_to) != (None, None):
        raise InputError(
            f"--observed-from and --observed-to are calendar times, but {table.name} holds "
            "durations. Give 'exposure' and 'onset', or 'truncated_below' and 'truncated_above'."
        )
    rows = read(table, clock, used)
    if len(fitting) > 1 and not chosen:
        headers = shortlist(table.header(name) for name in rows.columns if table.has(name))
        table.warn(f"times are given in more than one way, and were read from {headers}.")
    return rows


def _durations(table: Table, name: str, clock: Clock, open_end: float) -> Values:
    if not table.has(name):
        return np.full(len(table), open_end)
    return table.numbers(name, missing=open_end, unit=clock.unit)


def _since_zero(
    table: Table, clock: Clock, lower: Values, upper: Values, columns: tuple[str, ...]
) -> Layout:
    below = _durations(table, "truncated_below", clock, -np.inf)
    above = _durations(table, "truncated_above", clock, np.inf)
    return Layout(lower, upper, below, above, np.zeros(len(table)), np.zeros(len(table)), columns)


def _events(table: Table) -> Mask:
    return table.flags("event") if table.has("event") else np.ones(len(table), bool)


def _time(table: Table, clock: Clock, used: Mask) -> Layout:
    time = table.numbers("time", missing="allow", unit=clock.unit)
    table.reject(used & np.isnan(time), "time", "the time is missing", "Fill it in, or remove it.")
    upper = np.where(_events(table), time, np.inf)
    return _since_zero(table, clock, time, upper, ("time", "event"))


def _interval(table: Table, clock: Clock, used: Mask) -> Layout:
    lower = _durations(table, "lower", clock, -np.inf)
    upper = _durations(table, "upper", clock, np.inf)
    if table.has("event"):
        table.use("event", "event")
        table.warn(f"'{table.header('event')}' was not used: an empty upper end marks censoring.")
    return _since_zero(table, clock, lower, upper, ("lower", "upper"))


def _calendar(table: Table, clock: Clock, used: Mask) -> Layout:
    exposure, onset = _names(table, "exposure"), _names(table, "onset")
    columns = (*exposure, *onset)
    origin, latest = _span(table, exposure)
    first, last = _span(table, onset)
    remedy = "Fill it in, or remove the row."
    table.reject(used & ~np.isfinite(origin + latest), exposure, "exposure is missing", remedy)
    table.reject(used & (latest < origin), exposure, "the window ends before it starts", "Swap it.")
    table.reject(
        used & np.isnan(first) & np.isnan(last),
        columns,
        "onset is missing",
        "For someone without an onset, give the last time seen as 'onset' with 'event' 0, or as "
        "'onset_start' with an empty 'onset_end'.",
    )
    first, last = np.where(np.isnan(first), -np.inf, first), np.where(np.isnan(last), np.inf, last)
    if table.has("event") or len(onset) == 1:
        last, columns = np.where(_events(table), last, np.inf), (*columns, "event")
    dated = any(table.has_dates(name) for name in (*exposure, *onset))
    step = clock.per_year if dated else 1.0
    if not dated and clock.unit != "years" and (np.abs(origin[used] - 2000) < 100).all():
        table.warn(f"the times look like years, but were read as {clock.unit}. Check --unit.")

    def since_exposure(times: Values) -> Values:
        return np.round((times - origin) * step, _DECIMALS)

    window, ends = since_exposure(latest), []
    edges: tuple[Edge, Edge] = ("start", "end")
    options = (clock.observed_from, clock.observed_to)
    for own, column, option, edge in zip(_TRUNCATION, _OBSERVED, options, edges, strict=True):
        open_end, tightest = (-np.inf, np.maximum) if edge == "start" else (np.inf, np.minimum)
        end = np.full(len(table), open_end)
        if option is not None:
            end = since_exposure(np.full(len(table), _option(option, edge, dated, clock)))
        if table.has(column):
            end = tightest(end, since_exposure(table.times(column, missing=open_end, at=edge)))
        if table.has(own):
            given = _truncation(table, own, column, clock, open_end, origin, used & (window > 0))
            end = tightest(end, given)
        ends.append(end)
    flags = zip(("--observed-from", "--observed-to"), options, strict=True)
    shown = ", ".join(f"{flag} {value}" for flag, value in flags if value is not None)
    return Layout(
        since_exposure(first),
        since_exposure(last),
        ends[0],
        ends[1],
        window,
        origin,
        columns,
        truncation=(*_TRUNCATION, *_OBSERVED),
        observed=f" ({shown})" if shown else "",
        calendar_unit=step,
    )


def _names(table: Table, event: str) -> tuple[str, ...]:
    return (f"{event}_start", f"{event}_end") if table.has(f"{event}_start") else (event,)


def _span(table: Table, names: tuple[str, ...]) -> tuple[Values, Values]:
    """The window in which each event lies. A month is a window; a number or one day is a point."""
    start = table.times(names[0], missing="allow", infinite=True, at="start")
    end = table.times(names[-1], missing="allow", infinite=True, at="end")
    last = table.spans(names[-1], missing="allow")
    return start, np.where((last.kind == Kind.DAY) & (last.start == start), start, end)


def _option(given: float | str, edge: Edge, dated: bool, clock: Clock) -> float:
    value = read_time(given, at=edge)
    if np.isnan(value):
        raise InputError(f"'{given}' is not a time. Write it as 1985.5 or 1985-07-01.")
    is_date = read_time(given, at="start") != read_time(given, at="end")
    if is_date and not dated and clock.unit != "years":
        raise InputError(f"'{given}' is a date, but the file counts {clock.unit}. Give a number.")
    return value


def _truncation(
    table: Table,
    name: str,
    calendar_name: str,
    clock: Clock,
    open_end: float,
    origin: Values,
    windowed: Mask,
) -> Values:
    """Truncation as a time since exposure, which a calendar time must not be mistaken for."""
    remedy = f"For calendar times, give --column {calendar_name}={table.header(name)}."
    if table.has_dates(name):
        table.reject(np.ones(len(table), bool), name, "this is a date, not a duration", remedy)
    times = _durations(table, name, clock, open_end)
    given = np.isfinite(times)
    years = given & (times > 1800) & (origin > 1800) & (clock.unit == "years")
    table.reject(years, name, "this looks like a year, not a time since exposure", remedy)
    problem = "a time since exposure cannot truncate a row whose exposure is a window"
    table.reject(windowed & given & (times > 0), name, problem, remedy)
    return times
