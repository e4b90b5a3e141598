"""A back-calculation with idle periods added, so that series of a similar length share a program.

Periods before the first have nobody at risk and no count. The components that are added shape no
period, and leave the marginal likelihood and the degrees of freedom as they were.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxhiv.models.backcalc.course import Course
from jaxhiv.models.backcalc.curve import MOST_COMPONENTS
from jaxhiv.models.backcalc.model import BackCalculation, CaseSeries

_PERIODS_AT_ONCE = 8


def tabulated_on_host(model: BackCalculation, data: CaseSeries) -> BackCalculation:
    """`model.tabulated(data)`, cut from a longer course. Later periods cannot change it."""
    if model.treatment is not None:
        return model.tabulated(data)
    edges = np.asarray(data.edges)
    periods = len(data.person_years)
    added = -periods % _PERIODS_AT_ONCE
    later = edges[-1] + (edges[-1] - edges[-2]) * np.arange(1, added + 1)
    longer = model.tabulated(CaseSeries.of([*edges, *later], np.zeros(periods + len(later))))  # type: ignore[arg-type]
    course = jax.tree.map(
        lambda chances: np.asarray(chances)[:periods, :periods], longer.incubation
    )
    return dataclasses.replace(longer, incubation=course)


def padded(tabulated: BackCalculation, data: CaseSeries) -> tuple[BackCalculation, CaseSeries]:
    """The pair with `periods_before(data)` more periods at the start, and some at the end."""
    before = periods_before(data)
    after = _PERIODS_AT_ONCE - len(data.carried) % _PERIODS_AT_ONCE
    added_components = min(len(data.counts) + before, MOST_COMPONENTS) - len(tabulated.roughness)
    both_ends = (before, after)
    series: dict[str, Any] = {
        "counts": np.pad(data.counts, (before, 0), constant_values=np.nan),
        "completeness": np.pad(data.completeness, (before, 0)),
        "edges": np.pad(data.edges, both_ends, "edge"),
        "person_years": np.pad(data.person_years, both_ends),
        "carried": np.pad(data.carried, (0, after)),
        "planned": np.pad(data.planned, (0, after)),
    }
    course: list[Any] = [
        np.pad(chances, both_ends) for chances in vars(tabulated.course(data)).values()
    ]
    model: dict[str, Any] = {
        "incubation": Course(*course),
        "basis": np.pad(tabulated.basis, ((before, 0), (0, added_components))),
        "roughness": np.pad(tabulated.roughness, (0, added_components), constant_values=1),
        "prior_centre": np.pad(tabulated.prior_centre, (0, added_components)),
        "components": np.pad(tabulated.components, (0, added_components)),
    }
    return dataclasses.replace(tabulated, **model), CaseSeries(**series, lags=0)


def periods_before(data: CaseSeries) -> int:
    """How many periods `padded` puts before the first."""
    return -len(data.counts) % _PERIODS_AT_ONCE
