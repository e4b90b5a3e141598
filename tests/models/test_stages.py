"""The staged likelihood and its waiting times, against SciPy's matrix exponential."""

import dataclasses
import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from jaxhiv.models.stages import StageModel, Steps, arrange

STATES, MOVES = ("1", "2", "3"), ((0, 1), (1, 0), (0, 2), (1, 2))
# The three states, and "alive".
POSSIBLE = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]], bool)

log_likelihood = eqx.filter_jit(StageModel.log_likelihood)
derived = eqx.filter_jit(StageModel.derived)


def generator(rates):
    matrix = np.zeros((3, 3))
    matrix[tuple(np.transpose(MOVES))] = rates
    return matrix - np.diag(matrix.sum(axis=1))


@pytest.fixture(scope="module")
def steps():
    histories = [[0, 1, 0, 2], [0, 3, 3, 1, 2], [1, 3], [0, 3, 2], [1, 1, 3, 0], [0, 0], [0, 0]]
    rows = [(who, *pair) for who, h in enumerate(histories) for pair in itertools.pairwise(h)]
    subject, before, seen = np.transpose(rows)
    random = np.random.default_rng(0)
    gap, covariate = random.uniform(0.2, 2, len(rows)), random.normal(size=(len(rows), 1))
    gap[-1], covariate[-1] = gap[-2], covariate[-2]
    start = np.where(before < 3, before, -1)
    return Steps(subject, start, seen, seen == 2, gap, covariate, POSSIBLE)


def brute_force(steps, rates, effects):
    total = 0.0
    for _, start, seen, exact, gap, covariates in zip(*steps[:6], strict=True):
        matrix = generator(rates * np.exp(covariates @ effects))
        if start >= 0:
            shares = np.eye(3)[start]
        shares = shares @ linalg.expm(matrix * gap)
        shares = (shares @ (matrix - np.diag(np.diag(matrix))) if exact else shares) * POSSIBLE[
            seen
        ]
        total += np.log(shares.sum())
        shares /= shares.sum()
    return total


@given(st.lists(st.floats(-4, 1), min_size=4, max_size=4), st.floats(0, 6), st.floats(-0.5, 0.5))
def test_censored_states_exact_entries_and_changing_covariates(steps, logs, quicker, effect):
    rates = np.exp(np.add(logs, [quicker, quicker, 0, 0]))
    effects = effect * np.array([[1, -1, 0.5, 0]])
    model = StageModel(rates, STATES, MOVES, effects, ("z",))
    assert_allclose(log_likelihood(model, arrange(steps)), brute_force(steps, rates, effects), 1e-9)


def test_gradient_matches_finite_differences(steps):
    single = (steps.start >= 0) & (steps.seen < 3)
    steps = Steps(*(part[single] for part in steps[:6]), POSSIBLE)
    panel = dataclasses.replace(arrange(steps), series_only=True)
    rates, effects = np.full(4, 0.3), np.array([[0.2, 0, -0.1, 0.3]])
    model = StageModel(rates, STATES, MOVES, effects, ("z",))
    slopes = jax.jit(jax.grad(lambda at: model.replace({"rates": at}).log_likelihood(panel)))(rates)
    expected = optimize.approx_fprime(rates, lambda at: brute_force(steps, at, effects))
    assert_allclose(slopes, expected, rtol=1e-5)
    assert np.isnan(log_likelihood(model.replace({"rates": 100.0}), panel))


def test_resampling_keeps_each_subject_whole(steps):
    panel, model = arrange(steps), StageModel(np.ones(4), STATES, MOVES)
    again = eqx.filter_jit(model.simulate_data)(jax.random.key(1), panel)
    old, new = (np.hstack([b.chunks.weight.ravel() for b in p.blocks]) for p in (panel, again))
    times = [
        (who, float(np.ravel(blocks.chunks.weight)[place]))
        for blocks in again.blocks
        for who, place in zip(np.asarray(blocks.subject), np.asarray(blocks.place), strict=True)
    ]
    # The last two subjects are alike, and share one weight.
    drawn = {pair for pair in times if pair[0] < 6}
    assert len(drawn) == 6
    assert sum(weight for _, weight in drawn) == 7
    assert not new[old == 0].any()
    assert not np.array_equal(old, new)


def chain(*rates):
    times = np.array([0.5, 2.0, 9.0])
    return StageModel(np.array(rates), STATES, ((0, 1), (1, 2)), times=times, targets=(2,))


def test_equal_rates_give_the_erlang_answer():
    found, erlang = derived(chain(0.4, 0.4), None), stats.erlang(2, scale=2.5)
    assert_allclose(found["reached"], erlang.cdf([0.5, 2, 9]), rtol=1e-12)
    assert_allclose([found["mean"], found["median"]], [5, erlang.median()], rtol=1e-12)


def test_rates_a_million_apart():
    found, times = derived(chain(4e5, 0.4), None), np.array([0.5, 2, 9])
    assert_allclose(found["reached"], 1 - np.exp(-0.4 * times) / (1 - 1e-6), rtol=1e-9)
    assert_allclose(found["median"], np.log(2 / (1 - 1e-6)) / 0.4, rtol=1e-9)


def test_a_target_that_some_never_reach():
    def of(rates):
        model = StageModel(np.array(rates), STATES, ((0, 1), (0, 2)), targets=(1,))
        return derived(model, None)

    found = of([0.3, 0.1])
    assert "mean" not in found
    assert_allclose([found["ever_reached"], found["median"]], [0.75, np.log(3) / 0.4])
    assert of([0.1, 0.3])["median"] == np.inf


def test_anonymous_panels_of_similar_size_have_the_same_shapes():
    def panel(people):
        gap, zeros = np.random.default_rng(0).uniform(0.2, 2, people), np.zeros(people, int)
        seen, none = np.arange(people) % 3, np.zeros((people, 0))
        return arrange(Steps(np.arange(people), zeros, seen, seen == 2, gap, none, POSSIBLE))

    first, second = (jax.tree.flatten(panel(people).anonymous()) for people in (700, 680))
    assert first[1] == second[1]
    assert list(map(np.shape, first[0])) == list(map(np.shape, second[0]))
