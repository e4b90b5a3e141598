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
    regular, headers = {}, {}
    for mark in SEPARATORS.values():
        rows = [row for line in lines if len(row := split_line(line, mark)) > 1]
        if rows:
            widths = Counter(map(len, rows))
            width = max(widths, key=lambda width: (widths[width], width))
            regular[mark] = widths[width]
            # Lines may leave out their last empty fields, but a sentence has any number of words.
            slack = 1 if mark == " " else len(max(rows, key=len))
            headers[mark] = max(
                len({stem(cell) for cell in row[:100]}.intersection(known))
                for row in rows
                if -slack <= len(row) - width <= (slack if mark != " " else 0)
            )
    if 2 * regular.get(" ", 0) <= len(lines):
        regular.pop(" ", None)
    marks = [mark for mark in regular if 2 * regular[mark] >= max(regular.values())]
    # A header of known names outweighs lines that notes or a second table make irregular.
    marks = [mark for mark in regular if mark in marks or headers[mark] > 1]
    if len(marks) > 1 and " " in marks and any(headers[mark] for mark in marks[:-1]):
        marks.remove(" ")
    return max(marks, key=headers.__getitem__, default=None)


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
    header = lines[numeric.index(True, 1) - 1]
    if len(split_line(header, ",")) > 1 or set(header) & set("\t;|"):
        return False
    below = numeric[numeric.index(True, 1) :]
    return 2 * sum(below) > len(below) or (stem(header) in known and 2 * sum(below) == len(below))
