"""From any model and its data to a result."""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxhiv import progress
from jaxhiv.analyses.common import (
    InputSummary,
    IntervalSteps,
    Presentation,
    build_result,
    read_options,
)
from jaxhiv.analyses.general.presentation import present
from jaxhiv.inference.fitting import Fit, fit, model_and_data
from jaxhiv.inference.monte_carlo import monte_carlo_intervals
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.quantities import constraints
from jaxhiv.inference.uncertainty import identified_intervals
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.models.base import Model
from jaxhiv.models.counts import CountModel, overrides
from jaxhiv.options.common import IntervalOptions
from jaxhiv.result import Result


@records_inputs
def analyse(
    model: Model,
    data: Any,
    *,
    free: Iterable[str] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    start_from_data: bool = True,
    max_steps: int | None = None,
    optimiser: Any = "newton",
    title: str | None = None,
    uncertainty: str = "wald",
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Fit any model, and report its parameters and derived quantities with intervals.

    Single numbers and small parameters are in `estimates`. Arrays are in tables named by their
    axes, such as `by_year`. The table `fitted` sets the data against the model.

    Args:
        model: Any `Model`.
        data: What the model's likelihood takes. A `CountModel` also takes plain counts, and
            `Dynamics` takes observed series, in a list or by name.
        free, fixed, start_from_data, max_steps, optimiser: As in `fit`.
        title: The heading of the report.
        uncertainty: "none", "wald", "profile", "bootstrap", "nuts", "svi" or "importance".
        level, draws, seed: The level of intervals, the number of draws and their seed.
        priors: For a posterior: a TOML file or a mapping, as in docs/bayesian.md.
    """
    options = read_options(
        IntervalOptions(uncertainty=uncertainty, level=level, draws=draws, seed=seed, priors=priors)
    )
    if isinstance(data, list) and all(isinstance(item, int | float) for item in data):
        data = np.array(data, float)
    model, data = model_and_data(model, data)
    with progress.task("Fitting"):
        fitted = fit(
            model,
            data,
            free=free,
            fixed=fixed,
            start_from_data=start_from_data,
            max_steps=max_steps,
            optimiser=optimiser,
        )
    warnings = _bootstrap_warnings(model) if uncertainty == "bootstrap" else []
    if not fitted.has_curvature and uncertainty != "none":
        options = Uncertainty("none", level, draws, seed)
        warnings = [
            f"There are no intervals, since a fit of {fitted.space.size:,} parameters by gradients "
            'alone has no curvature. Use optimiser="newton" for them.'
        ]
    settings: dict[str, Any] = {"free": list(fitted.space.names)}
    if fixed:
        settings["fixed"] = {
            name: np.asarray(value, float).tolist() for name, value in fixed.items()
        }
    return build_result(
        fitted,
        options,
        present,
        model=type(model).__name__,
        title=title or type(model).__name__,
        inputs=[InputSummary(_digest(data))],
        settings=settings,
        always=Presentation(warnings=warnings),
        steps=IntervalSteps(estimators=dict.fromkeys(("wald", "profile"), _in_undeclared_ranges)),
    )


def _in_undeclared_ranges(fitted: Fit, options: Uncertainty) -> Intervals:
    """The intervals, from normal draws where a limit passes 0 or 1 although no draw does.

    Such a quantity is a count or a share whose range the model has not declared.
    """
    general = identified_intervals(fitted, options)
    declared = constraints(fitted)
    suspects = [
        name
        for name, interval in general.by_name.items()
        if name not in declared and (_straddles(interval, 0) or _straddles(interval, 1))
    ]
    if not suspects:
        return general
    drawn = monte_carlo_intervals(fitted, options)
    by_name = dict(general.by_name)
    for name in suspects:
        if name not in drawn.draws:
            continue
        interval, draws = general[name], drawn.draws[name]
        wrongly_negative = (interval.lower < 0).any() and draws.min() >= 0
        wrongly_above_one = (interval.upper > 1).any() and draws.max() <= 1
        if wrongly_negative or wrongly_above_one:
            by_name[name] = interval.with_limits(drawn[name].limits)
    return dataclasses.replace(general, by_name=by_name)


def _straddles(interval: Interval, value: float) -> bool:
    return bool(((interval.lower < value) & (value < interval.upper)).any())


def _digest(data: Any) -> str:
    arrays = (np.asarray(leaf) for leaf in jax.tree.leaves(data))
    content = b"".join(array.tobytes() for array in arrays if array.dtype != object)
    return hashlib.sha256(content).hexdigest()


def _bootstrap_warnings(model: Model) -> list[str]:
    if not isinstance(model, CountModel) or overrides(model, "simulate_data"):
        return []
    if not (overrides(model, "log_likelihood") or overrides(model, "side_log_likelihood")):
        return []
    return [
        "The likelihood has terms besides the counts, but the bootstrap redraws only the counts, "
        "so its intervals are too narrow. Override simulate_data too, or use profile intervals."
    ]
