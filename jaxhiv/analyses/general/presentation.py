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
    derived = [n for n in estimation.single_numbers() if n not in estimation.fit.space.names]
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
    x, *panels = list(table)[: list(table).index(quantities[0])]
    if len(panels) > 1 or table[x].nunique() < _FEWEST_IN_A_CURVE:
        return []
    rows = Against(name, x)
    draw = rows.line if pd.api.types.is_numeric_dtype(table[x]) else rows.points
    return [
        Chart(
            f"{y}_{name}", f"{titled(y)} by {spoken(x)}", titled(x), titled(y), [draw(y)], *panels
        )
        for y in quantities
    ]


def _value_warnings(estimation: Estimation) -> list[str]:
    """An unidentified value has an infinite standard error, and a warning of its own."""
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
