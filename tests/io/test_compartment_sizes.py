"""Every size of a compartment file has a limit, which is met before memory is spent."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import jaxhiv
from jaxhiv.models.compartments import formulas

pytestmark = pytest.mark.slow

MODEL = {
    "format": 2,
    "first_year": 2000,
    "last_year": 2003,
    "steps_per_year": 4,
    "compartments": ["ill"],
    "parameters": {"yearly": 100},
    "flows": [{"name": "infections", "to": "ill", "number": "yearly"}],
}
PLACES = {"strata": {"place": list(range(200))}, "compartments": {"ill": []}}
LONGEST = {"first_year": 0, "last_year": 4999, "steps_per_year": 1}
EXIT = {"from": "ill", "rate": "yearly"}
HALVED = {"start": 2001, "multiply": {"yearly": 0.5}}
CURVE = {"value": 1, "by": "place", "smooth": 0.021, "change_sd": 1}
SERIES = {"output": "infections", "years": [2000], "values": [3]}
PROGRAMME = {"current": 1, "unit_cost": 1, "people": 1, "multiply": {"yearly": 0.5}}
# Address space for the subprocess, of which JAX reserves much and uses little.
MEMORY_CAP = 4 * 2**30


def many(count, entry, prefix="x"):
    return {f"{prefix}{k}": entry for k in range(count)}


def with_parameters(parameters):
    return {"parameters": MODEL["parameters"] | parameters}


def doubling(count):
    return with_parameters({"p0": 1} | {f"p{k + 1}": f"p{k} + p{k}" for k in range(count)})


def budget(count):
    return {"budget": {"start": 2001, "programmes": many(count, PROGRAMME)}}


OVERSIZED = {
    "strata: 70 are more than the limit of 16": {"strata": many(70, ["only"])},
    "parameters: 2,001 are more": {"parameters": many(2001, 1)},
    "forces: 201 are more": {"forces": many(201, {"infectious": "ill"})},
    "outputs: 501 are more": {"outputs": many(501, "ill")},
    "shown: 501 are more": {"shown": ["ill"] * 501},
    "observations: 201 are more": {"observations": many(201, SERIES)},
    "scenarios: 201 are more": {"scenarios": many(201, HALVED)},
    "scenarios: 1,001 changes": {"scenarios": {"a": [HALVED] * 1001}},
    "scenarios.a: the formula is too long": {"scenarios": {"a": [HALVED] * 200}},
    "budget.programmes: 101 are more": budget(101),
    "budget.programmes: the formula is too long": budget(100),
    "flows: 501 are more": {"flows": [EXIT] * 501},
    "flows: 501 names": {"flows": [EXIT | {"name": list(many(501, None))}]},
    "flows: 25,000 routes": {
        "compartments": list(many(50, None)),
        "flows": [{"from": "everyone", "rate": 1}] * 500,
    },
    "durations: 1,200 durations": PLACES | {"durations": many(6, {"by": "place", "value": {}})},
    "500,000,000 rates": PLACES | LONGEST | {"flows": [EXIT] * 500},
    "reported values": PLACES | LONGEST | {"outputs": many(500, "ill")},
    "values are more than the limit of 1,000,000": PLACES | with_parameters(many(1999, CURVE)),
    "parameters.x: table: 50,000 years": with_parameters(
        {"x": {"table": dict.fromkeys(range(50_000), 1)}}
    ),
    "at most 200 knots": with_parameters({"x": {"value": 1, "smooth": 1e-9, "change_sd": 1}}),
    "at most 2,000 characters": {"outputs": {"x": "ill" + " + ill" * 400}},
    "more than 20 deep": with_parameters({f"p{k}": f"p{k + 1}" for k in range(30)} | {"p30": 1}),
    "the limits are 20,000 terms": doubling(40),
    "limit of 200,000 terms": doubling(11) | {"flows": [{"from": "ill", "rate": "p11"}] * 500},
    "limit of 20,000,000 pieces": PLACES
    | LONGEST
    | with_parameters({"x": {"by": "place", "value": 2001}})
    | {"compartments": ["ill"], "flows": [{"from": "ill", "rate": "after(x) * after(x + 1)"}]},
    "priors: 38,400 fitted values": PLACES
    | with_parameters({"x": CURVE})
    | {"observations": {"x": SERIES}},
    "limit of 500 groups": PLACES
    | {
        "priors": {"yearly": {"distribution": "lognormal", "sigma": 1}},
        "observations": {"x": {"output": "infections", "file": "groups.csv"}},
    },
}

REFUSE_EACH = f"""
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, ({MEMORY_CAP}, {MEMORY_CAP}))
import jaxhiv
jaxhiv.configure()
messages = []
for model in json.load(sys.stdin):
    command = jaxhiv.calibrate if "observations" in model else jaxhiv.load_model
    try:
        (jaxhiv.optimise if "budget" in model else command)(model)
        messages.append("accepted")
    except jaxhiv.InputError as error:
        messages.append(str(error))
print(json.dumps(messages))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Needs a cap on memory")
def test_each_size_is_refused_under_a_cap_on_memory(tmp_path):
    rows = [f"2000,{k % 200}+{k // 200},1" for k in range(600)]
    (tmp_path / "groups.csv").write_text("\n".join(["year,group,count", *rows]))
    models = json.dumps([MODEL | changes for changes in OVERSIZED.values()])
    models = models.replace('"groups.csv"', json.dumps(str(tmp_path / "groups.csv")))
    command = [sys.executable, "-c", REFUSE_EACH]
    done = subprocess.run(command, input=models, text=True, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr
    pairs = zip(OVERSIZED, json.loads(done.stdout), strict=True)
    assert {words: message for words, message in pairs if words not in message} == {}


def test_200_scenarios_of_one_parameter_each_avert_their_own_number():
    starts, numbers = np.linspace(2000.1, 2003.5, 200), np.linspace(0, 99, 200)
    scenarios = {
        f"s{k}": {"start": start, "set": {"yearly": number}}
        for k, (start, number) in enumerate(zip(starts, numbers, strict=True))
    }
    result = jaxhiv.simulate(MODEL | {"scenarios": scenarios})
    averted = [result.estimates[f"infections_averted[{name}]"].value for name in scenarios]
    np.testing.assert_allclose(averted, (100 - numbers) * (2004 - starts), rtol=1e-9)


def test_scenarios_that_change_a_formula_and_its_parts_do_not_mix():
    parameters = {"part": 10, "yearly": "10 * part", "leaving": "0.001 * ill"}
    scenarios = {
        "part": {"start": 2002, "multiply": {"part": 0.5}},
        "whole": {"start": 2001, "end": 2001.1, "add": {"yearly": 30, "leaving": 1}},
        "both": {"start": 2003, "set": {"yearly": "part", "part": 1, "leaving": 0}},
    }
    base = MODEL | {
        "parameters": parameters,
        "flows": [*MODEL["flows"], {"from": "ill", "rate": "leaving"}],
    }
    together = jaxhiv.load_model(base | {"scenarios": scenarios})
    for name, infections in {"part": 300, "whole": 403, "both": 301}.items():
        course = together.simulate(name)
        assert float(course["infections"].sum()) == pytest.approx(infections)
    alone = jaxhiv.load_model(base | {"scenarios": {"both": scenarios["both"]}})
    np.testing.assert_allclose(course["ill"], alone.simulate("both")["ill"], rtol=1e-9)


def test_a_formulas_pickle_does_not_hold_its_cached_hash():
    node = formulas.apply("exp", formulas.leaf("parameter", "rate"))
    before = pickle.dumps(node)
    assert pickle.loads(before) in {node}
    assert pickle.dumps(node) == before
