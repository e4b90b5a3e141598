"""What `backcalc` reads, and what it refuses. Nothing here needs a fit."""

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app
from jaxhiv.io.backcalc.series import read_series
from jaxhiv.io.backcalc.treatment_file import merged, read_treatment
from jaxhiv.io.files.toml import load_toml

GOOD = "year,cases\n1981,1\n1982,4\n1983,9\n1984,20\n1985,38\n"
WEIBULL = "--incubation weibull:shape=2.5,scale=11"
ZEROS = "year,group,cases\n" + "".join(f"{y},a,{y - 1980}\n{y},b,0\n" for y in range(1981, 1986))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GOOD.replace(",9", ",-9"), WEIBULL, "row 4"),
        (GOOD.replace(",9", ",-9"), WEIBULL, "negative"),
        ("start,end,cases\n1978,1982,1\n1981,1983,4\n1983,1984,9\n", WEIBULL, "overlap"),
        (GOOD + "1983,2\n", WEIBULL, "1983 is given twice"),
        (ZEROS, WEIBULL, "group 'b' is zero"),
        (ZEROS, f"{WEIBULL} --max-groups 1", "--max-groups"),
        (GOOD, f"{WEIBULL} --max-steps 4", "--max-steps"),
        ("year,cases\n1981,1\n1982,4\n", WEIBULL, "too few"),
        (GOOD, "--incubation weibull:shape=2.5,scale=132", "wrong unit"),
        (GOOD, "--incubation weibull:shape=2.5,scale=11,shift=6", "earlier --start"),
        (GOOD, "", "Give --incubation"),
        (GOOD, f"{WEIBULL} --start 1983", "--start is 1983"),
        (GOOD, f"{WEIBULL} --forecast 2010", "not a calendar year"),
        (GOOD, f"{WEIBULL} --growth 0.1", "needs --forecast"),
        (GOOD, f"{WEIBULL} --order 5", "from 1 to 4"),
        (GOOD, f"{WEIBULL} --smoothing margnal", "Did you mean 'marginal'"),
        (GOOD, f"{WEIBULL} --smoothing 0", "above 0"),
        (GOOD, f"{WEIBULL} --errors normal", "negative-binomial"),
        (GOOD, f"{WEIBULL} --death-rate 15", "from 0 to 1"),
        (GOOD, f"{WEIBULL} --incubation-from 1983", "is not understood"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, text, options, message):
    (file := tmp_path / "cases.csv").write_text(text)
    run = CliRunner().invoke(app, ["backcalc", str(file), *options.split()])
    assert run.exit_code == 2 and message in run.stderr


def test_quarters_are_extended_both_ways_and_gaps_are_unobserved():
    text = b"year,cases\n1985-Q1,3\n1985-Q2,5\n1985-Q4,8\n1986-Q1,9\n1986-Q2,\n"
    series = read_series(jaxhiv.read_table(text), start=1984.5, forecast=1)
    np.testing.assert_allclose(series.edges, np.arange(1984.5, 1987.3, 0.25))
    np.testing.assert_array_equal(series.counts[:, 0], [np.nan, np.nan, 3, 5, np.nan, 8, 9])


def test_a_yearly_scenario_is_spread_over_months_and_must_cover_them():
    months = {"year": [f"1985-{month:02}" for month in range(1, 13)], "cases": range(12)}
    plan = {"year": [1986], "infections": [120]}
    np.testing.assert_allclose(read_series(jaxhiv.read_table(months), scenario=plan).planned, 10)
    with pytest.raises(jaxhiv.InputError, match="no infections for 1987-01"):
        read_series(jaxhiv.read_table(months), scenario=plan, forecast=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"uptake": {"chances": [11, 45]}}, "uptake.chances"),
        ({"uptake": {"years": [1999, 1996]}}, "must rise"),
        ({"stages": {"forward": [0.3]}}, "6 'forward' rates"),
        ({"haart": {"pathways": [{"legs": ["hart_to_aids"]}]}}, "Did you mean 'haart_to_aids'"),
        ({"groups": {"other": {"kappa": 0.1}}}, "Did you mean 'others'"),
        ({"kapa": 0.1}, "Did you mean 'kappa'"),
    ],
)
def test_a_bad_treatment_file_names_its_key(change, message):
    content = merged(load_toml(jaxhiv.example("dutch-aids") / "treatment.toml"), change)
    with pytest.raises(jaxhiv.InputError, match=message):
        read_treatment(content, ("drug users", "others"))
