"""The HTML report: one file that needs no network."""

import base64
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jinja2

from jaxhiv.report.layout import estimates_table, text_table
from jaxhiv.report.wording import cell, printable

if TYPE_CHECKING:
    from jaxhiv.result import Result

_MOST_ROWS = 400


def page(result: "Result", images: Mapping[str, bytes]) -> str:
    """The report, given each chart's PNG by the chart's name."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxhiv.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    facts = result.settings | {
        "jaxhiv version": result.version,
        "device": result.device,
        "input hash": result.input_hash,
    }
    return environment.get_template("page.html").render(
        result=result,
        estimates=estimates_table(result, _MOST_ROWS) if result.estimates else None,
        figures=[(chart, base64.b64encode(images[chart.name]).decode()) for chart in result.charts],
        tables={
            name: text_table(result.featured.get(name, name), frame, _MOST_ROWS)
            for name, frame in result.tables.items()
        },
        settings={name: cell(value, name) for name, value in facts.items() if value is not None},
    )
