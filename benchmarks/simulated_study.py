"""A truncated incubation study and AIDS counts, drawn person by person with NumPy alone.

`python -m benchmarks.simulated_study` rewrites the ready example `joint`.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

SHAPE, SCALE = 2.5, 10.0
YEARS = np.arange(1978, 1996)
INFECTIONS = 3000 / (1 + np.exp(1982 - YEARS)) * (0.4 + 0.6 * np.exp(-((YEARS - 1984) ** 2) / 32))
STUDY_ENDS = 1993


class Simulated(NamedTuple):
    """The two data sets, as their files hold them."""

    transfusions: pd.DataFrame
    cases: pd.DataFrame

    def study(self) -> dict[str, Any]:
        """The example's study file, with these data."""
        study = {"command": "incubation", "file": self.transfusions, "observed_to": STUDY_ENDS}
        aids = {"command": "backcalc", "file": self.cases, "incubation": {"from": "study"}}
        return {"data": {"study": study, "aids": aids}}


def simulate(seed: int, people: int = 120) -> Simulated:
    """The first `people` of those transfused in 1978-1984 who had AIDS before the study ended."""
    random = np.random.default_rng(seed)
    exposure = random.uniform(1978, 1985, 10 * people)
    onset = exposure + SCALE * random.weibull(SHAPE, len(exposure))
    seen = pd.DataFrame({"exposure": exposure, "onset": onset})[onset < STUDY_ENDS].head(people)

    infected = np.repeat(YEARS, random.poisson(INFECTIONS))
    aids = infected + random.random(len(infected)) + SCALE * random.weibull(SHAPE, len(infected))
    cases = np.histogram(aids, np.append(YEARS, YEARS[-1] + 1))[0]
    return Simulated(seen.round(3), pd.DataFrame({"year": YEARS, "cases": cases}))


if __name__ == "__main__":
    folder, drawn = Path(__file__).parents[1] / "jaxhiv" / "datasets" / "joint", simulate(0)
    drawn.transfusions.to_csv(folder / "transfusions.csv", index=False)
    drawn.cases.to_csv(folder / "cases.csv", index=False)
    truth = pd.DataFrame({"year": YEARS, "infections": INFECTIONS.round(1)})
    truth.to_csv(folder / "truth.csv", index=False)
