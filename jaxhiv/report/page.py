"""The HTML report: one file that needs no network, or a part of a notebook."""

import base64
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jinja2

from jaxhiv.report.inputs import input_sentences
from jaxhiv.report.layout import Reportable, TextTable, estimates_table, opening, text_table
from jaxhiv.report.wording import cell, printable, titled

if TYPE_CHECKING:
    from jaxhiv.report.plots import Picture

_MOST_ROWS = 400
_LONGEST_SETTING = 600


def page(result: Reportable, pictures: Mapping[str, "Picture"], files: Mapping[str, str]) -> str:
    """The whole report. `files` gives the name of each table's CSV file."""
    return _render("page.html", result, pictures, files)


def fragment(result: Reportable, pictures: Mapping[str, "Picture"]) -> str:
    """The report for a notebook, with the given charts and the featured tables."""
    return _render("body.html", result, pictures, dict.fromkeys(result.featured, ""))


def _render(
    template: str, result: Reportable, pictures: Mapping[str, "Picture"], files: Mapping[str, str]
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxhiv.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda image: base64.b64encode(image).decode()
    environment.filters["rows"] = lambda block: zip(
        *(column.cells for column in block), strict=True
    )

    def tables(names: Iterable[str]) -> list[tuple[TextTable, str]]:
        """Each table as text, with the name of its file."""
        titles = {name: result.featured.get(name, titled(name)) for name in names}
        return [
            (text_table(title, result.tables[name], _MOST_ROWS), files[name])
            for name, title in titles.items()
        ]

    return environment.get_template(template).render(
        result=result,
        findings=opening(result),
        estimates=estimates_table(result, _MOST_ROWS) if result.estimates else None,
        figures=[
            (chart, pictures[chart.name]) for chart in result.charts if chart.name in pictures
        ],
        featured=tables(result.featured),
        further=tables(name for name in files if name not in result.featured),
        inputs=input_sentences(result.inputs, _MOST_ROWS),
        settings=_settings_and_provenance(result),
    )


def _settings_and_provenance(result: Reportable) -> list[tuple[str, str]]:
    log_likelihood = result.log_likelihood
    facts = result.settings | {
        "log-likelihood": None if log_likelihood is None else round(float(log_likelihood), 3),
        "jaxhiv version": result.version,
        "device": result.device,
        "input hash": result.input_hash,
    }
    return list(_flattened(facts))


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A line for each setting that has a value. Deep tables are opened, under dotted names."""
    for name, value in settings.items():
        if isinstance(value, dict) and any(isinstance(entry, dict) for entry in value.values()):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None and (text := cell(value)):
            if len(text) > _LONGEST_SETTING:
                text = text[:_LONGEST_SETTING] + "... (in full in result.json)"
            yield f"{prefix}{name}", text
