"""The tables, charts and sentences of an allocation."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv.analyses.common import Presentation, interval_columns
from jaxhiv.analyses.common.tables import grid
from jaxhiv.analyses.optimise.search import Allocation, Spending
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.io.compartments.schema import Budget
from jaxhiv.models.compartments.programmes import Programmes, coverage
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import rounded, spoken, titled, with_limits
from jaxhiv.result import Estimate

Courses = Float[np.ndarray, "*budget draw outcome year"]

# Allocations that differ by this share of the budget are different ones.
_DISTINCT = 0.02


class Outcome(NamedTuple):
    """The search's `ends`, best first, and the courses under each allocation that is compared.

    For each of `budgets` there is the best `spending`, its course, and the course when the current
    allocation is merely `scaled`.
    """

    programmes: Programmes
    total: float
    ends: list[Allocation]
    slopes: Spending
    current: Courses
    optimal: Courses
    budgets: Float[np.ndarray, " budget"]
    spending: Float[np.ndarray, "budget programme"]
    optimised: Courses
    scaled: Courses


def present(
    outcome: Outcome, given: Budget, years: range, options: Uncertainty, is_fitted: bool
) -> Presentation:
    """Figures are medians over any draws, as in every posterior, though the mean was minimised."""
    programmes = outcome.programmes

    def interval(draws: np.ndarray) -> Interval:
        return Interval.of_posterior(draws, options)

    def objective(courses: Courses) -> np.ndarray:
        return np.einsum("...doy,o,y->d...", courses, programmes.weights, programmes.discounts)

    gain = outcome.current - outcome.optimal
    draws = {"objective_current": objective(outcome.current)}
    draws |= {"objective_optimal": objective(outcome.optimal), "objective_averted": objective(gain)}
    ahead = programmes.discounts > 0
    draws |= {f"{n}_averted": gain[:, k, ahead].sum(1) for k, n in enumerate(programmes.outcomes)}
    estimates = {name: Estimate.of(interval(values)) for name, values in draws.items()}
    by_budget = {
        "budget": outcome.budgets,
        "current_shares": interval(objective(outcome.scaled)).value,
    }
    by_budget |= interval_columns("optimal", interval(objective(outcome.optimised)))
    courses = interval(np.stack([outcome.current, outcome.optimal], axis=1))
    totals = grid({"allocation": ("current", "optimal"), "year": years[: len(ahead)]})
    for place, name in enumerate(programmes.outcomes):
        totals = totals.assign(**interval_columns(name, Interval(*(p[:, place] for p in courses))))
    spending = grid({"budget": list(outcome.budgets), "programme": programmes.names})
    best = outcome.ends[0]
    return Presentation(
        findings=_findings(outcome, given, years[len(ahead) - 1], estimates, options, is_fitted),
        estimates=estimates,
        tables={
            "allocation": _allocation(outcome),
            "budgets": pd.DataFrame(by_budget),
            "allocations": spending.assign(optimal=outcome.spending.ravel()),
            "courses": totals,
        },
        featured={"allocation": "Yearly spending"},
        charts=_charts(programmes, given),
        warnings=_warnings(outcome),
        reason=None if best.converged else "The search did not settle. Give more --starts.",
    )


def _allocation(outcome: Outcome) -> pd.DataFrame:
    programmes, best = outcome.programmes, outcome.ends[0].spending
    with np.errstate(divide="ignore"):
        marginal = np.where(outcome.slopes < 0, -1 / outcome.slopes, np.nan)
    return pd.DataFrame(
        {
            "programme": programmes.names,
            "current": programmes.current,
            "optimal": best,
            "coverage_current": coverage(
                programmes.current, programmes.cost, programmes.saturation
            ),
            "coverage_optimal": coverage(best, programmes.cost, programmes.saturation),
            "marginal_cost": marginal,
        }
    )


def _objective_name(programmes: Programmes) -> str:
    pairs = zip(programmes.outcomes, programmes.weights, strict=True)
    return " + ".join(f"{weight:g} x " * int(weight != 1) + spoken(name) for name, weight in pairs)


def _findings(
    outcome: Outcome,
    given: Budget,
    last_year: int,
    estimates: dict[str, Estimate],
    options: Uncertainty,
    is_fitted: bool,
) -> list[str]:
    def words(name: str) -> str:
        value, _, lower, upper = estimates[name]
        return with_limits(value, lower, upper, options.level)

    programmes, best = outcome.programmes, outcome.ends[0].spending
    shares = ", ".join(
        f"{best[place] / outcome.total:.0%} to {spoken(programmes.names[place])}"
        for place in np.argsort(-best)
    )
    basis = "the best fit" if is_fitted else "the parameters as given"
    return [
        f"Of {f'{rounded(outcome.total)} {given.currency}'.strip()} a year, the best allocation "
        f"gives {shares}.",
        f"From {given.start} to {last_year}, {_objective_name(programmes)}"
        f"{', discounted,' * (given.discount > 0)} come to {words('objective_optimal')}, against "
        f"{words('objective_current')} with the current spending of "
        f"{rounded(programmes.current.sum())}. The gain is {words('objective_averted')}.",
        f"The allocation is best for {'the posterior mean' if options.is_bayesian else basis}, and "
        "takes each programme's cost and effect as known.",
    ]


def _warnings(outcome: Outcome) -> list[str]:
    best, warnings = outcome.ends[0], []
    scale = outcome.total * np.abs(outcome.slopes).max()
    others = [
        end
        for end in outcome.ends[1:]
        if end.converged and abs(end.spending - best.spending).max() > _DISTINCT * outcome.total
    ]
    if others and others[0].value - best.value <= 1e-4 * scale:
        warnings.append(
            "Quite different allocations do equally well, so the one shown is only one of them. "
            "Some programmes may be alike, saturated or without effect."
        )
    elif others:
        warnings.append(
            f"{len(others)} of {len(outcome.ends)} searches ended at a worse, local optimum. A "
            "still better one may exist: raise --starts."
        )
    spent = best.spending > outcome.programmes.floors
    if harmful := list(np.array(outcome.programmes.names)[spent & (outcome.slopes > 0)]):
        warnings.append(
            f"More spending on {', '.join(harmful)} makes the outcome worse, but the whole budget "
            "must be spent. Check the programme's effects."
        )
    return warnings


def _charts(programmes: Programmes, given: Budget) -> list[Chart]:
    money = f" in {given.currency}" * bool(given.currency)
    name, budget = titled(_objective_name(programmes)), f"Yearly budget{money}"
    spending, by_budget = Against("allocation", "programme"), Against("budgets", "budget")
    bars = [spending.bars("current", "Current"), spending.bars("optimal", "Optimal")]
    curves = [
        by_budget.line("optimal", "Best allocation"),
        by_budget.dashed("current_shares", "Current proportions"),
    ]
    shares = [Against("allocations", "budget").line("optimal", by="programme")]
    charts = [
        Chart("allocation", "Current and optimal spending", "Programme", f"Spending{money}", bars),
        Chart("budgets", "The outcome against the budget", budget, name, curves),
        Chart("allocations", "The best allocation of each budget", budget, "Spending", shares),
    ]
    for own in programmes.outcomes:
        title = f"Yearly {spoken(own)} under each allocation"
        lines = [Against("courses").line(own, by="allocation")]
        charts.append(Chart(f"course_{own}", title, "Year", titled(own), lines))
    return charts
