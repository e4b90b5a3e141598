"""A model's compartments and flows as tables, and the diagram that draws them."""

import pandas as pd

from jaxhiv.analyses.common import Presentation
from jaxhiv.io.compartments.file import CompartmentFile
from jaxhiv.io.compartments.schema import EVERYONE, Branch, FlowSection, listed
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import cell

# The words before a flow's formula or duration, by its form.
_HOW = {"rate": "", "number": "", "after": "after ", "reach": "to reach ", "coverage": "to cover "}


def flow_diagram(file: CompartmentFile) -> Presentation:
    """The tables `compartments` and `flows`, where an empty end is the world outside."""
    compartments = pd.DataFrame(
        [(name, ", ".join(strata)) for name, strata in file.compartments.items()],
        columns=["compartment", "strata"],
    )
    rows = [row for flow in file.settings.flows for row in _rows(flow, list(file.compartments))]
    chart = Chart(
        "flows",
        "Compartments and flows",
        "",
        "",
        (
            Layer("boxes", "compartments", "compartment", "strata"),
            Layer("arrows", "flows", "from", "to", by="label"),
        ),
        caption="An arrow has its flow's name, or else its rate. The table of flows has them all.",
    )
    flows = pd.DataFrame(rows, columns=["from", "to", "label", "how", "where"])
    return Presentation(tables={"compartments": compartments, "flows": flows}, charts=[chart])


def _rows(flow: FlowSection, compartments: list[str]) -> list[tuple[str, ...]]:
    """A row for each compartment that people leave, and each part of a split."""
    how = _HOW[flow.form] + cell(getattr(flow, flow.form))
    along = f", along {flow.along}" if flow.along else ""
    sources = compartments if flow.from_ == EVERYONE else listed(flow.from_)
    moves_within_source = bool(flow.along or flow.into)
    parts: list[Branch | FlowSection] = [*flow.split] or [flow]
    rows: list[tuple[str, ...]] = []
    for source in sources or [""]:
        for part in parts:
            destination = part.to or (source if moves_within_source else "")
            label = ", ".join(dict.fromkeys(listed(flow.name) + listed(part.name))) or how
            share = f", a share of {cell(part.share)}" if isinstance(part, Branch) else ""
            rows.append((source, destination, label, how + along + share, cell(flow.where)))
    return rows
