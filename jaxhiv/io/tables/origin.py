"""How a table was asked for, and what was found on the way to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxhiv.io.tables.cells import Rows
from jaxhiv.io.tables.dates import DateOrder
from jaxhiv.io.tables.headers import KNOWN, stem
from jaxhiv.limits import MAX_FILE_MB, MAX_ROWS, MAX_UNPACKED_MB


@dataclass(frozen=True)
class Options:
    """The options of `read_table`, checked and in one spelling."""

    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    header_row: int | None = None
    decimal: str | None = None
    date_order: DateOrder | None = None
    max_file_mb: float = MAX_FILE_MB
    max_unpacked_mb: float = MAX_UNPACKED_MB
    max_rows: int = MAX_ROWS
    ignore: tuple[str, ...] = ()
    drop_incomplete: bool = False
    event_value: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    exclusive_ends: bool = False

    @property
    def known_headers(self) -> frozenset[str]:
        """The keys of the words that mark a row as the header."""
        return KNOWN.union(map(stem, [*self.columns.values(), *self.where]))

    def selection(self) -> str:
        """The options that can change what is read; empty if none is given."""
        chosen = {
            name: sorted(value.items()) if isinstance(value, Mapping) else value
            for name, value in vars(self).items()
            if value is not False and value not in (None, {}, ()) and not name.startswith("max_")
        }
        return repr(chosen) if chosen else ""


@dataclass
class Origin:
    """How the source was understood. `skipped` gives the numbers of unused rows, by reason."""

    format: str
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    title: str = ""
    has_row_numbers: bool = False
    skipped: dict[str, Rows] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
