"""Simulated visits, couples and ages, drawn with NumPy alone so that they can check the models.

`python -m benchmarks.simulated_cohorts` rewrites the ready examples that are made of them.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

LONGINI_RATES = np.array([0.625, 0.019, 0.016, 0.042])


def visits(
    rates: Mapping[tuple[int, int], float],
    subjects: int,
    *,
    count: int,
    spacing: float,
    seed: int,
    speeds: np.ndarray | float = 1.0,
) -> pd.DataFrame:
    """Histories from the lowest state, seen at up to `count` uneven visits, with exact deaths.

    `speeds` multiplies all of a subject's rates.
    """
    random, size = np.random.default_rng(seed), max(map(max, rates)) + 1
    moves = np.zeros((size, size))
    moves[tuple(np.transpose(list(rates)))] = list(rates.values())
    leaving = moves.sum(axis=1)
    times = np.cumsum(random.uniform(0.5, 1.5, (subjects, count)) * spacing, axis=1)
    times -= times[:, :1]
    state, clock = np.full(subjects, min(map(min, rates))), np.zeros(subjects)
    seen, speed = np.repeat(state[:, None], count, axis=1), np.broadcast_to(speeds, subjects)
    while len(live := np.flatnonzero((leaving[state] > 0) & (clock < times[:, -1]))):
        clock[live] += random.exponential(1 / (leaving[state[live]] * speed[live]))
        pick = random.uniform(0, leaving[state[live]])
        state[live] = (moves[state[live]].cumsum(axis=1) < pick[:, None]).sum(axis=1)
        seen[live] = np.where(times[live] >= clock[live, None], state[live, None], seen[live])
    dead = leaving[seen] == 0
    keep = dead.cumsum(axis=1) <= 1
    times = np.where(dead, clock[:, None], times)
    return pd.DataFrame(
        {"subject": np.nonzero(keep)[0] + 1, "time": times[keep], "state": seen[keep]}
    )


def couples(
    rates: Sequence[float],
    count: int,
    *,
    seed: int,
    multipliers: np.ndarray | float = 1.0,
    outside_rate: np.ndarray | float = 0.0,
) -> pd.DataFrame:
    """Couples whose index cases each have an incubation time drawn from Longini's stages.

    Partners are tested at the diagnosis and every 6 months up to 18. `rates` are those of stages
    1 to 4, a month.
    """
    random = np.random.default_rng(seed)
    lengths = 1 / LONGINI_RATES[:3] + [1, 0, 0]
    incubation = 1 + random.exponential(1 / LONGINI_RATES[:3], (count, 3)).sum(axis=1)
    before, after = random.integers(3, 181, count), random.integers(0, 25, count)
    hazard, unspent = np.zeros(count), before.astype(float)
    for stage in (2, 1, 0):
        months = np.minimum(unspent, incubation * lengths[stage] / lengths.sum())
        hazard, unspent = hazard + rates[stage] * months, unspent - months
    tests = np.array([0, 6, 12, 18])
    by_test = hazard[:, None] + rates[3] * np.minimum(tests, after[:, None])
    by_test = by_test * np.reshape(multipliers, (-1, 1))
    by_test += np.reshape(outside_rate, (-1, 1)) * (before[:, None] + tests)
    negatives = (by_test < random.exponential(size=(count, 1))).sum(axis=1)
    return pd.DataFrame(
        {
            "exposure_before": before,
            "exposure_after": after,
            "last_negative": np.array([np.nan, *tests])[negatives],
            "first_positive": np.array([*tests, np.nan])[negatives],
        }
    )


def ages(
    infected: int, cases: int, *, seed: int, incubation: tuple[float, float] = (3.5, 0.5)
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Gamma ages at infection (shape 15, rate 0.5), and at AIDS a gamma incubation later."""
    random = np.random.default_rng(seed)
    at_aids = random.gamma(15, 2, cases) + random.gamma(incubation[0], 1 / incubation[1], cases)
    return pd.DataFrame({"age": random.gamma(15, 2, infected)}), pd.DataFrame({"age": at_aids})


def grouped(ages: pd.Series, edges: Sequence[float]) -> pd.DataFrame:
    """Counts between the edges, and in an open group at each end."""
    bounds = np.array([0, *edges, np.inf])
    upper = np.where(np.isinf(bounds[1:]), np.nan, bounds[1:])
    return pd.DataFrame(
        {"lower": bounds[:-1], "upper": upper, "count": np.histogram(ages, bounds)[0]}
    )


def _write_examples() -> None:
    progression = {(stage, stage + 1): 12 * LONGINI_RATES[stage - 1] for stage in (2, 3, 4)}
    cohort = visits(progression, 513, count=16, spacing=0.5, seed=1).round(3)
    ulcers = np.arange(300) % 3 == 0
    study = couples([0, 0, 0.008, 0.061], 300, seed=1, multipliers=np.where(ulcers, 2, 1))
    infected, cases = ages(2000, 8000, seed=1)
    files = {
        "stages/visits.csv": cohort,
        "partners/couples.csv": study.assign(risk_group=np.where(ulcers, "ulcers", "no ulcers")),
        "ages/infected.csv": infected.round(1),
        "ages/cases.csv": grouped(cases["age"], range(20, 70, 5)),
        "ages/cd4.csv": pd.DataFrame(
            {"cd4": np.random.default_rng(1).gamma(4.4, 118, 400)}
        ).round(),
    }
    for name, frame in files.items():
        path = Path(__file__).parents[1] / "jaxhiv" / "datasets" / name
        path.parent.mkdir(exist_ok=True)
        frame.to_csv(path, index=False, float_format="%g")


if __name__ == "__main__":
    _write_examples()
