"""Observed against fitted for any model: a table, its charts, and a warning of misfit."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import chdtrc

from jaxhiv.analyses.common.estimation import Estimation, Presentation, limit_columns
from jaxhiv.analyses.common.tables import as_numbers, grid
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import value_and_jacobian
from jaxhiv.inference.options import Interval
from jaxhiv.inference.uncertainty import function_interval
from jaxhiv.models.counts import CountModel
from jaxhiv.models.labels import axis_ticks
from jaxhiv.models.observed import Dynamics
from jaxhiv.parameters import PROBABILITY, RATE, REAL
from jaxhiv.programs import jit
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import titled

# The p-value of Pearson's chi-square below which there is a warning of misfit.
_SIGNIFICANCE = 0.01
# Cells that expect fewer say nothing reliable to a chi-square test.
_FEWEST_EXPECTED = 0.5


def observed_against_fitted(estimation: Estimation, name: str = "fitted") -> Presentation:
    """The table `name`, with `observed`, `expected`, its limits and Pearson's `residual`.

    Attached observations have the columns `series`, `year` and `group`. Other data have the axes
    that `derived_axes("expected")` names. There is nothing if the model has no `observed`.
    """
    model, data = estimation.model, estimation.fit.data
    if (observed := model.observed(data)) is None:
        return Presentation()
    expected = _expected(estimation)
    if np.shape(observed) != expected.value.shape:
        return Presentation()
    table = _rows(model, data, expected.value.shape)
    axes = list(table)
    table = table.assign(observed=np.ravel(observed), **limit_columns("expected", expected))
    warnings = []
    if isinstance(model, CountModel) and estimation.fit.has_curvature:
        moments = (expected.value, expected.se) if estimation.intervals.posterior else None
        residuals, leverages = jax.device_get(_residuals_and_leverages(estimation.fit, moments))
        table["residual"] = residuals
        warnings = _misfit_warnings(table, leverages, model)
    x_axis, *other_axes = ["year", "series", "group"] if _series(model) else axes
    chart = _chart(table, Against(name, x_axis), other_axes)
    return Presentation(tables={name: table}, charts=[chart], warnings=warnings)


def _predict(model: Any, data: Any) -> Array:
    return model.predict(data)


def _series(model: Any) -> dict[str, slice]:
    """The rows of each attached series of observations; none for other models."""
    return model.rows() if isinstance(model, Dynamics) else {}


def _expected(estimation: Estimation) -> Interval:
    """Each row's limits are on the scale that suits its kind of observation."""
    fitted, model = estimation.fit, estimation.model

    def on_scale(rule: Any) -> Interval:
        return function_interval(_predict, fitted, estimation.intervals, estimation.options, rule)

    posterior = estimation.intervals.posterior
    if posterior is not None and posterior.predictions is not None:
        return Interval.of_posterior(np.concatenate(posterior.predictions), estimation.options)
    # Percentiles of draws are the same on any scale.
    if not _series(model) or posterior is not None:
        return on_scale(RATE if isinstance(model, CountModel) else REAL)
    rules = []
    for series in (model.observations[name] for name in _series(model)):
        output_rule = model.derived_constraints().get(series.numerator.output, REAL)
        rules.append({"counts": RATE, "proportions": PROBABILITY}.get(series.kind, output_rule))
    by_rule = {rule: np.array(on_scale(rule)) for rule in set(rules)}
    pairs = zip(rules, _series(model).values(), strict=True)
    return Interval(*np.hstack([by_rule[rule][:, rows] for rule, rows in pairs]))


def _rows(model: Any, data: Any, shape: tuple[int, ...]) -> pd.DataFrame:
    if _series(model):
        frames = [
            pd.DataFrame({"series": name, "year": series.years, "group": series.groups})
            for name, series in sorted(model.observations.items())
        ]
        return pd.concat(frames, ignore_index=True)
    axes = model.derived_axes("expected") or ("row", "column")[: len(shape)]
    ticks = axis_ticks(model, axes or ("row",), shape or (1,), data)
    return grid({axis: as_numbers(axis, labels) for axis, labels in ticks.items()})


@jit
def _residuals_and_leverages(fitted: Fit[CountModel], moments: Any) -> tuple[Array, Array]:
    """A cell's leverage is the degree of freedom that fitting takes from it.

    It is the variance of the cell's fitted value times its Fisher weight. A posterior's medians and
    standard deviations, if given as `moments`, spare the model's derivatives.
    """
    model, data = fitted.model, fitted.data
    if moments is None:
        expected, slopes = value_and_jacobian(
            lambda at: fitted.space.place(model, at).predict(data), fitted.position
        )
        variances = ((fitted.spread().root.T @ slopes.reshape(len(slopes), -1)) ** 2).sum(axis=0)
    else:
        expected, deviations = moments
        variances = deviations.ravel() ** 2
    leverages = variances * model.fisher_weights(expected, data).ravel()
    return model.pearson_residuals(expected, data).ravel(), leverages


def _misfit_warnings(table: pd.DataFrame, leverages: np.ndarray, model: Any) -> list[str]:
    """Pearson's test of each series, on sum(1 - leverage) degrees of freedom."""
    remedies = {"counts": "negative binomial errors", "proportions": "beta-binomial errors"}
    warnings = []
    for name, rows in (_series(model) or {"": slice(None)}).items():
        kind = model.observations[name].kind if name else "counts"
        cells = table.iloc[rows]
        used = cells["residual"].notna().to_numpy()
        if kind == "counts":
            larger = cells[["observed", "expected"]].max(axis=1).to_numpy()
            used = used & (larger > _FEWEST_EXPECTED)
        chi_square = (cells["residual"][used] ** 2).sum()
        freedom = (1 - leverages[rows][used]).sum()
        if freedom > 0.5 and chdtrc(freedom, chi_square) < _SIGNIFICANCE:
            subject = f"{kind} of {name}" if name else kind
            warnings.append(
                f"The {subject} scatter about the fit with "
                f"{chi_square / freedom:,.1f} times the variance that the model allows, so the "
                "intervals are too narrow. Try a more flexible model, or "
                f"{remedies.get(kind, 'larger standard errors')}."
            )
    return warnings


def _chart(table: pd.DataFrame, rows: Against, others: list[str]) -> Chart:
    """Where several of the `others` axes vary, the table gains a column that names the panels."""
    varied = [axis for axis in others if table[axis].nunique() > 1 or axis == "series"]
    if len(varied) > 1:
        table["panel"] = table[varied].astype(str).agg(", ".join, axis=1)
    return Chart(
        rows.table,
        "Observed against fitted",
        titled(rows.x),
        "Value",
        [rows.line("expected", "Fitted"), rows.points("observed", "Observed")],
        panels=varied[0] if len(varied) == 1 else "panel",
        caption="Any band is the {level} interval of the expectation, not of an observation.",
    )
