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
    evaluate = Evaluator(
        structure, arrays, counts, times=times, width=1 / steps, strengths=strengths, xp=np
    )
    initial = [(f"initial.{name}", node) for name, node in structure.initial]
    checked_before = {root for _, root in unchanged.flow_formulas()} if unchanged else set()
    checked = set[Node]()
    with np.errstate(all="ignore"):
        for key, root in [*initial, *structure.flow_formulas()]:
            if root in checked_before:
                continue
            with file.blaming(context + key):
                # A brief change can make a rate negative for part of a step only.
                pieces = None if people else piece_evaluator(root, evaluate)
                # From the leaves up, so that the first fault is the cause of any others.
                for node in formulas.from_leaves_up(root, set() if pieces else checked):
                    if people or PEOPLE not in node.uses:
                        _check(node, pieces or evaluate)


def _check(node: Node, evaluate: Evaluator) -> None:
    is_undefined = ~np.isfinite(evaluate(node))
    if not is_undefined.any():
        return
    index = tuple(np.argwhere(is_undefined)[0])
    where = _where(node, index, evaluate)
    if node.op == "whole":
        total = np.asarray(evaluate(node.args[0]))[index]
        raise InputError(
            f"the shares sum to {total:.7g}{where}. Make them sum to 1, within "
            f"{SHARES_TOLERANCE:g}."
        )
    if node.op == "valid":
        number = np.asarray(evaluate(node.args[0]))[index]
        raise InputError(
            f"the formula gives {number:.4g}{where}, and may not be negative. Correct its "
            "parameters, or write max(0, ...)."
        )
    raise InputError(
        f"the formula has no finite value{where}. Check its divisions, logs and powers."
    )


def _where(node: Node, index: tuple[int, ...], evaluate: Evaluator) -> str:
    """An index into the node's value in words, such as " for men, late in 2004"."""
    structure = evaluate.structure
    labels = [
        structure.strata[axis].labels[index[structure.place(axis)]] for axis in sorted(node.axes)
    ]
    words = f" for {', '.join(labels)}" if labels else ""
    has_time_axis = len(index) > len(structure.strata) + 1
    if has_time_axis:
        assert evaluate.times is not None
        words += f" in {int(evaluate.times[index[0]])}"
    return words
