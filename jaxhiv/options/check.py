"""The options of `check`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, ReadingOptions
from jaxhiv.options.declaring import argument

if TYPE_CHECKING:
    from jaxhiv.io.tables import TableSource


@dataclass(frozen=True, eq=False)
class CheckOptions(Command, ReadingOptions):
    """Show how a file is understood, without fitting anything.

    For a table: its encoding, header and columns, and every skipped row. What would stop a command
    that needs a certain column is a warning here, since no command needs every column. Any other
    file is read as its own command would read it.
    """

    name: ClassVar[str] = "check"
    heading: ClassVar[str] = common.GETTING_STARTED

    source: TableSource = argument(
        forms.FILE, "A table (- for standard input), a TOML file, ECDC files or a Spectrum file."
    )
