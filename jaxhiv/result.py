"""The result that every analysis returns, and the document that stores it."""

import dataclasses
import importlib.metadata
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.files.reading import read_bytes, result_file
from jaxhiv.io.output.documents import infinities, plain, restore_infinities, strict_json
from jaxhiv.io.output.folder import csv_bytes, file_names, write_folder
from jaxhiv.report.charts import Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxhiv.inference.bayes.posterior import Posterior
    from jaxhiv.report.plots import Picture

FORMAT = 1
_DOCUMENT = "result.json"
_NOTEBOOK_CHARTS = 3


class Estimate(NamedTuple):
    """A number with its standard error and limits: infinite if unbounded, NaN if undefined."""

    value: float
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan

    @classmethod
    def of(cls, interval: tuple[Any, ...], index: Any = ()) -> "Estimate":
        """One element of an interval of arrays."""
        return cls(*(float(part[index]) for part in interval))


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """What an analysis found.

    `findings` and `warnings` are sentences. `estimates` holds an `Estimate` by name, and `tables`
    a DataFrame by name. `featured` gives the titles of the tables that the summary shows.
    `details` are further top-level entries of the document, such as `deviance`. `files` are
    further text files to save, such as a calibrated model. `inputs` says, for each table, which
    columns were `read` as what and which were `unused`. `sections` are paragraphs by heading, such
    as methods, that follow the figures and tables. A finding that is also in one is shown there.

    Three parts are not stored: `fit`, the live fit; `posterior`, the draws of NUTS or SVI; and
    `draws`, the rows of a sweep that had no folder.
    """

    model: str
    title: str
    converged: bool = True
    reason: str | None = None
    log_likelihood: float | None = None
    findings: list[str] = dataclasses.field(default_factory=list)
    estimates: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    charts: list[Chart] = dataclasses.field(default_factory=list)
    featured: dict[str, str] = dataclasses.field(default_factory=dict)
    files: dict[str, str] = dataclasses.field(default_factory=dict)
    sections: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    inputs: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    input_hash: str | None = None
    device: str | None = None
    version: str = dataclasses.field(default_factory=lambda: importlib.metadata.version("jaxhiv"))
    fit: Any = None
    posterior: "Posterior | None" = None
    draws: pd.DataFrame | None = None

    def document(self) -> dict[str, Any]:
        """The result in JSON's own types, with None for numbers that are not finite."""
        stored = {name: getattr(self, name) for name in _stored_fields()}
        stored["estimates"] = {
            name: estimate._asdict() for name, estimate in self.estimates.items()
        }
        stored["tables"] = {name: frame.to_dict("records") for name, frame in self.tables.items()}
        stored["charts"] = [dataclasses.asdict(chart) for chart in self.charts]
        stored["columns"] = {name: list(map(str, frame)) for name, frame in self.tables.items()}
        stored = {"format": FORMAT, **stored, "seed": self.settings.get("seed")} | self.details
        return plain(stored) | {"infinite": infinities(stored)}

    def to_json(self) -> str:
        """The document as strict JSON."""
        return strict_json(self.document())

    def save(self, folder: str | Path) -> Path:
        """Write result.json, the tables, the figures and report.html; return their folder.

        A result that did not converge never replaces one that did: it goes to `folder`/failed.
        """
        from jaxhiv.io.output.workbook import workbook_bytes
        from jaxhiv.report.page import page

        folder = Path(folder).expanduser()
        if not self.converged and _holds_converged_result(folder):
            folder /= "failed"
        pictures = self._pictures(self.charts)
        csv_names = file_names(self.tables, ".csv")
        png_names = file_names(pictures, ".png")
        files = {csv_names[name]: csv_bytes(frame) for name, frame in self.tables.items()}
        files |= {png_names[name]: picture.png for name, picture in pictures.items()}
        if self.tables or self.estimates:
            files["result.xlsx"] = workbook_bytes(self._sheets())
        texts = self.files | {
            "report.html": page(self, pictures, csv_names),
            _DOCUMENT: self.to_json(),
        }
        files |= {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
        write_folder(folder, files)
        return folder

    @classmethod
    def load(cls, path: str | Path) -> "Result":
        """Open a saved result, from its folder or its result.json."""
        path = result_file(path)
        if not path.is_file():
            raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
        try:
            document = json.loads(read_bytes(path, math.inf))
            if document["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {document['format']}, and this jaxhiv reads up to "
                    f"{FORMAT}. Upgrade jaxhiv."
                )
            return cls._from_document(document)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{path} is not a jaxhiv result. Name a result.json that --out wrote."
            ) from error

    def plot(self, name: str | None = None, *, figure: "Figure | None" = None) -> "Figure":
        """A chart as a Matplotlib figure: the named one, or else the first.

        For a window, pass `figure=pyplot.figure()` and then call `pyplot.show()`.
        """
        from jaxhiv.report.plots import draw

        charts = {chart.name: chart for chart in self.charts}
        if not charts:
            raise InputError("This result has no charts.")
        if name is not None and name not in charts:
            raise InputError(f"This result has no chart '{name}'. {suggestion(name, charts)}")
        return draw(self.charts[0] if name is None else charts[name], self.tables, figure)

    def __repr__(self) -> str:
        from jaxhiv.report.terminal import paragraph, summary

        notes = [f"Warning: {warning}" for warning in self.warnings]
        names = {"Tables": list(self.tables), "Charts": [chart.name for chart in self.charts]}
        notes += [
            f"{kind}: {', '.join(available)}" for kind, available in names.items() if available
        ]
        return "\n".join([summary(self), "", *map(paragraph, notes)]).rstrip()

    def _repr_html_(self) -> str:
        from jaxhiv.report.page import fragment

        return fragment(self, self._pictures(self.charts[:_NOTEBOOK_CHARTS]))

    def _sheets(self) -> dict[str, pd.DataFrame]:
        """The tables, then the estimates, then the words that should travel with them."""
        estimates = [(name, *map(float, estimate)) for name, estimate in self.estimates.items()]
        notes = [("title", self.title)]
        if not self.converged:
            notes.append(("no trustworthy result", self.reason or ""))
        notes += [("finding", text) for text in self.findings]
        notes += [("warning", text) for text in self.warnings]
        further = {
            "estimates": pd.DataFrame(estimates, columns=["quantity", *Estimate._fields]),
            "notes": pd.DataFrame(notes, columns=["kind", "text"], dtype=object),
        }
        sheets = dict(self.tables)
        for name, rows in further.items():
            if len(rows):
                # A table of the same name keeps that name.
                sheets[f"{name}_" if name in self.tables else name] = rows
        return sheets

    def _pictures(self, charts: list[Chart]) -> dict[str, "Picture"]:
        if not charts:
            return {}
        from jaxhiv.report.plots import pictures

        return pictures(charts, self.tables)

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> "Result":
        restore_infinities(document, document.pop("infinite", []))
        columns = document.pop("columns", {})
        stored = {name: document[name] for name in _stored_fields() if name in document}
        details = {
            name: value
            for name, value in document.items()
            if name not in {*stored, "format", "seed"}
        }
        stored["estimates"] = {
            name: _stored_estimate(entry) for name, entry in document["estimates"].items()
        }
        stored["tables"] = {
            name: _frame(rows, columns.get(name)) for name, rows in document["tables"].items()
        }
        stored["charts"] = [Chart.from_document(entry) for entry in document.get("charts", [])]
        return cls(**stored, details=details)


def _stored_fields() -> list[str]:
    """The fields that have an entry of their own name in the document."""
    excluded = ("details", "fit", "posterior", "draws")
    return [field.name for field in dataclasses.fields(Result) if field.name not in excluded]


def _stored_estimate(entry: dict[str, Any]) -> Estimate:
    """JSON has no NaN, so the document holds None in its place."""
    parts = [entry.get(field) for field in Estimate._fields]
    return Estimate(*(math.nan if part is None else part for part in parts))


def _frame(rows: list[dict[str, Any]], columns: list[str] | None) -> pd.DataFrame:
    """A stored table. A column of nothing but None was one of NaN."""
    frame = pd.DataFrame(rows, columns=columns)
    return frame.astype({name: float for name in frame if frame[name].isna().all()})


def _holds_converged_result(folder: Path) -> bool:
    try:
        return Result.load(folder / _DOCUMENT).converged
    except InputError:
        return False
