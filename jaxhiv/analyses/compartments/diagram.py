"""A model's compartments and flows as tables, and the diagram that draws them."""

import pandas as pd

from jaxhiv.analyses.common import Presentation
from jaxhiv.io.compartments.file import CompartmentFile
from jaxhiv.io.compartments.schema import EVERYONE, FlowSection, listed
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import cell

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
    how = _HOW[flow.form] + cell(getattr(flow, flow.form))
    stays = bool(flow.along or flow.into)
    return [
        (
            source,
            part.to or (source if stays else ""),
            ", ".join(dict.fromkeys(listed(flow.name) + listed(part.name))) or how,
            how
            + f", along {flow.along}" * bool(flow.along)
            + (f", a share of {cell(part.share)}" if hasattr(part, "share") else ""),
            cell(flow.where),
        )
        for source in (compartments if flow.from_ == EVERYONE else listed(flow.from_) or [""])
        for part in flow.split or (flow,)
    ]
