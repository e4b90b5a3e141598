"""The three ways to write a waiting time: a time, an interval, or two calendar times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Cells, Mask, Values
from jaxhiv.io.tables.dates import FIRST_YEAR, Spans
from jaxhiv.io.times.calendar import Calendar
from jaxhiv.io.times.ties import tied

_TRUNCATION = ("truncated_below", "truncated_above")
_OBSERVED = ("observed_from", "observed_to")


class TimeFrame(NamedTuple):
    """The unit of times, and the calendar span in which onsets were seen."""

    unit: str = "years"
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
    calendar: Calendar | None = None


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
        if all(any(map(table.has, alternatives)) for alternatives in needs)
    }
    if not fitting:
        raise InputError(
            f"{table.name} needs the column 'time'; or 'lower' and 'upper'; or 'exposure' and "
            "'onset', each of which may be a window such as 'onset_start' and 'onset_end'. Its "
            f"headers are {shortlist(table.headers, 20)}. Name yours with --column time=HEADER."
        )
    return fitting


def needed_columns(table: Table) -> tuple[str, ...]:
    """The columns in which no row may be empty."""
    read = _chosen_layout(table)
    if read is _calendar:
        exposure = _names(table, "exposure")
        onset_is_window = len(_names(table, "onset")) > 1
        return exposure if onset_is_window else (*exposure, "event")
    return ("time", "event") if read is _time else ()


def read_layout(table: Table, clock: TimeFrame, used: Mask) -> Layout:
    """Read whichever layout the headers show. Only the `used` rows need make sense."""
    read = _chosen_layout(table)
    if read is not _calendar and (clock.observed_from, clock.observed_to) != (None, None):
        raise InputError(
            f"--observed-from and --observed-to are calendar times, but {table.name} holds "
            "durations. Give 'exposure' and 'onset', or 'truncated_below' and 'truncated_above'."
        )
    rows = read(table, clock, used)
    if len(fitting_layouts(table)) > 1 and not any(map(table.is_chosen, rows.columns)):
        headers = shortlist(table.header(name) for name in rows.columns if table.candidates(name))
        table.warn(f"times are given in more than one way, and were read from {headers}.")
    return rows


def _chosen_layout(table: Table) -> Callable[..., Layout]:
    """The layout of which `--column` names a column, or else the first that fits."""
    layouts = fitting_layouts(table)
    for read, needs in layouts.items():
        if any(table.is_chosen(name) for alternatives in needs for name in alternatives):
            return read
    return next(iter(layouts))


def _durations(table: Table, name: str, clock: TimeFrame, open_end: float) -> Values:
    if not table.has(name):
        return np.full(len(table), open_end)
    return table.numbers(name, missing=open_end, unit=clock.unit)


def _since_zero(
    table: Table, clock: TimeFrame, lower: Values, upper: Values, columns: tuple[str, ...]
) -> Layout:
    below = _durations(table, "truncated_below", clock, -np.inf)
    above = _durations(table, "truncated_above", clock, np.inf)
    lower, upper, below, above = tied(np.array([lower, upper, below, above]))
    return Layout(lower, upper, below, above, np.zeros(len(table)), np.zeros(len(table)), columns)


def _events(table: Table) -> Mask:
    return table.flags("event") if table.has("event") else np.ones(len(table), bool)


def _time(table: Table, clock: TimeFrame, used: Mask) -> Layout:
    # R prints a censored time as 10+.
    cells = table.cells("time")
    marked = np.zeros(len(table), bool) if cells.is_numeric else cells.matches(r"\d\+$")
    if marked.any():
        table.warn("times with a + after them were read as censored.")
        table = table.with_cells("time", Cells(pc.utf8_rtrim(cells.text, "+"), cells.stored))
    time = table.numbers("time", missing="allow", unit=clock.unit)
    table.reject(used & np.isnan(time), "time", "the time is missing", "Fill it in, or remove it.")
    upper = np.where(_events(table) & ~marked, time, np.inf)
    return _since_zero(table, clock, time, upper, ("time", "event"))


def _interval(table: Table, clock: TimeFrame, used: Mask) -> Layout:
    lower = _durations(table, "lower", clock, -np.inf)
    upper = _durations(table, "upper", clock, np.inf)
    if _has_event(table, upper):
        lower, upper = _with_status(table, lower, upper, used)
    return _since_zero(table, clock, lower, upper, ("lower", "upper"))


def _has_event(table: Table, upper: Values) -> bool:
    """Where open ends mark the censored rows, no other column is suspected of doing so."""
    return bool(table.candidates("event")) if np.isinf(upper).any() else table.has("event")


def _with_status(table: Table, lower: Values, upper: Values, used: Mask) -> tuple[Values, Values]:
    """The intervals under a column of events, which may also just repeat what the ends say."""
    codes, labels = table.categories("event", missing="allow")
    # 0 is right-censored, 1 exact, 2 left-censored and 3 an interval. If each of these kinds goes
    # with one label only, the labels add nothing.
    kinds = np.select([np.isinf(upper), lower == upper, lower <= 0], [0, 1, 2], 3)
    pairs = np.unique(4 * codes[used] + kinds[used])
    if len(np.unique(pairs % 4)) == len(pairs):
        return lower, upper
    if "3" in labels and set(labels) <= set("0123"):
        table.warn("the status was read as in R: 0 censored, 1 exact, 2 left, 3 in the interval.")
        status = np.array(labels, int)[codes]
        before = np.where(lower > 0, lower, upper)
        upper = np.choose(status, [np.full(len(table), np.inf), lower, before, upper])
        return np.where(status == 2, -np.inf, lower), upper
    events = table.flags("event")
    table.reject(
        used & np.where(events, np.isinf(upper), np.isfinite(upper) & (lower < upper)),
        ("lower", "upper", "event"),
        "the event contradicts the interval, whose upper end is empty just when there is no event",
        f"Correct the row, or give --ignore {table.header('event')}.",
    )
    return lower, np.where(events, upper, np.inf)


def _calendar(table: Table, clock: TimeFrame, used: Mask) -> Layout:
    exposure, onset = _names(table, "exposure"), _names(table, "onset")
    columns = (*exposure, *onset)
    calendar = Calendar(table, columns, clock.unit)
    origin, latest = calendar.window(exposure)
    first, last = calendar.window(onset)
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
    first = np.where(np.isnan(first), -np.inf, first)
    last = np.where(np.isnan(last), np.inf, last)
    if _has_event(table, last):
        last = np.where(_events(table), last, np.inf)
        columns = (*columns, "event")
    like_years = (np.abs(origin[used] - 2000) < 100).all()
    if like_years and not calendar.is_dated and clock.unit != "years":
        table.warn(f"the times look like years, but were read as {clock.unit}. Check --unit.")

    start, end, end_is_outside = _observed_span(table, clock, calendar)
    times = calendar.elapsed(origin, np.array([first, last, latest, start, end]))
    windowed = used & (latest > origin)
    below = _truncation(table, "truncated_below", "observed_from", clock, -np.inf, origin, windowed)
    above = _truncation(table, "truncated_above", "observed_to", clock, np.inf, origin, windowed)
    lower, upper, window, start, end, below, above = tied(np.vstack([times, below, above]))
    # Truncation windows exclude their start and include their end; a span of dates does neither.
    onsets = lower[lower == upper]
    for edge, moves in ((start, start > 0), (end, end_is_outside)):
        np.nextafter(edge, 0, out=edge, where=moves & np.isin(edge, onsets))
    options = {"--observed-from": clock.observed_from, "--observed-to": clock.observed_to}
    shown = ", ".join(f"{flag} {value}" for flag, value in options.items() if value is not None)
    return Layout(
        lower,
        upper,
        np.maximum(start, below),
        np.minimum(end, above),
        window,
        origin,
        columns,
        truncation=(*_TRUNCATION, *_OBSERVED),
        observed=f" ({shown})" if shown else "",
        calendar=calendar,
    )


def _names(table: Table, event: str) -> tuple[str, ...]:
    return (f"{event}_start", f"{event}_end") if table.has(f"{event}_start") else (event,)


def _observed_span(
    table: Table, clock: TimeFrame, calendar: Calendar
) -> tuple[Values, Values, Mask]:
    """The calendar span in which each onset could be seen, and whether its end is outside it."""

    def sources(name: str, option: float | str | None) -> list[Spans]:
        stated = [] if option is None else [calendar.option(option)]
        if table.has(name):
            stated.append(calendar.column(name))
        return stated

    start, end = np.full(len(table), -np.inf), np.full(len(table), np.inf)
    is_outside = np.zeros(len(table), bool)
    for spans in sources("observed_from", clock.observed_from):
        start = np.fmax(start, spans.start)
    for spans in sources("observed_to", clock.observed_to):
        stated_end, outside = calendar.end(spans)
        is_outside = np.where(stated_end < end, outside, is_outside)
        end = np.fmin(end, stated_end)
    return start, end, is_outside


def _truncation(
    table: Table,
    name: str,
    calendar_name: str,
    clock: TimeFrame,
    open_end: float,
    origin: Values,
    windowed: Mask,
) -> Values:
    """Truncation as a time since exposure, which a calendar time must not be mistaken for."""
    if not table.has(name):
        return np.full(len(table), open_end)
    remedy = f"For calendar times, give --column {calendar_name}={table.header(name)}."
    if table.has_dates(name):
        table.reject(np.ones(len(table), bool), name, "this is a date, not a duration", remedy)
    times = _durations(table, name, clock, open_end)
    is_stated = np.isfinite(times)
    years = is_stated & (times > FIRST_YEAR) & (origin > FIRST_YEAR) & (clock.unit == "years")
    table.reject(years, name, "this looks like a year, not a time since exposure", remedy)
    problem = "a time since exposure cannot truncate a row whose exposure is a window"
    table.reject(windowed & is_stated & (times > 0), name, problem, remedy)
    return times
