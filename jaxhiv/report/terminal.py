"""The readable summary of a result."""

import itertools
import textwrap
from collections.abc import Callable, Iterator

from rich.cells import cell_len

from jaxhiv.report.inputs import input_sentences
from jaxhiv.report.layout import Column, Reportable, estimates_table, opening, text_table
from jaxhiv.report.wording import printable

_MOST_ROWS = 40


def summary(result: Reportable, width: int = 100, bold: Callable[[str], str] = str) -> str:
    """Title, findings, estimates and the tables that the analysis chose to feature."""
    lines = [bold(printable(result.title))]
    failure = [] if result.converged else [f"No trustworthy result. {result.reason}"]
    if sentences := [paragraph(text, width) for text in failure + opening(result)]:
        spaced = any("\n" in text for text in sentences)
        lines += ["", ("\n\n" if spaced else "\n").join(sentences)]
    tables = [(estimates_table(result, _MOST_ROWS), "--json")] if result.estimates else []
    tables += [
        (text_table(title, result.tables[name], _MOST_ROWS), "--out DIR")
        for name, title in result.featured.items()
    ]
    for table, option in tables:
        lines += ["", bold(printable(table.title))]
        lines.append(
            "\n\n".join("\n".join(_lines(block)) for block in table.blocks(width)) or "None."
        )
        if table.omitted:
            lines.append(f"... and {table.omitted:,} more rows; {option} gives them all.")
    for heading, paragraphs in result.sections.items():
        lines += ["", bold(printable(heading)), *(paragraph(text, width) for text in paragraphs)]
    for sentence in input_sentences(result.inputs):
        lines += ["", paragraph(sentence, width)]
    return "\n".join(lines)


def paragraph(text: str, width: int = 100) -> str:
    """Text wrapped at spaces only, so that paths and options can be copied whole."""
    return textwrap.fill(
        printable(text), min(width, 100), break_long_words=False, break_on_hyphens=False
    )


def _lines(columns: list[Column]) -> Iterator[str]:
    widths = [column.width for column in columns]

    def row(texts: list[str], from_below: bool = False) -> list[str]:
        order = -1 if from_below else 1
        stacks = [textwrap.wrap(t, w)[::order] or [""] for t, w in zip(texts, widths, strict=True)]
        return [
            "  ".join(map(_padded, parts, widths, columns)).rstrip()
            for parts in itertools.zip_longest(*stacks, fillvalue="")
        ][::order]

    yield from row([column.header for column in columns], from_below=True)
    yield "  ".join("-" * width for width in widths)
    for texts in zip(*(column.cells for column in columns), strict=True):
        yield from row(list(texts))


def _padded(text: str, width: int, column: Column) -> str:
    gap = " " * (width - cell_len(text))
    return gap + text if column.numeric else text + gap
