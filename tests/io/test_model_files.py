import json
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app
from jaxhiv.durations import Exponential, Weibull
from jaxhiv.io.transmission.aids_counts import read_aids_counts
from jaxhiv.io.transmission.file import read_model_file

TEXT = (jaxhiv.example("us-aids") / "scenario-1.toml").read_text()
CASES = (jaxhiv.example("us-aids") / "cases-1.csv").read_text()


def refusal(folder, command, model=TEXT, cases=CASES):
    (folder / "model.toml").write_text(model)
    (folder / "cases-1.csv").write_text(cases)
    ran = CliRunner().invoke(app, [command, str(folder / "model.toml")])
    assert ran.exit_code == 2, ran.output
    return ran.stderr


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("mortality =", "mortalty =", ["unknown key 'mortalty'", "Did you mean 'mortality'"]),
        (
            "mortality = 0.025",
            "mortality = -0.025",
            ["mortality = -0.025", "greater than or equal"],
        ),
        ("at_risk = [3_738_400, ", "at_risk = [", ["at_risk", "7 values for 8 groups"]),
        ("HM  = [0.0071, ", "HM  = [", ["infectivity, row of HM", "7 values for 8 groups"]),
        ("HM  = [0.0071, ", "HM  = [7.1, ", ["infectivity.HM[1]", "less than or equal to 1"]),
        ("HMI = [0.0071", "HMX = [0.0071", ["infectivity", "no group 'HMX'", "Did you mean"]),
        ("[contact_rates]\nHM  = [", "[contact_rates]\nHM  = [-", ["contact_rates.HM[1]"]),
        ("share = 0.55", "share = 0.5", ["diagnoses", "sum to 0.95"]),
        ("bacchetti-moss", "bachetti-moss", ["incubation", "Did you mean 'bacchetti-moss'"]),
        ("last_year = 1993", "last_year = 19930", ["time steps", "--max-steps"]),
        ("last_year = 1993", "last_year = 1970", ["last_year = 1970 is before"]),
        ("format = 1", "format = 2", ["format 2", "Upgrade"]),
        ("initial_infected = 1", "initial_infected = 0", ["initial_infected is 0"]),
        (
            "[adjustments]",
            "[interventions.x]\nstart = 89\n[adjustments]",
            ["interventions.x.start"],
        ),
    ],
)
def test_a_wrong_model_file_is_refused_by_key(tmp_path, old, new, words):
    assert old in TEXT
    message = refusal(tmp_path, "simulate", TEXT.replace(old, new))
    assert all(word in message for word in ["model.toml", *words]), message


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        (
            "".join(row for row in CASES.splitlines(True) if ",FMI," not in row),
            ["no cases for FMI"],
        ),
        (CASES.replace(",FMI,", ",FMX,"), ["row", "'FMX'", "Did you mean"]),
        (CASES + "1999,HM,5\n", ["row 66", "1999 is outside"]),
        (CASES.replace("1981,HM,434", "1981,HM,-434"), ["row 2", "-434"]),
        ("year,cases\n1981,4\n1982,9\n", ["no column 'group'"]),
    ],
    ids=["missing group", "unknown group", "late year", "negative", "no groups"],
)
def test_cases_that_do_not_fit_the_model_are_refused(tmp_path, cases, words):
    message = refusal(tmp_path, "calibrate", cases=cases)
    assert all(word in message for word in ["cases-1.csv", *words]), message


def test_the_scenarios_hold_the_papers_settings():
    first, second, printed = (
        jaxhiv.load_model(jaxhiv.example("us-aids") / f"scenario-{name}.toml")
        for name in ("1", "2", "1-printed-matrix")
    )
    assert first.at_risk.sum() == second.at_risk.sum() == 7e6
    assert second.aids_share.tolist() == [1, 0.5] * 4
    assert first.aids_survival.mean() == pytest.approx(0.1 * 1.5 + 0.55 * 0.87 + 0.35 * 1.01)
    cells = np.argwhere(np.asarray(first.infectivity) != np.asarray(printed.infectivity))
    corrected = {(first.groups[row], first.groups[column]) for row, column in cells}
    assert corrected == {("OM", "HMI"), ("FM", "HMI"), ("FM", "FM"), ("FMI", "OMI")}


def test_another_underreporting_factor_replaces_the_one_in_the_counts():
    content = tomllib.loads(TEXT.replace("underreporting = 1.39", "underreporting = 1.10"))
    counts = read_aids_counts(read_model_file(content), CASES.encode())
    assert counts.adjusted[7, 0] == pytest.approx(434 / 1.39 * 1.10)
    assert np.isnan(counts.adjusted[:7]).all()


def test_values_can_be_given_by_group_name():
    content = tomllib.loads(TEXT) | {
        "incubation": {"OMI": "exponential:rate=0.2", "default": "weibull:shape=2.5,scale=11"},
        "mortality": {"default": 0.02, "FMI": 0.05},
        "contact_rates": {"default": 100, "HM": [300, 200]},
    }
    model = jaxhiv.load_model(content)
    assert [type(part) for part in model.incubation] == [Weibull] * 5 + [Exponential] + [
        Weibull
    ] * 2
    assert model.mortality.tolist() == [0.02] * 7 + [0.05]
    assert model.contact_rates.tolist() == [[300] + [100] * 7, [200] + [100] * 7]


def test_a_partner_study_gives_the_infectivity_of_the_stages(tmp_path):
    rates = np.array([0.0, 0.008, 0.012, 0.061])
    (tmp_path / "result.json").write_text(json.dumps({"converged": True, "stage_rates": [*rates]}))
    study = {"incubation": "longini", "relative_infectivity": {"partner_study": str(tmp_path)}}
    model = jaxhiv.load_model(tomllib.loads(TEXT) | study)
    months = np.array([1 + 1 / 0.625, 1 / 0.019, 1 / 0.016])
    mean = months @ rates[:3] / months.sum()
    np.testing.assert_allclose(model.infectivity_profile.relative, rates[:3] / mean)
    assert model.aids_infectivity == pytest.approx(0.061 / mean)
