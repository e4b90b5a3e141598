"""A simulated epidemic for the CD4-stage model, sharing no code with the model.

People are simulated one by one, and the truth comes from SciPy's ODE solver.
`python -m benchmarks.cd4_simulation` writes the example `simulated-cd4` again.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid, solve_ivp

FIRST, LAST = 1980, 2023
YEARS = np.arange(FIRST, LAST + 1)
PRIMARY = 12 / 2.9
SHARES = np.array([0.58, 0.23, 0.16, 0.03, 0])
PROGRESSION = np.array([1 / 6.37, 1 / 2.86, 1 / 3.54, 1 / 2.3, 0.529101])
_GRID = np.linspace(FIRST, LAST + 1, 200 * len(YEARS) + 1)
_TREATMENT = 1996


@dataclasses.dataclass(frozen=True)
class Epidemic:
    """Infections a year, and what is added to the diagnosis rates by 1996, 2005, 2015 and 2024."""

    incidence: Callable[[np.ndarray], np.ndarray]
    added_rates: tuple[float, float, float, float]

    def times(self, factor: float) -> "Epidemic":
        """The same epidemic in a larger or smaller country."""
        return Epidemic(lambda t: factor * self.incidence(t), self.added_rates)

    def diagnosis_rates(self, t: np.ndarray) -> np.ndarray:
        added = np.interp(t, [1996, 2005, 2015, 2024], self.added_rates)
        by_stage = [(t >= 1984) * (base + added) for base in (0.08, 0.1, 0.13, 0.35)]
        return np.array([*by_stage, np.full_like(added, 12.0)])


def _wave(t: np.ndarray, height: float, peak: float, width: float) -> np.ndarray:
    return height * np.exp(-(((t - peak) / width) ** 2) / 2) * -np.expm1(-(((t - FIRST) / 3) ** 2))


EPIDEMICS = {
    "MSM": Epidemic(
        lambda t: _wave(t, 700, 1986, 4) + _wave(t, 620, 2008, 10), (0, 0.08, 0.2, 0.28)
    ),
    "heterosexual": Epidemic(lambda t: _wave(t, 380, 2005, 13), (0, 0.03, 0.07, 0.1)),
}
# Not in the example: a small epidemic with a late outbreak, about as brief as knots can follow.
OUTBREAK = Epidemic(
    lambda t: _wave(t, 60, 1995, 15) + _wave(t, 200, 2012, 2.5), (0, 0.05, 0.15, 0.2)
)


def truth(epidemic: Epidemic) -> pd.DataFrame:
    """Expected infections, diagnoses and AIDS cases in each year, and undiagnosed at its end."""

    def change(t: float, state: np.ndarray, year: int) -> np.ndarray:
        primary, undiagnosed, diagnosed = state[0], state[1:6], state[6:11]
        found = epidemic.diagnosis_rates(np.clip(t, year, year + 1 - 1e-9)) * undiagnosed
        infections = epidemic.incidence(np.asarray(t))
        moves = [-np.diff(PROGRESSION * each, prepend=0) for each in (undiagnosed, diagnosed)]
        aids = found[4] + PROGRESSION[3] * diagnosed[3]
        entering = SHARES * PRIMARY * primary
        stocks = [[infections - PRIMARY * primary], entering + moves[0] - found, found + moves[1]]
        return np.concatenate([*stocks, [infections, aids], found])

    rows, stocks = [], np.zeros(11)
    for year in YEARS:
        start = np.append(stocks, np.zeros(7))
        end = solve_ivp(change, (year, year + 1), start, args=(year,), rtol=1e-9, atol=1e-9).y[
            :, -1
        ]
        stocks = end[:11]
        rows.append([year, stocks[:6].sum(), *end[11:]])
    stages = [f"stage_{stage}" for stage in range(1, 6)]
    return pd.DataFrame(rows, columns=["year", "undiagnosed", "infections", "aids", *stages])


def people(epidemic: Epidemic, rng: np.random.Generator) -> pd.DataFrame:
    """Those diagnosed by the end: when, in which stage, and the times of AIDS and of death."""
    return everybody(epidemic, rng).query("stage >= 0")


def everybody(epidemic: Epidemic, rng: np.random.Generator) -> pd.DataFrame:
    """The same with the times of infection, and with stage -1 for those never diagnosed."""
    infected = cumulative_trapezoid(epidemic.incidence(_GRID), _GRID, initial=0)
    count = rng.poisson(infected[-1])
    infection = np.interp(rng.uniform(0, infected[-1], count), infected, _GRID)
    clock = infection + rng.exponential(1 / PRIMARY, count)
    entry = rng.choice(5, count, p=SHARES)
    hazards = cumulative_trapezoid(epidemic.diagnosis_rates(_GRID), _GRID, initial=0)
    diagnosis, stage = np.full(count, np.inf), np.full(count, -1)
    for k, hazard in enumerate(hazards):
        aids = clock
        clock = aids + (entry <= k) * rng.exponential(1 / PROGRESSION[k], count)
        reached = np.interp(aids, _GRID, hazard) + rng.exponential(size=count)
        when = np.interp(reached, hazard, _GRID, right=np.inf)
        found = (stage < 0) & (when < clock)
        diagnosis[found], stage[found] = when[found], k
    aids = np.where(stage == 4, diagnosis, aids)
    # Treatment halts progression in the diagnosed, who then die at 1% a year.
    treated = np.maximum(diagnosis, _TREATMENT)
    death = np.where(clock < treated, clock, treated + rng.exponential(100, count))
    has_cd4 = rng.random(count) < np.interp(diagnosis, [1984, 2000], [0.4, 0.85])
    columns = {"diagnosis": diagnosis, "stage": stage, "has_cd4": has_cd4, "death": death}
    aids = np.where(aids <= treated, aids, np.inf)
    return pd.DataFrame(columns | {"aids": aids, "infection": infection})


def yearly_counts(cases: pd.DataFrame) -> pd.DataFrame:
    """The tidy table that a surveillance system would hold."""
    when = cases["diagnosis"]
    times = {"diagnoses": when, "hiv_aids": when[cases["stage"] == 4]}
    times |= {f"cd4_{k + 1}": when[(cases["stage"] == k) & cases["has_cd4"]] for k in range(4)}
    times |= {"aids": cases["aids"], "deaths": cases["death"]}
    edges = np.append(YEARS, LAST + 1)
    return pd.DataFrame({"year": YEARS} | {k: np.histogram(t, edges)[0] for k, t in times.items()})


def example_tables() -> dict[str, pd.DataFrame]:
    """The tables of the shipped example, by file name."""
    rng = np.random.default_rng(0)

    def by_group(table: Callable[[Epidemic], pd.DataFrame]) -> pd.DataFrame:
        whole = pd.concat(table(each).assign(group=name) for name, each in EPIDEMICS.items())
        return whole[["year", "group", *whole.columns[1:-1]]].reset_index(drop=True)

    return {
        "diagnoses.csv": by_group(lambda each: yearly_counts(people(each, rng))),
        "truth.csv": by_group(
            lambda each: truth(each)[["year", "infections", "undiagnosed"]].round(1)
        ),
    }


if __name__ == "__main__":
    for _name, _table in example_tables().items():
        _folder = Path(__file__).parents[1] / "jaxhiv" / "datasets" / "simulated-cd4"
        _table.to_csv(_folder / _name, index=False, lineterminator="\n")
