"""The rows that `--where` selects."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.tables.cells import Mask
from jaxhiv.io.tables.dates import without_note
from jaxhiv.io.tables.grid import Grid
from jaxhiv.io.tables.lookup import Lookup
from jaxhiv.io.tables.origin import Options


def selected(headers: Sequence[str], grid: Grid, name: str, options: Options) -> Mask:
    """Rows that have, in every column named, one of the values given for it."""
    lookup = Lookup(name, headers, options.columns)
    keep = np.ones(len(grid), bool)
    for column, values in options.where.items():
        places = lookup.selecting(column)
        if len(places) != 1:
            raise InputError(
                f"{name} has {'several columns' if places else 'no column'} '{column}' for "
                f"--where. Its headers are: {shortlist(headers, 30)}."
            )
        codes, distinct = grid.columns[places[0]].distinct()
        texts = distinct.to_pylist()
        forms = [comparable(text) for text in texts]
        wanted = {comparable(value): value for value in values}
        present = set(forms)
        if absent := [value for form, value in wanted.items() if form not in present]:
            raise InputError(
                f"{name}: no row has {headers[places[0]]} = '{absent[0]}' (from --where). "
                + suggestion(absent[0], texts[:1000])
            )
        keep &= np.array([form in wanted for form in forms])[codes]
    if not keep.any():
        raise InputError(f"{name}: no row meets all the --where conditions together. Drop one.")
    grid.skip(~keep, "not selected by --where")
    return keep


def comparable(text: str) -> str:
    """What is compared: 1985 equals "1985.0" and "1985 (provisional)", and MSM equals "msm"."""
    text = " ".join(unicodedata.normalize("NFC", text).casefold().split())
    if text[:1].isdigit() and (bare := without_note(text).removesuffix(".0")).isdigit():
        return bare
    return text
