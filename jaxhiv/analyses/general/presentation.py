"""What can be said of any fit, from the names and axes that its model declares."""

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.common.observed import observed_against_fitted
from jaxhiv.analyses.common.tables import array_tables, element_estimates, small_parameters
from jaxhiv.errors import shortlist
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import spoken, titled

_MOST_FINDINGS = 4
_MOST_CHARTS = 12
_FEWEST_IN_A_CURVE = 3


def present(estimation: Estimation) -> Presentation:
    """Estimates of single numbers, tables and charts of arrays, and the data against the fit."""
    derived = [
        name for name in estimation.single_numbers() if name not in estimation.fit.space.names
    ]
    # The parameters of the count errors come last.
    listed = sorted(small_parameters(estimation.fit), key=lambda name: "errors." in name)
    estimates = element_estimates(estimation, [*listed, *derived])
    tables = array_tables(estimation)
    charts = [chart for name, table in tables.items() for chart in _charts(name, table)]
    summary = Presentation(
        findings=[
            f"The estimate of {spoken(name)} is {estimation.in_words(estimates[name])}."
            for name in (derived or list(estimates))[:_MOST_FINDINGS]
        ],
        estimates=estimates,
        tables=tables,
        charts=charts[:_MOST_CHARTS],
        warnings=_value_warnings(estimation),
        details={} if estimation.fit.reason else {"aic": estimation.aic},
    )
    return observed_against_fitted(estimation) + summary


def _charts(name: str, table: pd.DataFrame) -> list[Chart]:
    """A chart of each quantity against the table's first axis, with panels for any second."""
    columns = list(table)
    quantities = [column for column in columns if f"{column}_lower" in table]
    x, *other_axes = columns[: columns.index(quantities[0])]
    if len(other_axes) > 1 or table[x].nunique() < _FEWEST_IN_A_CURVE:
        return []
    panels = other_axes[0] if other_axes else None
    rows = Against(name, x)
    draw = rows.line if pd.api.types.is_numeric_dtype(table[x]) else rows.points
    return [
        Chart(f"{y}_{name}", f"{titled(y)} by {spoken(x)}", titled(x), titled(y), [draw(y)], panels)
        for y in quantities
    ]


def _value_warnings(estimation: Estimation) -> list[str]:
    """Warnings of estimates that are not finite, or lie outside their own limits.

    An unidentified value, whose standard error is infinite, gets its warning elsewhere.
    """
    undefined, outside = [], []
    for name, (value, se, lower, upper) in estimation.intervals.by_name.items():
        if (~np.isfinite(value) & ~np.isinf(se)).any():
            undefined.append(name)
        with np.errstate(invalid="ignore"):
            if (np.maximum(lower - value, value - upper) > 1e-9 * abs(value)).any():
                outside.append(name)
    problems = {
        "the model gives no finite value at the estimates.": undefined,
        "an estimate lies outside its own interval, so neither is reliable.": outside,
    }
    return [f"{shortlist(names)}: {problem}" for problem, names in problems.items() if names]
