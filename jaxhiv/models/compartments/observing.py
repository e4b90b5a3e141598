"""Attaching observed series to any formula in a model's compartments and flows, for any strata."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.models.compartments.formulas import FLOWS, PEOPLE, Node
from jaxhiv.models.compartments.names import Names, View
from jaxhiv.models.compartments.structure import Structure
from jaxhiv.models.observed import ObservedSeries
from jaxhiv.models.observed.attached import AttachedSeries, OutputLayout, attach

_EVERYONE = ("total", "all", "")
# Each group has a formula of its own to compile.
MAX_GROUPS_IN_SERIES = 500


class Measured(NamedTuple):
    """What a series measures: a formula, as it reads for each group that the rows name."""

    name: str
    nodes: tuple[Node, ...]


def attached(series: ObservedSeries, structure: Structure) -> tuple[AttachedSeries, list[Measured]]:
    """The series's design, and the one or two outputs that it needs."""
    names, written = Names.of(structure), np.array(series.group_names())
    groups = tuple(dict.fromkeys(written.tolist()))
    if len(groups) > MAX_GROUPS_IN_SERIES:
        series.reject(
            written == groups[MAX_GROUPS_IN_SERIES],
            f"the series has more than the limit of {MAX_GROUPS_IN_SERIES} groups. Merge some.",
        )
    measured = []
    for formula in filter(None, (series.output, series.of)):
        nodes = []
        for group in groups:
            try:
                chosen = names.labelled(_labels(group, structure))
                nodes.append(names.output(formula, View(chosen=chosen)))
            except InputError as error:
                series.reject(written == group, str(error))
        suffix = "" if groups == ("all",) else f" in {', '.join(groups)}"
        measured.append(Measured(formula + suffix, tuple(nodes)))
    layout = OutputLayout(
        shapes={one.name: (len(structure.years), len(groups)) for one in measured},
        years=structure.years,
        groups=groups,
        group_sets={},
        ratios={},
        stocks=tuple(one.name for one in measured if FLOWS not in one.nodes[0].uses),
        shares=tuple(one.name for one in measured if is_ratio(one.nodes[0])),
    )
    renamed = {"output": measured[0].name, "of": measured[1].name if series.of else None}
    return attach(dataclasses.replace(series, **renamed), layout), measured  # type: ignore[arg-type]


def is_ratio(node: Node) -> bool:
    """Whether the formula is divided by people, and so is no number of them."""
    if node.op == "/" and PEOPLE in node.args[1].uses:
        return True
    return PEOPLE not in node.uses or any(is_ratio(a) for a in node.args if PEOPLE in a.uses)


def _labels(group: str, structure: Structure) -> list[str]:
    """The labels in a group such as "men+50+": a label may itself end in a plus."""
    known, labels = {label for one in structure.strata for label in one.labels}, list[str]()
    if group in known or group.strip().casefold() in _EVERYONE:
        return [group] * (group in known)
    for term in map(str.strip, group.split("+")):
        if term or not labels:
            labels.append(term)
        else:
            labels[-1] += "+"
    return labels
