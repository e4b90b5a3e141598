"""The check by which the benchmark against Stan decides that two posteriors agree."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks.stan import MOST_STANDARD_ERRORS, gaps


def test_a_shifted_or_narrowed_posterior_does_not_pass_for_the_same():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    limits = norm.ppf([0.025, 0.5, 0.975])
    summary = pd.DataFrame(
        [limits, limits + 0.25, 0.8 * limits],
        index=["same", "shifted", "narrowed"],
        columns=["lower", "value", "upper"],
    ).assign(ess_bulk=4000, ess_tail=4000)
    agrees = gaps(summary, summary, draws) <= MOST_STANDARD_ERRORS
    assert agrees.to_dict() == {"same": True, "shifted": False, "narrowed": False}
