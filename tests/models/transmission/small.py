"""A three-group epidemic that compiles quickly."""

import numpy as np

from jaxhiv.durations import Exponential, Staged
from jaxhiv.models import Transmission

MIXING = np.array([[0.7, 0.2, 0.1], [0.3, 0.5, 0.2], [0.1, 0.3, 0.6]])


def small(**changes):
    parts = {
        "groups": ("a", "b", "c"),
        "first_year": 1980,
        "last_year": 1987,
        "steps_per_year": 4,
        "at_risk": np.array([50_000.0, 20_000.0, 5_000.0]),
        "initial_infected": np.array([20.0, 5.0, 0.0]),
        "contact_rates": np.array([[150.0, 200, 300], [180, 120, 260], [90, 160, 200]]),
        "infectivity": np.array([[7, 5, 0], [4, 9, 3], [1, 6, 10]]) / 1000,
        "mortality": 0.03,
        "recruitment": np.array([0.02, 0.03, 0.05]),
        "aids_share": np.array([1.0, 0.6, 0.8]),
        "incubation": Staged(np.array([1.2, 0.4, 0.6])),
        "aids_survival": Exponential(0.9),
    }
    return Transmission(**parts | changes)
