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
    names = Names.of(structure)
    group_of_row = np.array(series.group_names())
    groups = tuple(dict.fromkeys(group_of_row.tolist()))
    if len(groups) > MAX_GROUPS_IN_SERIES:
        series.reject(
            group_of_row == groups[MAX_GROUPS_IN_SERIES],
            f"the series has more than the limit of {MAX_GROUPS_IN_SERIES} groups. Merge some.",
        )
    suffix = "" if groups == ("all",) else f" in {', '.join(groups)}"
    measured = []
    for formula in filter(None, (series.output, series.of)):
        nodes = []
        for group in groups:
            try:
                chosen = names.labelled(_labels(group, structure))
                nodes.append(names.output(formula, View(chosen=chosen)))
            except InputError as error:
                series.reject(group_of_row == group, str(error))
        measured.append(Measured(formula + suffix, tuple(nodes)))
    layout = OutputLayout(
        shapes={output.name: (len(structure.years), len(groups)) for output in measured},
        years=structure.years,
        groups=groups,
        group_sets={},
        ratios={},
        stocks=tuple(output.name for output in measured if FLOWS not in output.nodes[0].uses),
        shares=tuple(output.name for output in measured if is_ratio(output.nodes[0])),
    )
    denominator = measured[1].name if series.of else None
    renamed = dataclasses.replace(series, output=measured[0].name, of=denominator)
    return attach(renamed, layout), measured


def is_ratio(node: Node) -> bool:
    """Whether the formula is no number of people: it is divided by people, or counts none."""
    if node.op == "/" and PEOPLE in node.args[1].uses:
        return True
    if PEOPLE not in node.uses:
        return True
    return any(is_ratio(arg) for arg in node.args if PEOPLE in arg.uses)


def _labels(group: str, structure: Structure) -> list[str]:
    """The labels in a group such as "men+50+": a label may itself end in a plus."""
    if any(group in stratification.labels for stratification in structure.strata):
        return [group]
    if group.strip().casefold() in _EVERYONE:
        return []
    labels: list[str] = []
    for term in map(str.strip, group.split("+")):
        if term or not labels:
            labels.append(term)
        else:
            labels[-1] += "+"
    return labels
