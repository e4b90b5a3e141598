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
_ENOUGH = 60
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
        found = _find(head, options.known_headers)
    else:
        places = places[grid.row_numbers[places] >= options.header_row]
        head = grid.texts(places[:3])
        found = 0 if len(places) and grid.row_numbers[places[0]] == options.header_row else None
    if found is None:
        raise InputError(
            f"{name}: no row of headers was found. Add one that names the columns, or give "
            "--header-row N (0 for none, which makes the headers 'column 1' and so on)."
        )
    place = last = places[found]
    headers = _with_row_above(head, found)
    if found and sum(map(bool, head[found - 1])) > 1:
        headers = _told_apart(headers, head[found - 1])
    grid.origin.header_row = int(grid.row_numbers[place])
    grid.origin.title = " ".join(cell for row in head[:found] for cell in row if cell)
    index, filled = np.arange(len(grid)), grid.filled() > 0
    if found + 2 < len(head) and _is_trimming(below := head[found + 1]):
        last = places[found + 1]
        grid.skip(index == last, "units or a rule below the header")
        headers = [_with_unit(*pair) for pair in zip(headers, below, strict=True)]
    grid.skip((index < place) & filled, "above the header")
    grid.skip((index < last) & ~filled, "empty")
    width = None if grid.widths is None else int(grid.widths[place])
    return headers, width, grid.take(index[last + 1 :])


def holds_table(grid: Grid, options: Options) -> bool:
    """Whether the grid has a header that commands know, with numbers or dates below it."""
    head = grid.texts(np.flatnonzero(grid.filled())[:HEAD_ROWS])
    found = _find(head, options.known_headers) if head else None
    return (
        found is not None
        and _evidence(_with_row_above(head, found), options.known_headers) > 0
        and 2 * sum(any(map(is_value, row)) for row in head[found + 1 :]) >= len(head) - found
    )


def _find(head: list[Row], known: Collection[str]) -> int | None:
    head = [row[:_ENOUGH] for row in head]
    filled = [sum(map(bool, row)) for row in head]
    values = [[cell for cell in row if cell and is_value(cell)] for row in head]
    sizes = sorted(size for size, found in zip(filled, values, strict=True) if found) or filled
    typical = sizes[len(sizes) // 2]
    is_data = [
        bool(found or any(map(is_no_value, row))) and 2 * size > typical
        for row, found, size in zip(head, values, filled, strict=True)
    ]
    # The header is no lower than the first row of the first long stretch of data.
    stretches = (n for n in range(len(head)) if sum(is_data[n : n + 5]) == 5)
    scores = {}
    for n in range(min(next(stretches, len(head)) + 1, len(head))):
        if n + 1 < len(head) and values[n] and _are_dates(values[n + 1]):
            continue  # Counts stand below a header of periods, and dates only below other dates.
        row = _with_row_above(head, n)
        evidence = _evidence(row, known)
        is_wordy = not values[n] or _are_periods(values[n])
        if (is_wordy or evidence) and not (
            n and _is_trimming(head[n]) and filled[n - 1] >= typical
        ):
            below = n + 1 + (n + 2 < len(head) and _is_trimming(head[n + 1]))
            leads_data = below < len(head) and is_data[below]
            is_wide = 2 * sum(map(bool, row)) > typical
            scores[n] = (
                is_wide,
                evidence + 1.5 * leads_data - 1.25 * (not is_wordy),
                filled[n],
                -n,
            )
    # A matrix may have only numbers above its columns, and anything in its corner.
    corner, *numbers = head[0]
    is_matrix = (
        len(numbers) > 1
        and not is_value(corner)
        and (not corner or numbers in (list(map(str, range(n, n + len(numbers)))) for n in (0, 1)))
    )
    return max(scores, key=scores.__getitem__, default=0 if is_matrix and all(numbers) else None)


def _evidence(row: Row, known: Collection[str]) -> int:
    periods = _are_periods([cell for cell in row if cell and is_value(cell)])
    return len({stem(cell) for cell in row if not cell.endswith(":")}.intersection(known)) + periods


def _are_periods(cells: Row) -> bool:
    """Whether these could head one column per period. Years then come in even steps."""
    if len(cells) < 2 or not all(map(is_date, cells)):
        return False
    steps = np.diff([int(cell) for cell in cells if re.fullmatch(r"\d{4}", cell)])
    return bool((np.abs(steps) <= 10).all())


def _are_dates(cells: Row) -> bool:
    return len(cells) > 1 and all(is_date(c) and len(re.findall(r"\d+", c)) > 2 for c in cells)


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
    return [
        (over if stem(header) in _COUNT_WORDS else f"{over} {header}")
        if over and header in repeated
        else header
        for header, over in zip(headers, spanning, strict=True)
    ]


def _latest(earlier: str, cell: str) -> str:
    return cell or earlier


def _is_trimming(row: Row) -> bool:
    return is_units_row(row) or is_rule(row)


def _with_unit(header: str, below: str) -> str:
    unit = re.search(r"(year|month|week|day)s|%|thousands|millions|per .*\d|'000", below, re.I)
    is_new = unit and header and stem(header) not in ("year", "years")
    return f"{header} ({unit[0]})" if unit and is_new else header
