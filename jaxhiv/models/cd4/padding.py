"""A CD4 model with idle years added, so that a command reuses its programs on other years.

The added years come last, have no counts and no infections, and so change nothing before them.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxhiv.models.cd4.model import CD4Data, CD4Model
from jaxhiv.programs import is_keeping

_YEARS_AT_ONCE = 16


def padded(model: CD4Model, data: CD4Data) -> tuple[CD4Model, CD4Data]:
    """The longer pair, without the labels that name years. A script keeps no programs to reuse."""
    if not is_keeping():
        return model, data
    added_years = -len(data.counts) % _YEARS_AT_ONCE

    def longer(array: Any, axis: int = 0, fill: float | None = None) -> Any:
        """The array with `fill` in the added years, or else its last year repeated."""
        widths = np.zeros((array.ndim, 2), int)
        widths[axis, 1] = added_years
        if fill is None:
            return jax.device_put(np.pad(array, widths, mode="edge"))
        return jax.device_put(np.pad(array, widths, constant_values=fill))

    schedule = dataclasses.replace(
        model.schedule,
        blend=longer(model.schedule.blend, -1),
        after_first=longer(model.schedule.after_first),
        labels=(),
    )
    model = dataclasses.replace(
        model,
        basis=longer(model.basis, -1, fill=0),
        schedule=schedule,
        first_year=0,
        years_to_register=jax.tree.map(longer, model.years_to_register),
    )
    counts = longer(data.counts, fill=np.nan)
    return model, dataclasses.replace(jax.tree.map(longer, data), counts=counts)
