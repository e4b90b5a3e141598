"""The character that separates the fields of a text file."""

import csv
import re
from collections import Counter
from collections.abc import Collection

from jaxhiv.io.tables.headers import stem

# In order of precedence: commas and spaces also occur inside numbers and labels.
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_ONE_NUMBER = re.compile(r'"?[+-]?[\d.,]+"?')


def find_separator(lines: list[str], known: Collection[str]) -> str | None:
    """The separator of these lines, or None if they are one column. `known` has header keys."""
    lines = [line[:200_000] for line in lines if line.strip(" \t,;|-=_+")]
    if _is_one_column(lines, known):
        return None
    # For each separator: the lines of the commonest width, and the most known headers in a line.
    regular_lines, known_headers = {}, {}
    for mark in SEPARATORS.values():
        rows = [row for line in lines if len(row := split_line(line, mark)) > 1]
        if not rows:
            continue
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (widths[width], width))
        regular_lines[mark] = widths[width]
        if mark == " ":
            # Lines may leave out their last empty fields, but a sentence has any number of words.
            rows = [row for row in rows if len(row) in (width - 1, width)]
        known_headers[mark] = max(
            len({stem(cell) for cell in row[:100]}.intersection(known)) for row in rows
        )
    if 2 * regular_lines.get(" ", 0) <= len(lines):
        regular_lines.pop(" ", None)
    most_regular = max(regular_lines.values(), default=0)
    # A header of known names outweighs lines that notes or a second table make irregular.
    marks = [
        mark
        for mark, count in regular_lines.items()
        if 2 * count >= most_regular or known_headers[mark] > 1
    ]
    if " " in marks and any(known_headers[mark] for mark in marks if mark != " "):
        marks.remove(" ")
    return max(marks, key=known_headers.__getitem__, default=None)


def split_line(line: str, separator: str) -> list[str]:
    """The fields of one line, however it is quoted."""
    line = line.strip() if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _is_one_column(lines: list[str], known: Collection[str]) -> bool:
    """Whether lone numbers, perhaps with commas in them, stand under a lone header."""
    numeric = [bool(_ONE_NUMBER.fullmatch(line.strip())) for line in lines]
    if not any(numeric[1:]):
        return False
    first_number = numeric.index(True, 1)
    header = lines[first_number - 1]
    if len(split_line(header, ",")) > 1 or set(header) & set("\t;|"):
        return False
    below = numeric[first_number:]
    return 2 * sum(below) > len(below) or (stem(header) in known and 2 * sum(below) == len(below))
