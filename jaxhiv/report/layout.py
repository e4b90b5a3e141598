"""A result's tables as text cells, for the terminal and the HTML page alike."""

from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxhiv.report.wording import cell, printable

if TYPE_CHECKING:
    from jaxhiv.result import Result


class TextTable(NamedTuple):
    """Formatted cells, which columns hold numbers, and how many rows were left out."""

    title: str
    headers: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    omitted: int


def text_table(title: str, frame: pd.DataFrame, most_rows: int) -> TextTable:
    """The first rows of a table, without the columns that are empty throughout."""
    frame = frame.dropna(axis=1, how="all") if len(frame) else frame
    shown = frame.head(most_rows).to_dict("records")
    return TextTable(
        title,
        [printable(str(name)) for name in frame.columns],
        [[cell(value, str(name)) for name, value in row.items()] for row in shown],
        [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes],
        len(frame) - len(shown),
    )


def estimates_table(result: "Result", most_rows: int) -> TextTable:
    """The estimates with their standard errors and limits."""
    frame = pd.DataFrame(
        [(name, *estimate) for name, estimate in result.estimates.items()],
        columns=["quantity", "value", "se", "lower", "upper"],
    )
    title = "Estimates"
    if frame["lower"].notna().any() and "level" in result.settings:
        title += f", with {100 * result.settings['level']:g}% limits"
    return text_table(title, frame, most_rows)
