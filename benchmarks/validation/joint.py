"""How often joint and separate fits hold a simulated truth, and how wide their intervals are."""

import numpy as np
import pandas as pd

import jaxhiv
from benchmarks.harness import Section
from benchmarks.simulated_study import INFECTIONS, SCALE, SHAPE, YEARS, simulate

REPLICATES = 100
SHOWN = (1980, 1982, 1984, 1986, 1988, 1990, 1992, 1994)


def sections() -> list[Section]:
    results = [jaxhiv.joint(simulate(seed).study()) for seed in range(1, REPLICATES + 1)]
    results = [
        each for each in results if each.converged and "separate" in each.tables["infections"]
    ]
    table = pd.concat(each.tables["infections"] for each in results)
    rows = []
    for year in SHOWN:
        own, truth = table[table["year"] == year], INFECTIONS[year - YEARS[0]]
        row = {"Quantity": f"Infections in {year}", "Truth": f"{truth:,.0f}"}
        for label, prefix in (("Joint", ""), ("Separate", "separate_")):
            row |= _summary(label, own[f"{prefix}lower"], own[f"{prefix}upper"], truth, ",.0f")
        rows.append(row)
    for label, name, truth, style in (
        ("All infections", "aids.cumulative", INFECTIONS.sum(), ",.0f"),
        ("Weibull shape", "study.duration.shape", SHAPE, ".2f"),
        ("Weibull scale", "study.duration.scale", SCALE, ".2f"),
    ):
        lower, upper = np.transpose([each.estimates[name][2:] for each in results])
        row = {"Quantity": label, "Truth": format(truth, style)}
        rows.append(row | _summary("Joint", lower, upper, truth, style))
    method = (
        f"{REPLICATES} simulations of the example `joint`, of which {len(results)} have an optimum "
        "both ways. The separate fit takes the study's estimate of the incubation as known. Both "
        "have 95% Wald intervals, and widths are medians. Chance alone moves a coverage near 95% "
        f"by about {100 * np.sqrt(0.95 * 0.05 / REPLICATES):.0f} points."
    )
    return [Section("Propagating the uncertainty of the incubation", method, rows)]


def _summary(label: str, lower: np.ndarray, upper: np.ndarray, truth: float, style: str) -> dict:
    return {
        f"{label}: holds the truth": f"{np.mean((lower <= truth) & (truth <= upper)):.0%}",
        f"{label}: width": format(np.median(upper - lower), style),
    }
