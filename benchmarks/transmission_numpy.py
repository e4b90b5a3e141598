"""The transmission model in plain NumPy: a rival for calibration, and an independent check."""

from collections.abc import Callable
from typing import Any

import numpy as np

STEPS, TINY = 12, 1e-15


def case_function(model: Any, years: int) -> Callable[[np.ndarray], np.ndarray]:
    """Yearly AIDS cases as a function of contact rates, for a model with homogeneous mixing."""
    count, mortality = years * STEPS, float(model.mortality)
    at_risk, share = np.array(model.at_risk), np.array(model.aids_share)
    seeds, infectivity = np.array(model.initial_infected), np.array(model.infectivity)
    spared = np.exp(-mortality * (np.arange(count) + 0.5) / STEPS)
    onset = (np.array(model.incubation.discretise(1 / STEPS, count)) * spared)[::-1].copy()
    death = np.array(model.aids_survival.discretise(1 / STEPS, count))[::-1].copy()
    survival = np.exp(-mortality / STEPS / 2)
    recruits = np.array(model.recruitment) * at_risk * (1 - survival) / mortality

    def midway(now: np.ndarray, before: np.ndarray) -> np.ndarray:
        return now * (3 * now + before + TINY) / (now + 3 * before + TINY)

    def cases(contact_rates: np.ndarray) -> np.ndarray:
        susceptible, infected, aids = at_risk, seeds, 0 * seeds
        cohorts, diagnosed = np.zeros((2, count + 1, len(at_risk)))
        cohorts[0], before, alive_before = seeds, seeds, (at_risk + seeds).sum()
        yearly = np.zeros((years, len(at_risk)))
        for step in range(count):
            infectious = infected + aids
            alive = (susceptible + infectious).sum()
            risk = infectivity @ midway(infectious, before) / midway(alive, alive_before)
            force = contact_rates[step // STEPS] * risk / STEPS
            odds, exposed = force + force * force / 2, susceptible * survival + recruits
            half = exposed * odds / (1 + odds) / 2
            cohorts[step : step + 2] += half
            exits = onset[count - 1 - step :] @ cohorts[: step + 1]
            new_cases = share * exits
            diagnosed[step : step + 2] += new_cases / 2
            susceptible = (exposed - 2 * half) * survival + recruits
            infected = ((infected + half) * survival - exits) * survival + half
            aids = aids + new_cases - death[count - 1 - step :] @ diagnosed[: step + 1]
            before, alive_before = infectious, alive
            yearly[step // STEPS] += new_cases
        return yearly

    return cases
