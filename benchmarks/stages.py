"""The transplant panel against R's msm."""

import functools
from pathlib import Path

import pandas as pd

import jaxhiv
from benchmarks.harness import (
    SHARED,
    Section,
    Timing,
    comparison,
    record,
    require_agreement,
    run_r,
    timed,
)

PANEL = SHARED / "data" / "transplant-stages.csv"
TRANSITIONS = "1-2,1-4,2-1,2-3,2-4,3-2,3-4"
_REPEATS = 3


def transplants() -> pd.DataFrame:
    return pd.read_csv(PANEL).rename(columns={"PTNUM": "subject", "years": "time"})


def sections() -> list[Section]:
    printed = run_r(Path(__file__).with_name("msm.R"), PANEL, _REPEATS, packages=["msm"])
    peers = [list(map(float, line.split())) for line in (printed or "\n\n").splitlines()]
    analyse = functools.partial(
        jaxhiv.stages, transplants(), transitions=TRANSITIONS, exact_entry=4
    )
    rows = []
    for covariates, peer in zip(("", "sex"), peers, strict=True):
        ours = timed(functools.partial(analyse, covariates=covariates), 3 * _REPEATS)
        if peer:
            require_agreement("Deviances", -2 * ours.value.log_likelihood, peer[0], rtol=1e-5)
        task = "With `sex` on every rate" if covariates else "Seven rates"
        rows.append(comparison(task, ours, "msm", Timing(peer[1:]) if peer else None))
    method = (
        "The heart-transplant panel: 2,846 visits of 622 people, four states, exact deaths. Both "
        "sides start from a data frame in memory, choose their own starting values, and give "
        "standard errors; they reach the same likelihood. jaxhiv's time is that of the whole "
        "`stages` call, which also gives stays, curves with limits and, with `sex`, a second fit "
        "for the likelihood-ratio test. Compilation is paid once for each layout of data, and "
        "commands keep it in a cache."
    )
    return [Section("Stages: a panel fit against msm", method, rows)]


if __name__ == "__main__":
    record(sections)
