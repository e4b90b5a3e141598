"""What can be said of any fit, from the names and axes that its model declares."""

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.common.observed import observed_against_fitted
from jaxhiv.analyses.common.tables import array_tables, element_estimates, small_parameters
from jaxhiv.errors import shortlist
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import spoken

_MOST_FINDINGS = 4
_MOST_CHARTS = 12
_FEWEST_IN_A_CURVE = 3


def present(estimation: Estimation) -> Presentation:
    """Estimates of single numbers, tables and charts of arrays, and the data against the fit."""
    parameters = estimation.fit.space.names
    single = [name for name, own in estimation.intervals.by_name.items() if not own.value.shape]
    derived = [name for name in single if name not in parameters]
    listed = sorted(small_parameters(estimation.fit), key=lambda name: "errors." in name)
    estimates = element_estimates(estimation, [*listed, *derived])
    tables = array_tables(estimation)
    own = Presentation(
        findings=[
            f"The estimate of {spoken(name)} is {estimation.in_words(estimates[name])}."
            for name in (derived or list(estimates))[:_MOST_FINDINGS]
        ],
        estimates=estimates,
        tables=tables,
        charts=[c for name in tables for c in _charts(name, tables[name])][:_MOST_CHARTS],
        warnings=_value_warnings(estimation),
        details={} if estimation.fit.reason else {"aic": estimation.aic},
    )
    return observed_against_fitted(estimation) + own


def _charts(name: str, table: pd.DataFrame) -> list[Chart]:
    quantities = [column for column in table if f"{column}_lower" in table]
    axes = list(table)[: list(table).index(quantities[0])]
    is_curve = pd.api.types.is_numeric_dtype(table[axes[0]])
    if len(axes) > 2 or table[axes[0]].nunique() < _FEWEST_IN_A_CURVE:
        return []
    return [
        Chart(
            f"{column}_{name}",
            f"{spoken(column).capitalize()} by {spoken(axes[0])}",
            spoken(axes[0]).capitalize(),
            spoken(column).capitalize(),
            (
                Layer(
                    "line" if is_curve else "points",
                    name,
                    axes[0],
                    column,
                    lower=f"{column}_lower",
                    upper=f"{column}_upper",
                ),
            ),
            panels=axes[1] if axes[1:] else None,
        )
        for column in quantities
    ]


def _value_warnings(estimation: Estimation) -> list[str]:
    """An unidentified value has an infinite standard error, and a warning of its own."""
    undefined = [
        name
        for name, own in estimation.intervals.by_name.items()
        if (~np.isfinite(own.value) & ~np.isinf(own.se)).any()
    ]
    with np.errstate(invalid="ignore"):
        outside = [
            name
            for name, own in estimation.intervals.by_name.items()
            if (
                np.maximum(own.lower - own.value, own.value - own.upper) > 1e-9 * abs(own.value)
            ).any()
        ]
    problems = {
        "the model gives no finite value at the estimates.": undefined,
        "an estimate lies outside its own interval, so neither is reliable.": outside,
    }
    return [f"{shortlist(names)}: {problem}" for problem, names in problems.items() if names]
