"""Small, short, flat, sparse and badly fitting data get a sound result or a refusal."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from tests.soundness import assert_at_most, assert_refused_in_words

TIMES = {
    "flat": lambda rng, n: np.full(n, 3.0),
    "tied": lambda rng, n: rng.integers(1, 4, n).astype(float),
    "two peaks": lambda rng, n: rng.choice([1, 500], n) * rng.uniform(1, 1.01, n),
    "wide": lambda rng, n: 10 ** rng.uniform(-4, 5, n),
}
COUNTS = {
    "flat": lambda rng, shape: np.full(shape, 4),
    "sparse": lambda rng, shape: rng.poisson(0.4, shape),
    "erratic": lambda rng, shape: rng.negative_binomial(0.3, 0.001, shape),
    "corrected": lambda rng, shape: rng.integers(-2, 4, shape) + 6 * (np.arange(shape[1]) == 0),
}


def waiting_times(rng, kind, size):
    """The same times in each way of observing them."""
    time, seen = TIMES[kind](rng, size), rng.random(size) < rng.choice([0.3, 0.9])
    return {
        "censored": {"time": time, "event": seen},
        "entered": {"time": time, "event": seen, "entry": np.floor(time * rng.random(size))},
        "cut off": {"time": time, "truncated_above": np.ceil(time * rng.uniform(1, 2, size))},
        "intervals": {"lower": np.floor(time / 2), "upper": np.where(seen, np.ceil(time), np.nan)},
        "windows": {
            "exposure_start": 0 * time,
            "exposure_end": np.ceil(time * rng.random(size)),
            "onset_start": np.floor(time),
            "onset_end": np.floor(time) + 1,
        },
    }


def triangles(rng, kind, shape):
    """One triangle with its zeros, without them, and with a column for each delay."""
    counts, known = COUNTS[kind](rng, shape), np.add.outer(*map(np.arange, shape)) < shape[0]
    period, delay = np.nonzero(known)
    long = pd.DataFrame({"period": 2000 + period, "delay": delay, "cases": counts[known]})
    wide = pd.DataFrame(np.where(known, counts, np.nan), index=2000 + np.arange(shape[0]))
    return [long, long[long["cases"] != 0], wide]


def assert_sound(analysis, data, **options):
    """Whether there was an estimate. Any error but a refusal fails the test."""
    try:
        result = analysis(data, **options)
    except jaxhiv.InputError:
        return False
    assert json.loads(result.to_json())["converged"] == result.converged
    assert repr(result)
    if not result.converged:
        assert_refused_in_words(result)
        return False
    for name, (value, _, lower, upper) in result.estimates.items():
        assert_at_most(lower, upper, result, name)
        # Percentiles of a few replicates need not hold the estimate.
        if options.get("uncertainty") != "bootstrap":
            slack = 1e-6 * np.nan_to_num(abs(value), posinf=0)
            assert_at_most([lower - slack, value], [value, upper + slack], result, name)
    if result.model == "delays":
        cases = result.tables["cases"][["reported", "lower", "expected", "upper"]].to_numpy()
        assert_at_most(cases[:, :-1], cases[:, 1:] + 1e-9, result, "cases")
    return True


@pytest.mark.parametrize("kind", TIMES)
def test_waiting_times(kind):
    rng, estimated = np.random.default_rng(0), 0
    for size in (1, 2, 6):
        layouts = waiting_times(rng, kind, size)
        for rows in layouts.values():
            assert assert_sound(jaxhiv.check, rows)
            options = {"uncertainty": "bootstrap", "draws": 3, "progressed_by": [3]}
            estimated += assert_sound(jaxhiv.incubation, rows, family="turnbull", **options)
        # One layout that is compiled already keeps the test quick.
        estimated += assert_sound(jaxhiv.incubation, layouts["intervals"], uncertainty="wald")
    assert estimated >= 8


@pytest.mark.parametrize("kind", COUNTS)
def test_triangles(kind):
    rng, estimated = np.random.default_rng(0), 0
    for _, shape in itertools.product(range(3), [(1, 1), (3, 1), (3, 3)]):
        for table in triangles(rng, kind, shape):
            assert_sound(jaxhiv.check, table)
            estimated += assert_sound(jaxhiv.delays, table)
    assert estimated >= 5
