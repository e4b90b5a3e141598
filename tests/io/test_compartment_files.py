"""Wrong compartment models are refused, with the key and the remedy."""

import copy
import re

import numpy as np
import pytest

import jaxhiv
from jaxhiv import InputError
from jaxhiv.durations import Weibull
from jaxhiv.io.compartments.loading import load, model_file_text

MODEL = {
    "first_year": 2000,
    "last_year": 2004,
    "strata": {"sex": ["f", "m"], "stage": [1, 2]},
    "compartments": {"well": ["sex"], "ill": ["sex", "stage"]},
    "parameters": {"people": {"by": "sex", "value": [900, 800]}, "contacts": 0.5},
    "initial": {"well": "people"},
    "forces": {"risk": {"infectious": "ill"}},
    "flows": [
        {
            "name": "infections",
            "from": "well",
            "to": "ill",
            "into": {"stage": 1},
            "rate": "contacts * risk",
        },
        {"from": "ill", "rate": 0.1},
    ],
}
MATRIX = {"by": ["sex", "sex"], "value": [[0.5, 0.4], [0, 1]]}
SPLIT = [{"share": 0.6, "to": "well"}, {"share": 0.3}]
UNIFORM = {"distribution": "uniform", "low": 1, "high": 2}


def changed(changes):
    model = copy.deepcopy(MODEL)
    for path, value in changes.items():
        *keys, last = (int(key) if key.isdigit() else key for key in path.split("."))
        node = model
        for key in keys:
            node = node[key] if isinstance(node, list) else node.setdefault(key, {})
        node[last] = value
    return model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows.1.from": "il"}, "flows[2]: there is no compartment 'il'. Did you mean 'ill'?"),
        ({"flows.1.split": SPLIT}, "flows[2]: the shares sum to 0.9. Make them sum to 1"),
        ({"flows.0.into.stage": [0.5, 0.6]}, "flows[1]: the shares sum to 1.1."),
        ({"flows.0.into": {}}, "flows[1]: people who join 'ill' have no stage. Add into"),
        ({"flows.0.into.stage": 3}, "flows[1]: there is no stage '3'."),
        ({"flows.0.where": {"stage": 1}}, "flows[1]: 'well' is not divided by stage"),
        ({"flows.1.after": "stay"}, "flows[2]: give one of rate, number, after, reach, coverage"),
        ({"flows.1.rat": 1}, "unknown key 'flows[2].rat'. Did you mean 'rate'?"),
        ({"flows.1.rate": "0.1 - 0.05 * (time - 2000)"}, "may not be negative"),
        ({"flows.1.rate": "1 / (contacts - 0.5)"}, "flows[2]: the formula has no finite value"),
        ({"flows.1.rate": "infections"}, "flows[2]: 'infections' depends on what the model works"),
        ({"flows.1.rate": "contact"}, "nothing is named 'contact'. Did you mean 'contacts'?"),
        ({"flows.1.rate": "open('x', 'w')"}, "cannot stand in a formula"),
        ({"flows.1.rate": "contacts.real"}, "cannot stand in a formula"),
        ({"flows.1.rate": "(" * 500 + "1" + ")" * 500}, "is not a formula"),
        ({"flows.1.rate": "1" + "+1" * 900}, "flows[2]: "),
        ({"initial.well": 100}, "initial.well: people who join 'well' have no sex."),
        ({"parameters.contacts": "2 * contacts"}, "contacts > contacts never end"),
        ({"parameters.contacts": -1}, "parameters.contacts: each value must be 0 or more"),
        (
            {"parameters.contacts": {"table": {2000: 1, 2002: 1}}},
            "contacts: the table has no value for 2001.",
        ),
        ({"parameters.contacts": {"table": {2001: 1}}}, "the table begins in 2001"),
        ({"parameters.people.value": [1, 2, 3]}, "3 values for the 2 strata of sex"),
        ({"parameters.people.value": {"f": 1}}, "parameters.people: there is no value for m."),
        ({"parameters.well": 1}, "parameters: 'well' is already a name in compartments."),
        (
            {"parameters.mix": MATRIX, "forces.risk.mixing": "mix"},
            "parameters.mix: row 1 sums to 0.9.",
        ),
        (
            {"outputs.cost": "people * ill"},
            "outputs.cost: 'cost' has a parameter that varies",
        ),
        ({"scenarios.a": {"start": 2001, "set": {"people": 1}}}, "scenarios.a: no flow uses"),
        (
            {"scenarios.a": {"start": 2001, "add": {"contacts": -1}}},
            "scenarios.a: flows[1]: the formula",
        ),
        ({"priors.contacts": UNIFORM}, "priors.contacts: a fit starts from the parameter's value"),
        ({"strata.place": list(range(60))}, "240 groups are more than the limit of 200."),
        ({"steps_per_year": 2000}, "10,000 time steps are more than the limit of 5,000."),
        ({"compartments": [f"c{k}" for k in range(51)]}, "51 are more than the limit of 50."),
        ({"format": 3}, "has format 3, and this jaxhiv reads up to 2."),
    ],
)
def test_a_wrong_model_is_refused(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        jaxhiv.load_model(changed(changes))


def test_formulas_that_double_at_each_name_are_refused_at_once():
    doubling = {f"parameters.p{k}": f"p{k - 1} + p{k - 1}" for k in range(1, 60)}
    with pytest.raises(InputError, match="too long"):
        jaxhiv.load_model(changed(doubling | {"parameters.p0": 1}))


def test_a_table_in_a_file_is_read_by_stratum_and_must_be_whole(tmp_path):
    path, rows = tmp_path / "rates.csv", ["year,sex,contacts", "2000,m,2", "2000,f,1", "2001,f,3"]
    model = changed({"parameters.contacts": {"file": str(path), "by": "sex"}})
    path.write_text("\n".join(rows))
    with pytest.raises(InputError, match="has no contacts for m in 2001"):
        jaxhiv.load_model(model)
    path.write_text("\n".join([*rows, "2001,m,4"]))
    np.testing.assert_array_equal(jaxhiv.load_model(model).values["contacts"], [[1, 2], [3, 4]])


def test_a_changed_model_is_written_back_whole(tmp_path):
    parts = {
        "parameters.a": {
            "table": {2002: [1, 2], 2004: 3},
            "by": "sex",
            "interpolate": "end",
            "before": 5,
        },
        "parameters.b": {
            "value": [[1, 2], [3, 4]],
            "by": ["stage", "sex"],
            "smooth": 2,
            "change_sd": 1,
        },
        "durations.stay": {"by": "sex", "value": [Weibull(2.0, 3.0), "gamma:shape=2,rate=1"]},
        "priors.contacts": {"distribution": "lognormal", "sigma": 1},
        "flows.1": {"from": "ill", "after": "stay"},
    }
    model = jaxhiv.load_model(changed(parts))
    model = model.replace({n: 1.5 * np.asarray(value) for n, value in model.parameters().items()})
    (tmp_path / "model.toml").write_text(model_file_text(load(model)))
    again = jaxhiv.load_model(tmp_path / "model.toml")
    assert again.priors == model.priors
    assert again.structure.curves == model.structure.curves
    assert again.structure.flows == model.structure.flows
    for name, value in model.parameters().items():
        np.testing.assert_array_equal(again.parameters()[name], value)
