"""Reporting delays: AIDS in England and Wales beside a Poisson regression, and coverage."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import jaxhiv
from benchmarks.harness import SHARED, Section

_TRIANGLES = 200
_SHARES = np.array([0.3, 0.35, 0.2, 0.1, 0.05])
_LONG_TAIL = np.array([0.3, 0.3, 0.18, 0.1, 0.05, 0.03, 0.02, 0.02])
_REPLICATES = 256


def sections() -> list[Section]:
    file = SHARED / "data" / "reporting-delays.csv"
    real = [_england_and_wales(pd.read_csv(file))] if file.exists() else []
    return [*real, _coverage(), _sparse()]


def _regression(rows: pd.DataFrame) -> np.ndarray:
    """Each period's expected total, by SciPy, from period and delay effects on complete cells."""
    effects = [pd.get_dummies(rows["time"]), pd.get_dummies(rows["delay"], drop_first=True)]
    design, complete = np.hstack(effects).astype(float), (rows["dud"] == 0).to_numpy()
    known, counts = design[complete], rows["y"].to_numpy()[complete]
    best = minimize(
        lambda x: np.exp(known @ x).sum() - counts @ known @ x,
        np.zeros(design.shape[1]),
        jac=lambda x: (np.exp(known @ x) - counts) @ known,
        hess=lambda x: known.T * np.exp(known @ x) @ known,
        method="trust-exact",
    )
    return np.exp(design @ best.x) @ effects[0].to_numpy(float)


def _england_and_wales(rows: pd.DataFrame) -> Section:
    cases = jaxhiv.delays(jaxhiv.read_table(rows, columns={"cases": "y"})).tables["cases"]
    return Section(
        "Reporting delays: AIDS in England and Wales",
        "The last four quarters of `aids` in R's package boot, beside SciPy's fit of a Poisson "
        "regression with period and delay effects.",
        [
            {
                "Quarter": row.label,
                "Reported": f"{row.reported:.0f}",
                "Expected": f"{row.expected:.1f}",
                "Regression": f"{row.regression:.1f}",
                "95% prediction interval": f"{row.lower:.0f} to {row.upper:.0f}",
            }
            for row in cases.assign(regression=_regression(rows)).tail(4).itertuples()
        ],
    )


def _coverage() -> Section:
    period, delay = np.nonzero(np.add.outer(np.arange(12), np.arange(5)) < 12)
    random, rows = np.random.default_rng(0), []
    for size, dispersion in ((10, 1), (200, 1), (200, 3)):
        held, means = [], np.outer(np.full(12, size), _SHARES)
        for _ in range(_TRIANGLES):
            excess = max(dispersion - 1, 1e-6)
            counts = random.poisson(random.gamma(means / excess, excess))
            triangle = {"period": 1980 + period, "delay": delay, "cases": counts[period, delay]}
            cases, final = jaxhiv.delays(triangle).tables["cases"], counts.sum(axis=1)
            held.append((cases["lower"] <= final) & (final <= cases["upper"]))
        shares = np.mean(held, axis=0)
        rows.append(
            {
                "Cases a period": size,
                "Variance / mean": dispersion,
                "Last period": f"{shares[-1]:.1%}",
                "Last four periods": f"{shares[-4:].mean():.1%}",
            }
        )
    method = (
        f"The share of 95% prediction intervals that hold the final count, over {_TRIANGLES} "
        "simulated triangles of 12 periods and 5 delays."
    )
    return Section("Coverage of the corrected counts", method, rows)


def _sparse() -> Section:
    period, delay = np.nonzero(np.add.outer(np.arange(12), np.arange(8)) < 12)
    truth, rows = _LONG_TAIL.cumsum(), []
    for size, method in itertools.product((3, 10, 40), ("Wald", "bootstrap")):
        random, finals, shares = np.random.default_rng(1), [], []
        for seed in range(_TRIANGLES):
            counts = random.poisson(size * _LONG_TAIL, (12, 8))
            triangle = {"period": 1980 + period, "delay": delay, "cases": counts[period, delay]}
            found = jaxhiv.delays(
                triangle, uncertainty=method.lower(), draws=_REPLICATES, seed=seed
            )
            cases, delays, final = found.tables["cases"], found.tables["delays"], counts.sum(axis=1)
            finals.append(((cases["lower"] <= final) & (final <= cases["upper"]))[-7:])
            shares.append(((delays["lower"] <= truth) & (truth <= delays["upper"]))[:-1])
        row: dict[str, object] = {"Cases a period": size, "Intervals": method}
        for name, held in {"Final counts": finals, "Shares reported": shares}.items():
            row[name] = f"{np.mean(held):.1%} ({np.mean(held, axis=0).min():.1%})"
        rows.append(row)
    method = (
        f"The share of 95% intervals that hold the truth, over {_TRIANGLES} simulated triangles of "
        "12 periods and 8 delays, of which the last two have 2% of cases each. In brackets is the "
        f"worst incomplete period, or the worst delay. A bootstrap has {_REPLICATES} replicates."
    )
    return Section("Coverage in sparse triangles", method, rows)
