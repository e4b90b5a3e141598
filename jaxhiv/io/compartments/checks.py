"""Finding the key of a model file whose numbers are impossible."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.io.compartments.file import CompartmentFile
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.evaluation import SHARES_TOLERANCE, Evaluator
from jaxhiv.models.compartments.formulas import PEOPLE, Node
from jaxhiv.models.compartments.pieces import piece_evaluator
from jaxhiv.models.compartments.structure import Structure


def check_numbers(
    file: CompartmentFile,
    structure: Structure,
    values: Mapping[str, Any],
    *,
    strengths: np.ndarray | None = None,
    people: Mapping[str, np.ndarray] | None = None,
    unchanged: Structure | None = None,
    context: str = "",
) -> None:
    """Refuse a negative rate or number, shares that miss 1, and a formula without a value.

    Formulas that depend on compartments are checked only if `people` gives them for each year.
    Those that are also in the structure `unchanged` were checked before.
    """
    steps = 1 if people else structure.steps_per_year
    times = structure.first_year + (np.arange(len(structure.years) * steps) + 0.5) / steps
    arrays = {name: np.asarray(value) for name, value in values.items()}
    counts = {name: cells[..., None] for name, cells in (people or {}).items()}
    value = Evaluator(structure, arrays, counts, {}, times, 1 / steps, strengths, np)
    initial = [(f"initial.{name}", node) for name, node in structure.initial]
    sound = {root for _, root in unchanged.flow_formulas()} if unchanged else set()
    checked = set[Node]()
    with np.errstate(all="ignore"):
        for key, root in [*initial, *structure.flow_formulas()]:
            if root in sound:
                continue
            with file.blaming(context + key):
                # A brief change can make a rate negative for part of a step only.
                pieces = None if people else piece_evaluator(root, value)
                # From the leaves up, so that the first fault is the cause of any others.
                for node in formulas.from_leaves_up(root, set() if pieces else checked):
                    if people or PEOPLE not in node.uses:
                        _check(node, pieces or value)


def _check(node: Node, value: Evaluator) -> None:
    wrong = ~np.isfinite(value(node))
    if not wrong.any():
        return
    place = tuple(np.argwhere(wrong)[0])
    strata = value.structure.strata
    where = [strata[axis].labels[place[value.structure.place(axis)]] for axis in sorted(node.axes)]
    at = f" for {', '.join(where)}" * bool(where)
    if wrong.ndim > len(strata) + 1:
        assert value.times is not None
        at += f" in {int(value.times[place[0]])}"
    if node.op == "whole":
        total = np.asarray(value(node.args[0]))[place]
        raise InputError(
            f"the shares sum to {total:.7g}{at}. Make them sum to 1, within {SHARES_TOLERANCE:g}."
        )
    if node.op == "valid":
        number = np.asarray(value(node.args[0]))[place]
        raise InputError(
            f"the formula gives {number:.4g}{at}, and may not be negative. Correct its "
            "parameters, or write max(0, ...)."
        )
    raise InputError(f"the formula has no finite value{at}. Check its divisions, logs and powers.")
