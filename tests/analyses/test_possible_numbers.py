"""Across the models, on seeded small and awkward data: no result holds an impossible number.

The rules are stated here by the names of the columns, apart from what the models declare.
"""

import re

import numpy as np
import pandas as pd
import pytest

import jaxhiv

pytestmark = pytest.mark.slow

YEARS = np.arange(1985, 1993)
SHARES = re.compile(r"cdf|probability|reported_by|share_diagnosed|per_year|per_contact")
RISING = re.compile(r"cdf|reported_by|cumulative.*|ever_infected")
SIGNED = re.compile(r"coefficient|shift|log_")
PARTS = [
    ("living", "cumulative"),
    ("undiagnosed", "living"),
    ("diagnosed", "living"),
    ("living_with_hiv", "ever_infected"),
    ("cumulative_aids_cases", "ever_infected"),
]


def awkward_counts(random, length):
    """Sparse or large, and level, growing or falling, with far more scatter than Poisson counts."""
    trend = np.exp(random.choice([-0.3, 0, 0.6]) * np.linspace(-4, 4, length))
    scatter = random.lognormal(0, random.choice([0.01, 0.8]), length)
    return random.poisson(random.choice([2, 30, 3000]) * trend * scatter)


def backcalc(random):
    rows = pd.DataFrame({"year": YEARS, "cases": awkward_counts(random, len(YEARS))})
    return jaxhiv.backcalc(rows, incubation="weibull:shape=2.5,scale=11", uncertainty="wald")


def cd4(random):
    diagnoses = awkward_counts(random, 16) + 5
    stages = random.multinomial(diagnoses, random.dirichlet(np.full(5, 4.0))).T
    names = ["cd4_1", "cd4_2", "cd4_3", "cd4_4", "hiv_aids"]
    rows = {"year": np.arange(1996, 2012), "diagnoses": diagnoses, "deaths": diagnoses // 9}
    return jaxhiv.cd4(pd.DataFrame(rows | dict(zip(names, stages, strict=True))), knots=2)


def delays(random):
    rows = [(2000 + p, d) for p in range(5) for d in range(5 - p)]
    triangle = pd.DataFrame(rows, columns=["period", "delay"])
    return jaxhiv.delays(triangle.assign(cases=random.permutation(awkward_counts(random, 15))))


def incubation(random):
    times = random.lognormal(1, random.choice([0.1, 1.5]), 6)
    rows = pd.DataFrame({"time": times, "event": [1, 1, *random.integers(2, size=3), 0]})
    return jaxhiv.incubation(rows, family="weibull", uncertainty="wald")


def partners(random):
    first = random.choice([0, 6, np.nan], 8)
    last = np.select([first == 0, first == 6], [np.nan, 0], 9)
    rows = {"exposure_before": random.uniform(1, 150, 8), "exposure_after": 9}
    rows |= {"last_negative": last, "first_positive": first}
    return jaxhiv.partners(pd.DataFrame(rows), uncertainty="wald")


def limited_columns(table):
    """Each quantity's value, lower and upper limit."""
    headers = list(table)
    for place, header in enumerate(headers):
        if header.endswith("_lower") and header.removesuffix("_lower") in table:
            name = header.removesuffix("_lower")
            yield name, table[[name, header, f"{name}_upper"]].to_numpy(float).T
        elif (
            header == "lower"
            and place
            and table[headers[place - 1]].dtype == float
            and "mass" not in table
        ):
            yield headers[place - 1], table[headers[place - 1 : place + 2]].to_numpy(float).T


def impossibilities(result):
    estimates = [
        (n, np.array([[e.value], [e.lower], [e.upper]])) for n, e in result.estimates.items()
    ]
    tables = [dict(limited_columns(table)) for table in result.tables.values()]
    for quantities in [dict(estimates), *tables]:
        for name, numbers in quantities.items():
            slack = 1e-9 * np.nan_to_num(abs(numbers), posinf=0) + 1e-12
            has_limits = ~np.isnan(numbers[1:])
            if (has_limits[0] != has_limits[1]).any() and not result.warnings:
                yield f"{name} lacks one limit, and no warning says why"
            if (numbers[1] > numbers[2] + slack[2]).any():
                yield f"{name} has crossed limits"
            if (numbers < -1e-12).any() and not SIGNED.search(name):
                yield f"{name} is negative"
            if SHARES.match(name) and "ratio" not in name and (numbers > 1 + slack).any():
                yield f"{name} is above 1"
            if RISING.fullmatch(name) and (numbers + slack < np.fmax.accumulate(numbers, 1)).any():
                yield f"{name} falls"
        for part, whole in PARTS:
            if {part, whole} <= quantities.keys() and (
                quantities[part] > quantities[whole] * (1 + 1e-9)
            ).any():
                yield f"{part} exceeds {whole}"


@pytest.mark.parametrize(
    ("analysis", "runs"), [(backcalc, 8), (cd4, 2), (delays, 20), (incubation, 20), (partners, 8)]
)
def test_no_result_holds_an_impossible_number(analysis, runs):
    results = [analysis(np.random.default_rng(seed)) for seed in range(runs)]
    assert sum(result.converged for result in results) > runs / 2
    assert [list(impossibilities(result)) for result in results] == [[]] * runs


def test_the_rules_catch_what_they_should():
    columns = {"cumulative": [5, 6], "cumulative_lower": [3, 2], "cumulative_upper": [7, 8]}
    columns |= {"living": [4, 5], "living_lower": [-1, 1], "living_upper": [6, 9]}
    result = jaxhiv.Result(model="any", title="", tables={"people": pd.DataFrame(columns)})
    assert len(list(impossibilities(result))) == 3
