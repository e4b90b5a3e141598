"""Compartment models beside Diffrax, the fixed model, a simulated truth and Australia's counts."""

import tomllib

import diffrax
import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxhiv
from benchmarks import cascade_equations, cascade_simulation, eight_groups
from benchmarks.harness import SHARED, Section, record
from benchmarks.validation import australia

_FOLDER = jaxhiv.example("care-cascade")
_COMPARED = range(2000, 2019)


def _steps() -> Section:
    content = tomllib.loads((_FOLDER / "model.toml").read_text("utf-8"))
    values = jaxhiv.load_model(content).parameters()
    exact = jax.jit(lambda: cascade_equations.solve(values, diffrax.Tsit5(), None, 1e-10))()
    rows = []
    for steps in (6, 12, 24):
        model = jaxhiv.load_model(content | {"steps_per_year": steps})
        outputs = eqx.filter_jit(type(model).outputs)(model)
        error = abs(np.array([outputs[name] for name in cascade_equations.KEPT]) / exact - 1).max()
        fixed, built = (own.simulate() for own in eight_groups.both(steps))
        pairs = ((np.asarray(getattr(fixed, n)), built[n]) for n in eight_groups.COMPARED)
        gap = max((abs(ours - theirs).max(0) / theirs.max(0)).max() for theirs, ours in pairs)
        cells = {"Cascade against Diffrax": f"{error:.4%}", "Eight groups": f"{gap:.3%}"}
        rows.append({"Steps a year": steps} | cells)
    return Section(
        "Compartment models: the error of the steps",
        "The largest relative error in the cascade's yearly infections, deaths and people on ART; "
        "and the largest gap between `Transmission` and the US model written in the builder, as a "
        "share of each series's peak in each group. Second order means a quarter at each doubling.",
        rows,
    )


def _truth() -> Section:
    result = jaxhiv.calibrate(_FOLDER / "model.toml")
    truth, totals = pd.read_csv(_FOLDER / "truth.csv"), result.tables["totals"]
    true = jaxhiv.simulate(result.fit.model.replace(cascade_simulation.TRUTH)).estimates
    rows = [
        {"Quantity": name, "Truth": f"{true[name].value:,.5g}", "Posterior": _limits(*own)}
        for name, own in result.estimates.items()
        if name in true
    ]
    inside = truth["infections"].between(totals["infections_lower"], totals["infections_upper"])
    return Section(
        "Care cascade: the simulated example",
        f"Medians with 95% limits. Those of yearly infections hold the truth in {inside.sum()} of "
        f"{len(inside)} years. This is one data set, and its years are not independent.",
        rows,
    )


def _limits(value: float, _: float, lower: float, upper: float) -> str:
    form = ",.0f" if value >= 10 else ".3f"
    return f"{value:{form}} ({lower:{form}} to {upper:{form}})"


def _australia() -> Section:
    data = SHARED / "data"
    result = jaxhiv.calibrate(australia.model(data))
    if not result.converged:
        raise AssertionError(result.reason)
    published, cases = (
        pd.read_csv(data / f"australia-{name}.csv", index_col="year")
        for name in ("cascade", "diagnoses")
    )
    assert result.posterior is not None
    draws = {
        n: v.reshape(-1, v.shape[-1]) for n, v in result.posterior.draws.items() if v.ndim == 3
    }

    def summary(values: np.ndarray) -> str:
        lower, value, upper = np.quantile(values, [0.025, 0.5, 0.975])
        return _limits(value, 0, lower, upper)

    def row(years: range) -> dict[str, str]:
        places = np.subtract(years, australia.FIRST_YEAR)
        unaware = draws["totals.living"] - draws["totals.aware"]
        return {
            "Year": f"{years[0]}" + f"-{years[-1]}" * (len(years) > 1),
            "Diagnoses": f"{cases['diagnoses'][years].sum():,.0f}",
            "Infections, ECDC tool": f"{published['ecdc_infections'][years].sum():,}",
            "Infections, cascade": summary(draws["totals.infections"][:, places].sum(axis=1)),
            "Undiagnosed, ECDC tool": f"{published['ecdc_undiagnosed'][years[-1]]:,}",
            "Undiagnosed, cascade": summary(unaware[:, places[-1]]),
        }

    yearly = [row(range(year, year + 1)) for year in range(2000, australia.LAST_YEAR + 1)]
    ours = np.median(
        draws["totals.infections"][:, np.subtract(_COMPARED, australia.FIRST_YEAR)].sum(1)
    )
    gap = ours / published["ecdc_infections"][_COMPARED].sum() - 1
    return Section("Care cascade: Australia", _AUSTRALIA.format(gap=gap), [row(_COMPARED), *yearly])


_AUSTRALIA = """\
The example's compartments and flows with one risk group, fitted from 1996 to the Kirby \
Institute's diagnoses, their CD4 stages, deaths, and the numbers diagnosed, on ART and \
suppressed. The published cascade includes people first diagnosed abroad and the diagnoses do \
not, so those people enter by a flow of their own, which is fitted and is no infection. Medians \
with 95% limits; the undiagnosed are at the year's end. The total for 2000-2018 differs from \
the ECDC tool's by {gap:+.1%}.

Both models use the same rates of CD4 decline, so the agreement does not test those. The \
cascade is higher in three ways. Throughout, 1% of its undiagnosed leave each year and some \
die, so it needs more infections for the same diagnoses. Before 2005 it starts from a fitted \
stock in 1996, where the ECDC tool runs one stiff spline through the epidemic of the 1980s and \
a trough in 1997. From 2020 it puts part of the fall in diagnoses down to less testing, and its \
infections follow the people who are still infectious, while the tool's spline continues \
downwards; the data say least about these years. Both count as local anyone infected abroad but \
first diagnosed in Australia. The cascade's errors for the published numbers are assumed, and \
its one scale on mortality serves the treated and untreated."""


def sections() -> list[Section]:
    """Every comparison."""
    return [_steps(), _truth(), _australia()]


if __name__ == "__main__":
    record(sections)
