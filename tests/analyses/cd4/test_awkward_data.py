"""Small, short, flat, sparse and badly fitting data end in a result or a refusal, never a crash."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from jaxhiv.analyses.cd4.adjustments.adjustment import adjust
from jaxhiv.analyses.cd4.adjustments.presentation import present_quality
from jaxhiv.analyses.cd4.groups import make_groups
from jaxhiv.analyses.cd4.plan import make_plan
from jaxhiv.errors import InputError
from jaxhiv.io.cd4 import read_surveillance
from tests.soundness import assert_at_most, assert_refused_in_words

pytestmark = pytest.mark.slow

# One shape for every fit, so that they compile once.
SHORT = {"first_year": 2005, "last_year": 2015, "knots": [0, 1]}
SHORT["intervals"] = [{"start": 2005, "jump": True}, {"start": 2012, "change": True}]


def awkward_counts(rng):
    years = np.arange(rng.integers(2006, 2012), 2016)
    steps = np.arange(len(years))
    shapes = [1 + 0 * steps, 2.0**steps, 0.4**steps, steps == 2, rng.lognormal(0, 2, len(years))]
    means = rng.choice([0.3, 3, 3000]) * shapes[rng.integers(len(shapes))]
    stages = rng.poisson(np.outer(means, 6 * rng.dirichlet(np.full(6, rng.choice([0.1, 5])))))
    counts = pd.DataFrame(stages[:, :5], columns=["cd4_1", "cd4_2", "cd4_3", "cd4_4", "hiv_aids"])
    deaths = rng.poisson(rng.choice([0, 1, 20]) * means)
    return counts.assign(year=years, diagnoses=stages.sum(axis=1), deaths=deaths)


def awkward_cases(rng):
    count = rng.choice([1, 8, 70, 400])
    diagnosis = 2016 - rng.uniform(0, rng.choice([0.5, 6, 9]), count)
    form = rng.choice(["D", "M", "Y"])

    def dates(times):
        days = ((np.minimum(times, 2015.99) - 1970) * 365.2425).astype(int).astype("M8[D]")
        return days.astype(f"M8[{form}]").astype(str)

    def some(*choices):
        return rng.choice(choices[: rng.integers(1, len(choices) + 1)], count)

    columns = {
        "cd4_num": some(600, 0, 300, 450, 9999),
        "dateofaidsdiagnosisisodate": dates(diagnosis + some(3, 0, -2)),
        "dateofnotificationisodate": dates(diagnosis + some(0, 0.5, 3, -1)),
        "dateofdeathisodate": dates(diagnosis + some(5, 0, -1)),
        "yearofarrivalisodate": dates(diagnosis - some(2, 0, 30, -1)),
        "transmission": some("MSM", "HETERO", "MTCT", "=1+1"),
        "regionoforigin": some("SUBAFR", "REPCOUNTRY", "ABROAD", "CAR"),
        "reportingcountry": some("NL", "BE"),
        "age": some(30, 3, 80),
        "gender": some("M", "F", "O"),
        "recordid": rng.integers(rng.choice([3, 10**6]), size=count),
    }
    kept = {
        name: pd.Series(values).mask(rng.random(count) < rng.choice([0, 0, 0.3, 0.95, 1]))
        for place, (name, values) in enumerate(columns.items())
        if place < 2 or rng.random() < 0.85
    }
    settings = {
        "imputations": int(rng.choice([0, 1, 2])),
        "migration": bool(rng.random() < 0.4),
        "delay_trend": bool(rng.random() < 0.3),
        "by": [None, None, ["transmission"], ["origin", "age"], []][rng.integers(5)],
    }
    return pd.DataFrame(kept | {"dateofdiagnosisisodate": dates(diagnosis)}), settings


def check_result(result):
    assert result.to_json()
    assert repr(result)
    if not result.converged:
        assert_refused_in_words(result)
        return
    years = result.tables["years"]
    for name in ("infections", "undiagnosed", "living", "share_diagnosed"):
        value, lower, upper = (years[name + end] for end in ("", "_lower", "_upper"))
        if name == "share_diagnosed":
            # Nobody is living with HIV in the first years.
            value, lower, upper = (part[years["living"] > 0] for part in (value, lower, upper))
            assert_at_most(upper, 1, result, name)
        for small, large in ((0, lower), (lower, value + 1e-9), (value, upper + 1e-9)):
            assert_at_most(small, large, result, name)
    assert_at_most(years["undiagnosed_upper"], years["living_upper"], result)


def check_steps(cases, settings):
    adjusted = adjust(read_surveillance(cases, settings), True, 0)
    for version in (adjusted.data, *adjusted.copies, *adjusted.if_missing.values()):
        assert version.populations == adjusted.data.populations
        for series in version.series.values():
            assert (series.completed().counts >= 0).all()
    groups = make_groups(adjusted.data, make_plan(adjusted.data))[0]
    shares = present_quality(adjusted, groups).tables["data_quality"].iloc[:, 3:]
    assert ((shares >= 0) & (shares <= 1 + 1e-9)).all(axis=None)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_awkward_counts_give_a_possible_result_or_a_refusal():
    results = []
    for seed in range(16):
        with contextlib.suppress(InputError):
            results.append(jaxhiv.cd4(awkward_counts(np.random.default_rng(seed)), settings=SHORT))
            check_result(results[-1])
    assert sum(result.converged for result in results) > 5


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_awkward_cases_pass_every_step_or_are_refused():
    passed = 0
    for seed in range(24):
        with contextlib.suppress(InputError):
            check_steps(*awkward_cases(np.random.default_rng(seed)))
            passed += 1
    assert passed > 2
