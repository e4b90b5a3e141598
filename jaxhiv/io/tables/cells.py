"""One column of cells, held in Arrow so that text is examined without a Python loop."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

Mask = Bool[np.ndarray, " row"]
Values = Float[np.ndarray, " row"]
Rows = Int[np.ndarray, " row"]

PADDING = " \t\r\n\x0b\x0c\x1a\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"

# What software writes for an absent value. "Unknown" and "None" are fair names for a group, so
# they mean absent only where a number or a date belongs.
BLANK = r"(?i)^(|na|n/a|#n/a|<na>|nan|nat|null|\\n|\.)$"
ABSENT = (
    r"(?i)^(none|unk|unknown|missing|\?+|[-"
    "\u2013\u2014"
    r"]+|\.{2,3}|…|:|n\.\s?[ad]\.?|nd|nr"
    r"|no data|(data )?(not available|unavailable)|not (applicable|reported|known|recorded))$"
)
SUPPRESSED = r"(?i)^(.*suppress.*|withheld|redacted|confidential|\*+|[x~^]|\[[a-z]\])$"


class CellError(Exception):
    """Cells that cannot be read. The table adds where they are."""

    def __init__(self, mask: Mask, problem: str, remedy: str) -> None:
        super().__init__(problem)
        self.mask, self.problem, self.remedy = mask, problem, remedy


class Cells:
    """A column. `stored` has what the source held as numbers, which no decimal mark can change."""

    def __init__(self, content: pa.Array, stored: Values | None = None) -> None:
        self.content = content
        self.is_numeric = pa.types.is_integer(content.type) or pa.types.is_floating(content.type)
        if not self.is_numeric:
            self.content = pc.utf8_trim(content.cast(pa.large_string()).fill_null(""), PADDING)
        elif stored is None:
            stored = to_numpy(content.cast(pa.float64(), safe=False))
        self.stored = stored

    def __len__(self) -> int:
        return len(self.content)

    @cached_property
    def text(self) -> pa.Array:
        """Each cell as the user sees it, trimmed; empty where there is nothing."""
        return self.content.cast(pa.large_string()).fill_null("")

    def __getitem__(self, row: int) -> str:
        return str(self.take(np.array([row])).text[0].as_py())

    def take(self, rows: Rows) -> "Cells":
        return Cells(self.content.take(rows), None if self.stored is None else self.stored[rows])

    def matches(self, pattern: str) -> Mask:
        return matches(self.text, pattern)

    def filled(self) -> Mask:
        if self.is_numeric and self.stored is not None:
            return ~np.isnan(self.stored)
        return to_numpy(pc.binary_length(self.text)) > 0

    def distinct(self) -> tuple[Rows, pa.Array]:
        """The distinct texts in order of appearance, and each row's place among them."""
        encoded = self.text.dictionary_encode()
        return to_numpy(encoded.indices).astype(np.int64), encoded.dictionary


def matches(text: pa.Array, pattern: str) -> Mask:
    return to_numpy(pc.match_substring_regex(text, pattern))


def to_numpy(array: pa.Array) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False, writable=True)


def text_cells(texts: list[str]) -> Cells:
    return Cells(pa.array(texts, pa.large_string()))
