"""Sizes of posteriors, sweeps and budget searches are refused before their memory is taken."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxhiv
from jaxhiv import InputError
from jaxhiv.inference.bayes import memory
from jaxhiv.inference.bayes.pooling import pooled_intervals
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.uncertainty import intervals
from tests.inference.toy_models import Normal
from tests.sweeps.toys import VARY, wave

# A refusal is provoked in a process that may take only this much more memory than its imports.
UNDER_A_CAP = """
import resource, tomllib
import jax, jax.numpy as jnp, numpy as np
import jaxhiv
from jaxhiv.models import CountData
from jaxhiv.parameters import POSITIVE, parameter
from tests.inference.toy_models import Rates
from tests.sweeps.toys import VARY, wave

jaxhiv.configure(devices=1)
BUDGET = "jaxhiv/datasets/care-cascade/budget.toml"
UNIFORM = VARY["x"]

class Projected(Rates):
    def derived(self, data):
        return {"projection": self.rates[0] * jnp.arange(5000.0)}

class Table(Rates):
    cells: jax.Array = parameter(POSITIVE, axes=("row", "column"), default=1.0)

def wide(**drawn):
    return {"array": jnp.zeros(10**10), "row": jnp.zeros(200_000), "sum": sum(drawn.values())}

def many(count, table):
    return {f"x{number}": table for number in range(count)}

def sweep_grid(columns, points):
    vary = many(columns, UNIFORM | {"points": points})
    jaxhiv.sweep(wide, vary=vary, design="grid", outputs="sum")

def programmes(count):
    programme = {"current": 1, "unit_cost": 1, "people": 1, "multiply": {"testing": 2}}
    budget = {"start": 2026, "minimise": "deaths", "programmes": many(count, programme)}
    with open("jaxhiv/datasets/test-and-treat/model.toml", "rb") as file:
        return tomllib.load(file) | {"budget": budget}

fitted = jaxhiv.fit(Projected(np.ones(2)), CountData(np.array([[3.0, 10], [4, 12]])))
table = Table(np.ones(2), cells=np.ones((1000, 1000)))
per_cell = {"cells": UNIFORM | {"per": ["row", "column"]}}
jaxhiv.sweep, jaxhiv.sensitivity, jaxhiv.optimise, jaxhiv.sample_posterior
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
cap = int(status["VmSize"].split()[0]) * 1024 + 1_000_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for call in CALLS:
    try:
        eval(call)
        print("accepted")
    except (jaxhiv.InputError, MemoryError) as error:
        print(type(error).__name__, error)
"""

REFUSALS = {
    "jaxhiv.sample_posterior(fitted, draws=100_000)": "--draws is 100,000. With 5,002 quantities",
    "jaxhiv.sample_posterior(fitted, draws=100_000, method='svi')": "Give --draws 59952 or fewer",
    "jaxhiv.sample_posterior(fitted, draws=100_000, method='importance')": "limit is 300,000,000",
    "jaxhiv.optimise(BUDGET, starts=10**10)": "--starts is 10,000,000,000, above the limit",
    "jaxhiv.optimise(BUDGET, draws=10**10, uncertainty='nuts')": "--draws is 10,000,000,000",
    "jaxhiv.optimise(programmes(201))": "budget.programmes: 201 are more than the limit",
    "jaxhiv.sweep(wave, vary=VARY, draws=10**12)": "1,073,741,824, with --draws",
    "jaxhiv.sweep(wave, vary=VARY, draws=10**9, chunk=10**9)": "Give --chunk 11184810 or less",
    "jaxhiv.sweep(wave, vary=VARY, draws=10**9, chunk=1)": "limit of 1,048,576 parts",
    "jaxhiv.sweep(wave, vary=VARY, draws=8, workers=10**6)": "--workers is 1,000,000",
    "sweep_grid(columns=1, points=10**9)": "'x0' has 1,000,000,000 points",
    "sweep_grid(columns=800, points=10**6)": "more combinations than the limit",
    "jaxhiv.sweep(wide, vary=many(1001, UNIFORM), draws=8)": "sweep.vary: 1,001 quantities",
    "jaxhiv.sweep(table, vary=per_cell, draws=8)": "limit of 10,000 drawn columns",
    "jaxhiv.sweep(wide, vary=VARY, draws=8, outputs='row')": "sweep.outputs: 200,000 elements",
    "jaxhiv.sweep(wide, vary=VARY, draws=8, outputs='array[3]')": "'array' has 10,000,000,000",
    "jaxhiv.sensitivity(wave, vary=VARY, draws=10**9)": "Give fewer --draws or --outputs",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The cap is set from /proc.")
def test_every_size_is_refused_under_a_cap_on_memory():
    script = f"CALLS = {list(REFUSALS)!r}\n{UNDER_A_CAP}"
    root = Path(__file__).parents[1]
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=root, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stdout + run.stderr
    for line, (call, expected) in zip(run.stdout.splitlines(), REFUSALS.items(), strict=True):
        assert expected in line, call


@pytest.mark.parametrize("method", ["nuts", "svi", "importance"])
def test_the_draws_that_a_refusal_offers_are_the_most_that_fit(method):
    def check(draws):
        memory.check_posterior_size(Uncertainty(method, draws=draws), 30, lambda: 6000)

    with pytest.raises(InputError) as refusal:
        check(100_000)
    offered = int(re.search(r"Give --draws (\d+)", str(refusal.value))[1])
    assert offered >= 10_000
    check(offered)
    with pytest.raises(InputError):
        check(offered + 1)


def test_default_draws_are_allowed_without_tracing_the_model():
    memory.check_posterior_size(Uncertainty("nuts"), 10**6, lambda: pytest.fail("It was traced."))


def test_a_joint_fit_keeps_its_result_when_more_draws_would_not_fit():
    fitted = jaxhiv.fit(Normal(0.0, 1.0), np.linspace(-3, 3, 10))
    refused = []

    def sample(fitted, options):
        if options.draws > 200:
            refused.append(options.draws)
            raise memory.TooManyDrawsError("Too many.")
        return intervals(fitted, options)

    def far_in_the_tail(draws):
        # The groups agree only at a few draws, so each would be sampled again.
        return 5 + 10 * draws["mean"][:, None]

    options = Uncertainty("importance", draws=200)
    joint, _ = pooled_intervals({"a": fitted, "b": fitted}, options, far_in_the_tail, sample)
    assert refused == [800]
    assert "Too few draws of this group" in joint["a"].posterior.reason


def test_a_grid_may_have_more_columns_than_numpy_has_axes():
    vary = {f"x{number}": {"values": [1.0]} for number in range(70)}
    vary |= {"tens": {"values": [10, 20]}, "hundreds": {"values": [100, 200, 300]}}
    result = jaxhiv.sweep(lambda **drawn: sum(drawn.values()), vary=vary, design="grid")
    np.testing.assert_array_equal(result.draws["output"], [180, 280, 380, 190, 290, 390])


def test_a_chunk_beyond_the_draws_is_harmless():
    assert len(jaxhiv.sweep(wave, vary=VARY, draws=10, chunk=10**12).draws) == 10
