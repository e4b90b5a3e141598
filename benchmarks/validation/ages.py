"""Age deconvolution beside Chevret and others' figures, and on simulated ages."""

import numpy as np
from scipy import stats

import jaxhiv
from benchmarks import simulated_cohorts as simulated
from benchmarks.harness import Section
from jaxhiv.result import Estimate

_INFECTED, _CASES = "gamma:shape=15.03,rate=0.48", "gamma:shape=18.51,rate=0.49"
_STUDIES = 60
_CD4_SHAPE, _CD4_MEDIAN, _CD4_MAX = 4.3585, 480, 1400


def sections() -> list[Section]:
    return [_paper(), _coverage()]


def _paper() -> Section:
    def typical(shape: float, rate: float, people: int) -> np.ndarray:
        return stats.gamma(shape, scale=1 / rate).ppf((np.arange(people) + 0.5) / people)

    def limits(found: Estimate) -> str:
        return f"{found.lower:.1f} to {found.upper:.1f}"

    cd4 = f"gamma:shape={_CD4_SHAPE},rate={stats.gamma(_CD4_SHAPE).median() / _CD4_MEDIAN}"
    exact = jaxhiv.ages(infected=_INFECTED, cases=_CASES, cd4=cd4, cd4_max=_CD4_MAX).estimates
    drawn = jaxhiv.ages(
        infected=typical(15.03, 0.48, 172),
        cases=simulated.grouped(typical(18.51, 0.49, 2220), range(20, 70, 10)),
        age_family="gamma",
        level=0.9,
    ).estimates
    printed = {
        "mean": ("6.6", "5.7 to 7.8", "10.4"),
        "median": ("6.1", "5.3 to 7.1", "9.9"),
        "sd": ("3.9", "3.5 to 4.3", "3.9"),
    }
    rows = [
        {
            "Years": name,
            "Crude": f"{exact[f'crude_{name}'].value:.3f}",
            "Paper's crude": crude,
            "90% limits": limits(drawn[name]),
            "Paper's limits": interval,
            "Corrected": f"{exact[name].value:.2f}",
            "Paper's corrected": corrected,
        }
        for name, (crude, interval, corrected) in printed.items()
    ]
    return Section(
        "Ages: Chevret and others",
        "From the paper's two gamma distributions. Its mean and median are within what the "
        "rounding of its rates allows; its SD is not reproduced. The raw ages are not printed, so "
        "the limits come from 172 single and 2,220 grouped ages placed at the quantiles of those "
        "distributions. The SD is a difference of two variances, and far less certain than the "
        f"paper says. The largest CD4 count is not printed either: {_CD4_MAX:,} stands in for it, "
        f"with the paper's shape and its median of {_CD4_MEDIAN}. The paper's correction adds 3.8 "
        "years and no spread, which a delay of median 2.5 years that is linear in a right-skewed "
        "count cannot do.",
        rows,
    )


def _coverage() -> Section:
    gamma, fits = stats.gamma(3.5, scale=2), []
    for seed in range(_STUDIES):
        infected, cases = simulated.ages(2000, 8000, seed=seed)
        cases = simulated.grouped(cases["age"], range(20, 70, 5))
        fits.append(jaxhiv.ages(infected=infected, cases=cases, age_family="gamma", draws=400))
    kept = [fit.estimates for fit in fits if fit.converged]
    rows = []
    for name, truth in {"mean": gamma.mean(), "median": gamma.median(), "sd": gamma.std()}.items():
        value, _, lower, upper = np.transpose([found[name] for found in kept])
        rows.append(
            {
                "Years": name,
                "Truth": f"{truth:.2f}",
                "Mean estimate": f"{value.mean():.2f}",
                "Coverage": f"{np.mean((lower <= truth) & (truth <= upper)):.0%}",
            }
        )
    return Section(
        "Ages: recovery and coverage",
        f"{_STUDIES} simulated studies of 2,000 gamma ages at infection and 8,000 grouped ages at "
        f"AIDS, with 95% Monte-Carlo intervals. {_STUDIES - len(kept)} were refused as no density, "
        "and are left out. Coverage has a standard error of about 3 points.",
        rows,
    )
