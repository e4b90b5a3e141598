"""Finding the header among titles, notes and export details."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import accumulate

import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.io.tables.dates import is_date
from jaxhiv.io.tables.grid import HEAD_ROWS, Grid
from jaxhiv.io.tables.headers import KNOWN, SYNONYMS, stem
from jaxhiv.io.tables.origin import Options
from jaxhiv.io.tables.words import is_no_value, is_rule, is_units_row, is_value

Row = list[str]
# Cells to the right of these add time but no evidence.
_COLUMNS_EXAMINED = 60
# So many rows of data in succession show that the table has begun.
_DATA_RUN = 5
_COUNT_WORDS = {"cases", "no", *SYNONYMS["cases"]}


def split_header(grid: Grid, name: str, options: Options) -> tuple[Row, int | None, Grid]:
    """The headers, the number of fields on their line, and the rows below them."""
    places = np.flatnonzero(grid.filled())
    if not len(places):
        raise InputError(f"{name} is empty. It needs a row of headers and rows of data.")
    if options.header_row == 0:
        return [""] * len(grid.columns), None, grid
    if options.header_row is None:
        head = grid.texts(places[:HEAD_ROWS])
        header_at = _find(head, options.known_headers)
    else:
        places = places[grid.row_numbers[places] >= options.header_row]
        head = grid.texts(places[:3])
        header_at = 0 if len(places) and grid.row_numbers[places[0]] == options.header_row else None
    if header_at is None:
        raise InputError(
            f"{name}: no row of headers was found. Add one that names the columns, or give "
            "--header-row N (0 for none, which makes the headers 'column 1' and so on)."
        )
    place = last = places[header_at]
    headers = _with_row_above(head, header_at)
    if header_at and sum(map(bool, head[header_at - 1])) > 1:
        headers = _told_apart(headers, head[header_at - 1])
    grid.origin.header_row = int(grid.row_numbers[place])
    grid.origin.title = " ".join(cell for row in head[:header_at] for cell in row if cell)
    index = np.arange(len(grid))
    filled = grid.filled() > 0
    if header_at + 2 < len(head) and _is_units_or_rule(below := head[header_at + 1]):
        last = places[header_at + 1]
        grid.skip(index == last, "units or a rule below the header")
        headers = [_with_unit(*pair) for pair in zip(headers, below, strict=True)]
    grid.skip((index < place) & filled, "above the header")
    grid.skip((index < last) & ~filled, "empty")
    width = None if grid.widths is None else int(grid.widths[place])
    return headers, width, grid.take(index[last + 1 :])


def holds_table(grid: Grid, options: Options) -> bool:
    """Whether the grid has a header that commands know, with numbers or dates below it."""
    head = grid.texts(np.flatnonzero(grid.filled())[:HEAD_ROWS])
    header_at = _find(head, options.known_headers) if head else None
    return (
        header_at is not None
        and _evidence(_with_row_above(head, header_at), options.known_headers) > 0
        and 2 * sum(any(map(is_value, row)) for row in head[header_at + 1 :])
        >= len(head) - header_at
    )


def _find(head: list[Row], known: Collection[str]) -> int | None:
    """The place of the row that is most like a header.

    Rows are ranked by whether they are over half as wide as the data; then by their number of known
    headers, with a bonus for standing directly above data and a penalty for holding numbers; then
    by their width; and then the earlier wins.
    """
    head = [row[:_COLUMNS_EXAMINED] for row in head]
    widths = [sum(map(bool, row)) for row in head]
    values = [[cell for cell in row if cell and is_value(cell)] for row in head]
    data_widths = sorted(widths[n] for n in range(len(head)) if values[n]) or widths
    typical = data_widths[len(data_widths) // 2]
    is_data = [
        bool(values[n] or any(map(is_no_value, head[n]))) and 2 * widths[n] > typical
        for n in range(len(head))
    ]
    # The header is no lower than the first row of the first long run of data.
    run_starts = (n for n in range(len(head)) if sum(is_data[n : n + _DATA_RUN]) == _DATA_RUN)
    lowest = next(run_starts, len(head) - 1)
    ranks = {}
    for n in range(lowest + 1):
        if n + 1 < len(head) and values[n] and _are_dates(values[n + 1]):
            continue  # Counts stand below a header of periods, and dates only below other dates.
        if n > 0 and _is_units_or_rule(head[n]) and widths[n - 1] >= typical:
            continue
        row = _with_row_above(head, n)
        score: float = _evidence(row, known)
        if values[n] and not _are_periods(values[n]):
            if not score:
                continue
            score -= 1.25
        below = n + 2 if n + 2 < len(head) and _is_units_or_rule(head[n + 1]) else n + 1
        if below < len(head) and is_data[below]:
            score += 1.5
        is_wide = 2 * sum(map(bool, row)) > typical
        ranks[n] = (is_wide, score, widths[n], -n)
    if ranks:
        return max(ranks, key=ranks.__getitem__)
    return 0 if _heads_matrix(head[0]) else None


def _heads_matrix(row: Row) -> bool:
    """A matrix may have only numbers above its columns, and anything in its corner."""
    corner, *numbers = row
    if len(numbers) < 2 or not all(numbers) or is_value(corner):
        return False
    numberings = ([str(first + n) for n in range(len(numbers))] for first in (0, 1))
    return not corner or numbers in numberings


def _evidence(row: Row, known: Collection[str]) -> int:
    """The number of known headers in the row. A series of periods counts as one."""
    count = len({stem(cell) for cell in row if not cell.endswith(":")}.intersection(known))
    has_periods = _are_periods([cell for cell in row if cell and is_value(cell)])
    return count + 1 if has_periods else count


def _are_periods(cells: Row) -> bool:
    """Whether these could head one column per period. Years then come in even steps."""
    if len(cells) < 2 or not all(map(is_date, cells)):
        return False
    steps = np.diff([int(cell) for cell in cells if re.fullmatch(r"\d{4}", cell)])
    return bool((np.abs(steps) <= 10).all())


def _are_dates(cells: Row) -> bool:
    """Whether there are several cells, each with a day, a month and a year."""
    return len(cells) > 1 and all(
        is_date(cell) and len(re.findall(r"\d+", cell)) > 2 for cell in cells
    )


def _with_row_above(head: list[Row], n: int) -> Row:
    """A header on two rows leaves its first cells to the upper one: "Year" beside "Cases"."""
    row = list(head[n])
    if (
        n
        and not any(is_value(cell) and not is_date(cell) for cell in head[n - 1])
        and sum(map(bool, head[n - 1])) > 1
    ):
        for place, cell in enumerate(row):
            if cell:
                break
            above = head[n - 1][place]
            row[place] = above if stem(above) in KNOWN and not above.endswith(":") else ""
    return row


def _told_apart(headers: Row, above: Row) -> Row:
    """Repeated headers take the name that spans them: "Male" above "No." and "Rate"."""
    repeated = {header for header, times in Counter(headers).items() if header and times > 1}
    spanning: Iterable[str] = accumulate(above, _latest)
    distinct = []
    for header, upper in zip(headers, spanning, strict=True):
        if not upper or header not in repeated:
            distinct.append(header)
        elif stem(header) in _COUNT_WORDS:
            distinct.append(upper)
        else:
            distinct.append(f"{upper} {header}")
    return distinct


def _latest(earlier: str, cell: str) -> str:
    return cell or earlier


def _is_units_or_rule(row: Row) -> bool:
    return is_units_row(row) or is_rule(row)


def _with_unit(header: str, below: str) -> str:
    unit = re.search(r"(year|month|week|day)s|%|thousands|millions|per .*\d|'000", below, re.I)
    if unit and header and stem(header) not in ("year", "years"):
        return f"{header} ({unit[0]})"
    return header
