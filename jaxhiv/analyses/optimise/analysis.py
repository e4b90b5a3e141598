"""The `optimise` analysis."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxhiv import progress, runtime
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import Estimation, Presentation, build_result, read_options
from jaxhiv.analyses.compartments.analysis import digest_of, fit_series, summary
from jaxhiv.analyses.compartments.step_length import step_warnings
from jaxhiv.analyses.optimise.presentation import Outcome, present
from jaxhiv.analyses.optimise.search import Limits, Spending, search
from jaxhiv.errors import InputError
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.compartments.budget import read_programmes
from jaxhiv.io.compartments.loading import load
from jaxhiv.io.observations import read_observations
from jaxhiv.models.compartments import Compartments
from jaxhiv.models.compartments.programmes import Programmes, coverage
from jaxhiv.options.optimise import OptimiseOptions
from jaxhiv.programs import jit
from jaxhiv.result import Result

Draws = dict[str, np.ndarray]

MAX_STARTS = 1_000
# Budgets to compare, as multiples of the one that is shared.
_MULTIPLES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
# The posterior draws over which the search averages, and those that give the intervals.
_SEARCH_DRAWS = 128
_INTERVAL_DRAWS = 1024


@command(OptimiseOptions)
def optimise(args: OptimiseOptions) -> Result:
    runtime.require_float64()
    if args.priors is not None:
        raise InputError("optimise takes no --priors. Put them under [priors] in the model file.")
    _check_starts(args.starts)
    options = read_options(args, "none")
    loaded = load(args.model)
    programmes, total = read_programmes(loaded, args.budget)
    is_fitted = args.fit and bool(loaded.file.settings.observations)
    if options.method != "none" and not (options.is_bayesian and is_fitted):
        raise InputError(
            "optimise uses one set of parameters, or with --uncertainty nuts the posterior of a "
            "model that is fitted to observations. Leave --uncertainty out."
        )
    settings = loaded.file.settings
    assert settings.budget is not None
    common: dict[str, Any] = {
        "model": "optimise",
        "title": settings.title,
        "settings": summary(loaded) | {"budget": settings.budget.model_dump() | {"total": total}},
    }

    def allocate(model: Compartments, values: Draws) -> Presentation:
        assert settings.budget is not None
        outcome = _outcome(model, values, programmes, total, args.starts, options)
        steps = Presentation(warnings=_step_warnings(model, values, outcome))
        return present(outcome, settings.budget, model.years, options, is_fitted) + steps

    if not is_fitted:
        presentation = allocate(loaded.model, {})
        return build_result(
            None, options, inputs=[digest_of(loaded)], always=presentation, **common
        )
    observations = read_observations(settings.observations, loaded.file.name)
    fitted = fit_series(loaded, observations.series, options)

    def at_estimates(estimation: Estimation) -> Presentation:
        drawn = estimation.intervals.draws
        parameters = {name: drawn[name] for name in fitted.space.names if name in drawn}
        return allocate(fitted.model, parameters)

    inputs = [digest_of(loaded), observations]
    return build_result(fitted, options, at_estimates, inputs=inputs, **common)  # type: ignore[arg-type]


def _check_starts(starts: int) -> None:
    if starts < 1:
        raise InputError(f"--starts is {starts}. Give a whole number of 1 or more.")
    if starts > MAX_STARTS:
        raise InputError(
            f"--starts is {starts:,}, above the limit of {MAX_STARTS:,}. Give fewer: some tens "
            "are usually enough."
        )


def _outcome(
    model: Compartments,
    values: Draws,
    programmes: Programmes,
    total: float,
    starts: int,
    options: Uncertainty,
) -> Outcome:
    """Search at the total and at each budget that is compared. `values` are any posterior draws."""
    search_draws = {name: draws[:_SEARCH_DRAWS] for name, draws in values.items()}
    interval_draws = {name: draws[:_INTERVAL_DRAWS] for name, draws in values.items()}

    def objective(spending: Spending) -> tuple[float, Spending]:
        value, slopes = jax.device_get(_mean_and_slopes(spending, programmes, model, search_draws))
        if not np.isfinite([value, *slopes]).all():
            raise InputError(
                f"budget: the model has no result when {np.round(spending).tolist()} is spent. "
                "Check that no programme takes a rate below 0 or a share above 1."
            )
        return float(value), slopes

    limits = Limits(programmes.floors, programmes.ceilings)
    even = np.ones(len(programmes.names))
    random = np.random.default_rng(options.seed).dirichlet(even, starts)
    proportions = [programmes.current, even, *random][:starts]
    budgets = total * np.array(_MULTIPLES)
    budgets = np.unique(budgets.clip(limits.floors.sum(), limits.ceilings.sum()))
    with progress.task("Searching", len(budgets)) as advance:
        ends = search(objective, limits, total, proportions)
        best = ends[0].spending
        # Other budgets are searched only from the best, the current and the even proportions.
        fewer_starts = [best, *proportions[:2]]
        by_budget = []
        for budget in budgets:
            if budget == total:
                by_budget.append(ends[0])
            else:
                by_budget.append(search(objective, limits, budget, fewer_starts)[0])
            advance(1)

    def courses(spending: Spending) -> np.ndarray:
        return np.asarray(_courses(spending, programmes, model, interval_draws))

    return Outcome(
        programmes=programmes,
        total=total,
        ends=ends,
        slopes=objective(best)[1],
        current=courses(programmes.current),
        optimal=courses(best),
        budgets=budgets,
        spending=np.array([end.spending for end in by_budget]),
        optimised=np.array([courses(end.spending) for end in by_budget]),
        scaled=np.array([courses(limits.share(programmes.current, budget)) for budget in budgets]),
    )


def _step_warnings(model: Compartments, values: Draws, outcome: Outcome) -> list[str]:
    """Checks the steps under the current spending, and under the best for each budget."""
    programmes = outcome.programmes
    spending = {"under the current spending": programmes.current}
    for budget, best in zip(outcome.budgets, outcome.spending, strict=True):
        spending[f"under a budget of {budget:,.0f}"] = best
    situations = {
        name: coverage(spent, programmes.cost, programmes.saturation)
        for name, spent in spending.items()
    }
    return step_warnings(model, programmes.structure, situations, values)


def _at_draws(function: Any, model: Compartments, values: Draws) -> Array:
    """The function of the model at each draw, or at its own values if there are none."""
    if not values:
        return function(model)[None]
    return jax.vmap(lambda draw: function(model.replace(draw)))(values)


@jit
@eqx.filter_value_and_grad
def _mean_and_slopes(
    spending: Any, programmes: Programmes, model: Compartments, values: Draws
) -> Array:
    return _at_draws(
        lambda drawn_model: programmes.objective(drawn_model, spending), model, values
    ).mean()


@jit
def _courses(spending: Any, programmes: Programmes, model: Compartments, values: Draws) -> Array:
    return _at_draws(lambda drawn_model: programmes.course(drawn_model, spending), model, values)
