"""The cells of delimited text. Lines may differ in length, as titles and notes do."""

import csv
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxhiv.errors import InputError
from jaxhiv.io.files.reading import decode
from jaxhiv.io.tables.cells import Cells, Mask, matches, to_numpy
from jaxhiv.io.tables.grid import AREA_PER_CELL, HEAD_ROWS, Grid, check_area, check_rows
from jaxhiv.io.tables.origin import Options, Origin
from jaxhiv.io.tables.separators import find_separator, split_line
from jaxhiv.limits import MAX_EMPTY_CELLS, MAX_LINE_MB, MEGABYTE

_DECLARATION = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.I)
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e\ufffd]")
_OTHER_FORMATS = re.compile(r'\s*(<[!?]\w|<(html|table)|%PDF|\{\\rtf|\[?\s*\{\s*")', re.I)


def read_delimited(data: bytes, name: str, options: Options) -> Grid:
    # In UTF-16 other characters hold these bytes too, so there the lines are counted later.
    if b"\0" not in data[:100]:
        check_rows(max(data.count(b"\n"), data.count(b"\r")), name, options, spare=HEAD_ROWS)
    origin = Origin("text")
    lines = _lines(data, name, options, origin)
    numbers = np.arange(1, len(lines) + 1)
    separator = options.separator
    if len(lines) and (declared := _DECLARATION.fullmatch(lines[0].as_py())):
        separator = separator or declared[1]
        origin.skipped["names the separator"] = numbers[:1]
        lines, numbers = lines[1:], numbers[1:]
    if separator is None:
        head = np.flatnonzero(to_numpy(pc.binary_length(lines)))[:HEAD_ROWS]
        separator = find_separator(lines.take(head).to_pylist(), options.known_headers)
    origin.separator = separator

    # A lone column is split at a character that it cannot hold.
    mark = separator or "\x1f"
    if mark == " ":
        lines = pc.utf8_trim(pc.replace_substring_regex(lines, r"[ \t]+", " "), " ")
    _check_lines(lines, numbers, mark, name)
    lines, continued = _unquoted(lines, numbers, mark, name)
    if continued.any():
        origin.skipped["continues a quoted cell"] = numbers[continued]
        lines, numbers = lines.filter(~continued), numbers[~continued]
    widths = to_numpy(pc.count_substring(lines, mark)) + 1
    _check_widths(lines, widths, name)
    fields = pc.split_pattern(lines, mark).flatten()
    del lines
    if pc.any(pc.match_substring(fields, "\0")).as_py():
        fields = pc.replace_substring(fields, "\0", mark)
    firsts = np.cumsum(widths) - widths
    columns = [
        Cells(fields.take(pa.array(firsts + place, mask=widths <= place)))
        for place in range(widths.max(initial=0))
    ]
    return Grid(columns, numbers, origin, widths)


def _lines(data: bytes, name: str, options: Options, origin: Origin) -> pa.Array:
    text, origin.encoding, is_guess = decode(data, name, options.encoding)
    head = text[:10_000]
    if len(_BINARY.findall(head)) > 2 + len(head) / 20 or _OTHER_FORMATS.match(head):
        raise InputError(
            f"{name} is not a table in a format that can be read. "
            "Save it as CSV, xlsx, xls, ods or Parquet."
        )
    if is_guess:
        origin.warnings.append(
            f"the text is not UTF-8 and was read as {origin.encoding}. "
            "If labels look wrong, give --encoding."
        )
    text = text.replace("\0", "")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_rows(text.count("\n"), name, options, spare=HEAD_ROWS)
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    return lines[:-1] if text.endswith("\n") else lines


def _check_lines(lines: pa.Array, numbers: np.ndarray, mark: str, name: str) -> None:
    """Refuse, before they are split, lines whose cells would take far more memory than they do."""
    lengths = to_numpy(pc.binary_length(lines))
    if lengths.max(initial=0) > MAX_LINE_MB * MEGABYTE:
        raise InputError(
            f"{name}, row {numbers[lengths.argmax()]}: the line is longer than the limit of "
            f"{MAX_LINE_MB} MB. Check that the file is a table, with a line for each row."
        )
    size = int(lengths.sum())
    if size <= MAX_EMPTY_CELLS:
        return
    # A cell that is not empty has at least one other character.
    separators = pc.sum(pc.count_substring(lines, mark)).as_py()
    if separators - (size - separators) > MAX_EMPTY_CELLS:
        raise InputError(
            f"{name} has more empty cells than the limit of {MAX_EMPTY_CELLS:,}. Remove the empty "
            "rows and columns, or copy the table to a new file."
        )


def _check_widths(lines: pa.Array, widths: np.ndarray, name: str) -> None:
    """Every line is padded to the widest. Empty cells justify that only up to their limit."""
    separators = int(widths.sum()) - len(lines)
    characters = (pc.sum(pc.binary_length(lines)).as_py() or 0) - separators
    cells = min(int(widths.sum()), characters + MAX_EMPTY_CELLS // AREA_PER_CELL)
    check_area(len(lines), int(widths.max(initial=0)), cells, name)


def _unquoted(lines: pa.Array, numbers: np.ndarray, mark: str, name: str) -> tuple[pa.Array, Mask]:
    """The lines without quotes, NUL standing for a quoted separator; and those that were joined.

    Arrow does the usual lines, and the csv module those with quotes or line breaks in a cell.
    """
    continued = np.zeros(len(lines), bool)
    if not pc.any(pc.match_substring(lines, '"')).as_py():
        return lines, continued
    separator = rf"\x{{{ord(mark):x}}}"

    def made_of(field: str) -> Mask:
        return matches(lines, rf"^{field}(?:{separator}{field})*$")

    unquoted = rf'[^"{separator}]*'
    padding = "" if mark == " " else " *"
    # Lines are of three kinds: those whose quotes can simply go, those that quote a separator, and
    # those with doubled or unmatched quotes.
    is_plain = made_of(rf'(?:{padding}"{unquoted}"{padding}|{unquoted})')
    quotes_separator = ~is_plain & made_of(rf'(?:"[^"]*"|{unquoted})')
    awkward = ~is_plain & ~quotes_separator
    records = []
    for place, line in zip(
        np.flatnonzero(awkward), _as_strings(lines.filter(awkward)), strict=True
    ):
        fields, length = ([], 1) if continued[place] else _record(line, lines, int(place), mark)
        if fields is None:
            raise InputError(
                f'{name}, row {numbers[place]}: a quotation mark (") opens a cell and is not '
                f"properly closed, in {line[:60]!r}. Close it or remove it."
            )
        continued[place + 1 : place + length] = True
        records.append(mark.join([field.replace(mark, "\0") for field in fields]))
    plain = pc.replace_substring(lines, '"', "")
    if quotes_separator.any():
        plain = pc.replace_with_mask(
            plain, quotes_separator, _protected(lines.filter(quotes_separator), mark)
        )
    return pc.replace_with_mask(plain, awkward, pa.array(records, lines.type)), continued


def _protected(lines: pa.Array, mark: str) -> pa.Array:
    """Split at its quotes, a line that quotes only whole cells has them at the odd places."""
    pieces = pc.split_pattern(lines, '"')
    flat, offsets = pieces.flatten(), to_numpy(pieces.offsets)
    is_quoted = (np.arange(len(flat)) - np.repeat(offsets[:-1], np.diff(offsets))) % 2 == 1
    flat = pc.if_else(is_quoted, pc.replace_substring(flat, mark, "\0"), flat)
    return pc.binary_join(pa.ListArray.from_arrays(offsets, flat), pa.scalar("", flat.type))


def _as_strings(lines: pa.Array) -> Iterator[str]:
    for first in range(0, len(lines), 10_000):
        yield from lines[first : first + 10_000].to_pylist()


def _record(line: str, lines: pa.Array, place: int, mark: str) -> tuple[list[str] | None, int]:
    """The fields of the record that starts at a line, and the number of lines that it takes."""
    if line.count('"') % 2 == 0:
        return split_line(line, mark), 1
    following = (lines[later].as_py() + "\n" for later in range(place, len(lines)))
    reader = csv.reader(following, delimiter=mark, skipinitialspace=True, strict=True)
    try:
        fields = next(reader)
    except csv.Error:
        return None, 1
    taken = lines[place : place + reader.line_num].to_pylist()
    # Two stray quotes, such as ditto marks, would silently swallow the rows between them.
    swallows_rows = len(taken) > 1 and all(
        text.count(mark) == len(fields) - 1 > 0 for text in taken
    )
    return (None if swallows_rows else fields), len(taken)
