"""From reports by period and delay to the cases that each period will have in the end."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import Presentation, build_result, read_options
from jaxhiv.analyses.delays.limits import DelaySteps
from jaxhiv.analyses.delays.presentation import present
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.space import FreeSpace
from jaxhiv.io.delays import Triangle, read_delays
from jaxhiv.io.delays.triangle import estimable
from jaxhiv.io.tables import read_table
from jaxhiv.models.counts import CountData
from jaxhiv.models.delays import ReportingDelays, without_corrections
from jaxhiv.options.delays import DelaysOptions
from jaxhiv.result import Result

# Triangles are padded to multiples of these, so that similar ones share their compiled code.
_PERIODS_AT_ONCE = 32
_DELAYS_AT_ONCE = 16


@command(DelaysOptions)
def delays(args: DelaysOptions) -> Result:
    options = read_options(args)
    table = read_table(args.data)
    triangle = read_delays(
        table,
        period=args.period,
        as_of=args.as_of,
        max_steps=args.max_steps,
        cumulative=args.cumulative,
    )
    triangle = estimable(table, triangle)
    with progress.task("Fitting the delays"):
        padded = _fit_weights(triangle)
    fitted = _unpadded(padded, *triangle.counts.shape)
    cause = "Too few periods have reports at both short and long delays."
    return build_result(
        fitted,
        options,
        lambda estimation: present(estimation, triangle),
        model="delays",
        title=f"Reporting delays in {table.name}",
        inputs=[table],
        settings={"period": args.period, "as_of": args.as_of, "cumulative": args.cumulative},
        always=Presentation(reason=f"{cause} {fitted.reason}" if fitted.reason else None),
        steps=DelaySteps(fitted, padded, triangle),
    )


def _fit_weights(triangle: Triangle) -> Fit[ReportingDelays]:
    """The scale of the weights is arbitrary, so that of the commonest delay is held.

    The periods and delays that are added as padding have no complete cell, and change nothing.
    """
    counts = without_corrections(triangle.counts, triangle.complete)
    extra_periods = -len(counts) % _PERIODS_AT_ONCE
    extra_delays = -len(triangle.delays) % _DELAYS_AT_ONCE
    cells: Any = np.pad(
        np.where(triangle.complete, counts, np.nan),
        ((0, extra_periods), (0, extra_delays)),
        constant_values=np.nan,
    )
    commonest = counts.sum(axis=0).argmax()
    reference = np.full(cells.shape[1], np.nan)
    reference[commonest] = counts[triangle.complete[:, commonest], commonest].mean()
    labels = np.append(triangle.delays, triangle.delays[-1] + 1 + np.arange(extra_delays))
    model = ReportingDelays(np.ones(len(labels)), tuple(f"{delay:g}" for delay in labels))  # type: ignore[arg-type]
    return fit(model, CountData(cells), fixed={"weights": reference})


def _unpadded(padded: Fit[ReportingDelays], periods: int, delays: int) -> Fit[ReportingDelays]:
    def cut(array: Any) -> Any:
        """The real delays, along every axis."""
        return jax.device_put(np.asarray(array)[(slice(delays),) * array.ndim])

    model = ReportingDelays(cut(padded.model.weights), padded.model.delays[:delays])
    data = CountData(np.asarray(padded.data.counts)[:periods, :delays])  # type: ignore[arg-type]
    arrays = ("position", "information", "held", "on_bound", "heading")
    parts = {name: cut(getattr(padded, name)) for name in arrays}
    space = FreeSpace(model, ["weights"])
    return dataclasses.replace(padded, model=model, data=data, space=space, **parts)
