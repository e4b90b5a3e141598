import json
import tomllib

import equinox as eqx
import numpy as np
import pytest
import tomli_w
from numpy.testing import assert_allclose

from jaxhiv.durations import (
    FAMILIES,
    Exponential,
    Mixture,
    MultiState,
    PiecewiseHazard,
    Shifted,
    Staged,
    Summed,
    Weibull,
)
from jaxhiv.errors import InputError
from jaxhiv.io.durations import describe_duration, read_duration

pytestmark = pytest.mark.slow

WEIBULL = {"family": "weibull", "shape": 2.5, "scale": 132}


def write_result(folder, **changes):
    result = {"format": 1, "converged": True, "unit": "months", "duration": WEIBULL, **changes}
    (folder / "result.json").write_text(json.dumps(result))


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("weibull:shape=2.5,scale=11", Weibull(2.5, 11)),
        (" Weibull: Scale = 11, shape = 2.5 ", Weibull(2.5, 11)),
        ("exponential:rate=2,shift=0.5", Shifted(Exponential(2), 0.5)),
        ("exponential:rate=2,unit=quarter", Exponential(8)),
        ("staged:rates=1,2,3", Staged([1, 2, 3])),
        ("staged:rates=4", Staged([4])),
        ("piecewise:hazards=[0.1, 0.2],breaks=5", PiecewiseHazard([0.1, 0.2], (5,))),
        ("piecewise:hazards=1,2,unit=quarters", PiecewiseHazard([4, 8], (0.25,))),
        (Weibull(1, 2), Weibull(1, 2)),
        (
            {
                "family": "summed",
                "unit": "quarters",
                "first": "exponential:rate=1",
                "second": {"family": "exponential", "rate": 1, "unit": "years"},
            },
            Summed(Exponential(4), Exponential(1)),
        ),
    ],
)
def test_written_forms(spec, expected):
    assert describe_duration(read_duration(spec)) == describe_duration(expected)


def test_description_survives_json_and_toml_to_the_bit():
    random = np.random.default_rng(0).random
    parts = [kind(*random(1 if kind is Exponential else 2)) for kind in FAMILIES.values()]
    parts += [
        PiecewiseHazard(random(3), np.sort(random(2))),
        PiecewiseHazard(random(1)),
        Summed(Shifted(Staged(random(2)), random()), MultiState([[0, 1 / 3], [2, 0]], random(2))),
        MultiState([[0, 1], [2, 0]], [0, 1], [1 / 3, 2 / 3]),
    ]
    duration = Mixture(parts, np.full(len(parts), 1 / len(parts)))
    mapping = describe_duration(duration)
    for stored in (json.loads(json.dumps(mapping)), tomllib.loads(tomli_w.dumps(mapping))):
        assert eqx.tree_equal(read_duration(stored, unit="days"), duration)


def test_longini():
    incubation = read_duration("longini", unit="months")
    death = read_duration("longini-death", unit="months")
    assert_allclose([incubation.mean(), death.mean()], [117.73, 141.54], atol=0.005)
    assert_allclose([incubation.quantile(0.5), death.quantile(0.5)], [99.07, 123.96], atol=0.005)
    assert_allclose(incubation.cdf(60.0), 0.2641, atol=5e-5)
    assert_allclose(read_duration("longini").mean() * 12, incubation.mean())


def test_bacchetti_moss():
    duration = read_duration("bacchetti-moss")
    assert_allclose(duration.quantile(0.5), 9.8, atol=0.05)
    assert_allclose(duration.cdf([9.0, 30.0]), [0.45, 0.96], atol=0.0051)
    assert_allclose(read_duration("bacchetti-moss", unit="months").breaks[:2], (12, 24))


def test_earlier_result_is_converted_from_its_unit(tmp_path):
    write_result(tmp_path)
    for spec in (tmp_path, str(tmp_path / "result.json"), "result.json"):
        assert_allclose(read_duration(spec, base_dir=tmp_path).scale, 11)
    assert_allclose(read_duration(tmp_path, unit="weeks").scale, 11 * 365.25 / 7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"converged": False}, "did not converge"),
        ({"duration": None}, "holds no 'duration'"),
        ({"format": 2}, "format 2"),
        ({"unit": None}, "does not say its 'unit'"),
        ({"duration": {**WEIBULL, "scale": None}}, "result.json: 'scale' must be one number"),
        ({"duration": "result.json"}, "refers to itself"),
    ],
)
def test_unusable_result(tmp_path, changes, message):
    write_result(tmp_path, **changes)
    with pytest.raises(InputError, match=message):
        read_duration(tmp_path)


def test_file_that_is_no_result(tmp_path):
    with pytest.raises(InputError, match="is missing"):
        read_duration(tmp_path)
    for text, message in (("year,cases", "cannot be read as JSON"), ("[]", "not a jaxhiv result")):
        (tmp_path / "result.json").write_text(text)
        with pytest.raises(InputError, match=message):
            read_duration(tmp_path)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("weibul:shape=2,scale=3", "Did you mean 'weibull'"),
        ("weibull:shap=2,scale=3", "Did you mean 'shape'"),
        ("gamma:shape=2,scale=3", "gamma has no 'scale'"),
        ("weibull:shape=2", "'scale' is missing"),
        ("weibull", "'shape' is missing"),
        ("weibull:2,3", "has no name"),
        ("shape=2,scale=3", "begin with the family"),
        ("weibull:shape=2,5,scale=3", "'shape' must be one number"),
        ("weibull:shape=two,scale=3", "not 'two'"),
        ("weibull:shape=2,shape=3", "given twice"),
        ("weibull:shape=-2,scale=3", "shape must be above 0"),
        ("weibull:shape=nan,scale=3", "shape must be above 0"),
        ("weibull:shape=2,scale=3,unit=monts", "Did you mean 'months'"),
        ("piecewise:hazards=1,2,breaks=0,1", "2 hazards need 1 break"),
        ("piecewise:hazards=1,2,3,breaks=2,1", "increasing"),
        ("longni", "Did you mean 'longini'"),
        ("out/result.json", "does not exist"),
        ("", "is not a duration"),
        (11, "is not a duration"),
        ({"shape": 2}, "no 'family'"),
        ({**WEIBULL, "shape": True}, "one number"),
        ({"family": "staged", "rates": []}, "one or more"),
        ({"family": "multistate", "transitions": [[0, 1], [0]], "exits": [1, 1]}, "equal length"),
        ({"family": "mixture", "components": ["longini"], "weights": [0.5]}, "sum to 1"),
        ({"family": "mixture", "components": ["longini", 3], "weights": [1, 0]}, "components.1: 3"),
    ],
)
def test_faults_are_named(spec, message):
    with pytest.raises(InputError, match=message):
        read_duration(spec)
