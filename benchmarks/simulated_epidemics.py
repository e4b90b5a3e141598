"""Simulated epidemics with known infections, made without any of jaxhiv's own mathematics.

`python -m benchmarks.simulated_epidemics jaxhiv/datasets` writes the data of the examples
`reporting-delays` and `treatment-cohort`.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

YEARS, PEOPLE = 30, 20_000
INCUBATION = "weibull:shape=2.5,scale=11"
_INCUBATION = stats.weibull_min(2.5, scale=11)
_PARTS = 48
INTERCEPTS = {"haart_to_aids": 9.0, "pre_haart_to_aids": 4.0, "pre_haart_to_haart": 1.5}
STAGE_EFFECTS, GUMBEL_SCALE = (5.0, 4.0, 3.0, 2.0, 1.0, 0.0), 2.5


def _wave(years: np.ndarray, peak: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((years - peak) / width) ** 2)


SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "two waves, the second smaller": lambda t: _wave(t, 8, 2.5) + 0.5 * _wave(t, 20, 4),
    "two waves, the second larger": lambda t: 0.6 * _wave(t, 7, 3) + _wave(t, 19, 3.5),
    "one wave": lambda t: _wave(t, 12, 4),
    "a peak, then a plateau": lambda t: _wave(t, 7, 2.5) + 0.3 / (1 + np.exp(7 - t)),
    "a rise that levels off": lambda t: 1 / (1 + np.exp((10 - t) / 2)),
}


def epidemic(shape: str, people: float = PEOPLE, per_year: int = 1, years: int = YEARS) -> tuple:
    """Infections and expected AIDS cases by period. The shape is stretched over `years`."""
    periods, parts = years * per_year, _PARTS // per_year
    times = (np.arange(periods * parts) + 0.5) / _PARTS
    infections = SHAPES[shape](times * YEARS / years)
    infections *= people / infections.sum()
    diagnosed = _INCUBATION.cdf(np.arange(periods + 1)[:, None] / per_year - times) @ infections
    return infections.reshape(periods, parts).sum(axis=1), np.diff(diagnosed)


def yearly_delays() -> np.ndarray:
    """The chance of AIDS in each calendar year from that of infection, uniform within its year."""
    within = (np.arange(_PARTS) + 0.5) / _PARTS
    return np.diff(_INCUBATION.cdf(np.arange(YEARS + 1)[:, None] - within).mean(axis=1))


def reports(seed: int = 0, people: int = 4000) -> pd.DataFrame:
    """Dates of AIDS diagnosis and of report, for the cases reported by the end of 1995."""
    random = np.random.default_rng(seed)
    onset = random.gamma(6, 1.2, people) + _INCUBATION.rvs(people, random_state=random)
    lag = stats.lognorm(1.0, scale=0.25)
    reported = onset + lag.ppf(random.uniform(0, lag.cdf(3), people))
    days = (365.25 * np.array([onset, reported])).astype(int)
    rows = pd.DataFrame(np.datetime64("1978-01-01") + days.T, columns=["diagnosis", "report"])
    return rows[rows["report"] <= "1995-12-31"].sort_values(["report", "diagnosis"])


def triangle(rows: pd.DataFrame) -> pd.DataFrame:
    """The same cases by quarter of diagnosis and delay in quarters."""
    diagnosed, reported = (4 * rows[name].dt.year + rows[name].dt.quarter - 1 for name in rows)
    counts = pd.Series(list(zip(diagnosed, reported - diagnosed, strict=True))).value_counts()
    last, longest = reported.max(), (reported - diagnosed).max()
    cells = [
        (f"{quarter // 4}-Q{quarter % 4 + 1}", delay, counts.get((quarter, delay), 0))
        for quarter in range(diagnosed.min(), last + 1)
        for delay in range(min(longest, last - quarter) + 1)
    ]
    return pd.DataFrame(cells, columns=["period", "delay", "cases"])


def treated_cohort(seed: int = 0, people: int = 1200) -> pd.DataFrame:
    """First positive tests, who started treatment, and one leg's time, seen at half-year visits."""
    random = np.random.default_rng(seed)
    year, cd4 = random.uniform(1996, 2003, people), random.gamma(2.5, 200, people).round()
    treated = random.uniform(size=people) < np.interp(year, [1996, 1999], [0.11, 0.45])
    leg = random.choice(list(INTERCEPTS), people)
    effect = np.array(STAGE_EFFECTS)[5 - np.digitize(cd4, [200, 350, 500, 700, 900])]
    time = random.gumbel(pd.Series(INTERCEPTS)[leg].to_numpy() + effect, GUMBEL_SCALE)
    visit, last = np.ceil(2 * time).clip(1) / 2, np.floor(2 * (2012 - year)) / 2
    rows = pd.DataFrame({"year": year.astype(int), "cd4": cd4.astype(int), "treated": treated * 1})
    times = {"lower": np.minimum(visit - 0.5, last), "upper": np.where(visit > last, np.nan, visit)}
    return rows.join(pd.DataFrame({"leg": leg} | times)[treated])


if __name__ == "__main__":
    examples = Path(sys.argv[1])
    reports().to_csv(examples / "reporting-delays/reports.csv", index=False)
    triangle(reports()).to_csv(examples / "reporting-delays/triangle.csv", index=False)
    treated_cohort().to_csv(examples / "treatment-cohort/cohort.csv", index=False)
