"""The tagged blocks of Spectrum's .DP and .PJN tables."""

import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError
from jaxhiv.io.files.reading import decode
from jaxhiv.limits import MAX_SPECTRUM_CELLS, MAX_SPECTRUM_ROWS, check_limit

REMEDY = "Open the projection in Spectrum and save it again."
_TAG = re.compile(r"<(.+?)(?: (MV\d*))?>")
_FIRST_VALUE = 3


@dataclasses.dataclass(frozen=True)
class Block:
    """The rows from a tag to the next. Row 0 holds the tag, on line `line` of the table."""

    source: str
    version: str
    line: int
    rows: list[list[str]]

    @property
    def where(self) -> str:
        return f"{self.source}, block {self.rows[0][0].strip()}"

    def text(self, row: int, column: int = 0) -> str:
        """One cell, counted from the first column of values. Empty beyond the block."""
        cells = self.rows[row] if row < len(self.rows) else []
        place = _FIRST_VALUE + column
        return cells[place].strip() if place < len(cells) else ""

    def numbers(
        self,
        rows: Iterable[int],
        width: int,
        *,
        skip: int = 0,
        least: float = 0.0,
        most: float = math.inf,
    ) -> Float[np.ndarray, "row column"]:
        """`width` values of each row, after the first `skip`, all from `least` to `most`."""
        columns = range(skip, skip + width)
        return np.array(
            [[self._number(row, column, least, most) for column in columns] for row in rows]
        )

    def scalar(self, most: float = math.inf) -> float:
        return self._number(2, 0, 0.0, most)

    def choice(self, allowed: range, row: int = 2) -> int:
        """A code that selects one of several options."""
        code = self._number(row, 0, -math.inf, math.inf)
        if code not in allowed:
            raise self._refusal(row, 0, f"a whole number from {allowed[0]} to {allowed[-1]}")
        return int(code)

    def require_rows(self, count: int) -> None:
        """Refuse a table of another height, whose rows would be taken for the wrong ages."""
        filled = sum(bool(self.text(row)) for row in range(3, len(self.rows)))
        if filled != count:
            raise InputError(f"{self.where} has {filled} rows of values, not {count}. {REMEDY}")

    def _number(self, row: int, column: int, least: float, most: float) -> float:
        try:
            value = float(self.text(row, column).replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self._refusal(row, column, "a number")
        if not least <= value <= most:
            limits = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
            raise self._refusal(row, column, f"a number {limits}")
        return value

    def _refusal(self, row: int, column: int, wanted: str) -> InputError:
        text = self.text(row, column)
        held = f"holds '{text[:40]}'" if text else "is empty"
        return InputError(
            f"{self.where}: row {self.line + row}, column {_FIRST_VALUE + column + 1} {held}, "
            f"but must be {wanted}. {REMEDY}"
        )


class Blocks:
    """A table's blocks, looked up by name and by the versions whose layout is known."""

    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
        self._by_name: dict[str, list[Block]] = {}
        text = decode(content, source)[0]
        line_count = text.count("\n") + text.count("\r") - text.count("\r\n")
        check_limit(source, line_count, "rows", MAX_SPECTRUM_ROWS, REMEDY)
        check_limit(source, line_count + text.count(","), "cells", MAX_SPECTRUM_CELLS, REMEDY)
        try:
            rows = list(csv.reader(io.StringIO(text, newline="")))
        except csv.Error as error:
            raise InputError(f"{source} is not a readable table ({error}). {REMEDY}") from None
        members: list[list[str]] = []
        for line, row in enumerate(rows, start=1):
            if row and (tag := _TAG.fullmatch(row[0].strip())):
                members = []
                name, version = tag.groups("")
                block = Block(source, version, line, members)
                self._by_name.setdefault(name, []).append(block)
            members.append(row)

    def versions(self, name: str) -> set[str]:
        return {block.version for block in self._by_name.get(name, [])}

    def optional(self, name: str, *versions: str) -> Block | None:
        """The block, or None if the table has no version of it at all."""
        blocks = self._by_name.get(name, [])
        for block in blocks:
            if block.version not in versions:
                raise InputError(
                    f"{block.where} is a version of that block whose layout is not known. Only "
                    f"{_tags(name, versions)} can be read. Save the projection with a version of "
                    "Spectrum from 5.56 to 6.44."
                )
        if any(block.rows != blocks[0].rows for block in blocks):
            raise InputError(f"{blocks[0].where} is given twice, with different values. {REMEDY}")
        return blocks[0] if blocks else None

    def required(self, name: str, *versions: str) -> Block:
        if block := self.optional(name, *versions):
            return block
        raise self.missing(name, *versions)

    def missing(self, name: str, *versions: str) -> InputError:
        return InputError(
            f"{self.source} has no block {_tags(name, versions)}, which the projection needs. "
            "Open it in Spectrum, with the AIM module on, and save it again."
        )


def _tags(name: str, versions: Iterable[str]) -> str:
    return " or ".join(f"<{name} {version}>" if version else f"<{name}>" for version in versions)
