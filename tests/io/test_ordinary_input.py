"""Files as R, TESSy and people write them."""

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from jaxhiv import InputError, read_table
from jaxhiv.io.files.toml import load_toml
from jaxhiv.io.incubation.layouts import TimeFrame
from jaxhiv.io.incubation.waiting_times import read_waiting_times
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.stages.covariates import complete_visits
from jaxhiv.io.stages.structure import read_structure
from jaxhiv.io.tables import read_counts

INF = np.inf


def table(text, **options):
    return read_table(text.replace(";", "\n").encode(), **options)


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("time;3;5+", [[3, 3], [5, INF]]),
        ("lower,upper,event;3,3,1;5,5,0", [[3, 3], [5, INF]]),
        ("lower,upper,status;1,3,3;5,,0", [[1, 3], [5, INF]]),
        ("time1,time2,status;5,1,0;3,1,1;4,1,2;1,2,3", [[5, INF], [3, 3], [-INF, 4], [1, 2]]),
    ],
)
def test_r_s_ways_to_write_censoring(text, ends):
    rows = read_waiting_times(table(text), TimeFrame())
    assert np.column_stack([rows.lower, rows.upper]).tolist() == ends


@pytest.mark.parametrize("headers", ["tstart,tstop", "start,stop"])
def test_r_s_counting_process_is_delayed_entry(headers):
    rows = read_waiting_times(table(f"{headers},status;2,5,1"), TimeFrame())
    assert (rows.truncated_below[0], rows.upper[0]) == (2, 5)


def test_an_event_that_contradicts_its_interval_is_refused():
    with pytest.raises(InputError, match=r"row 3.*--ignore event"):
        read_waiting_times(table("lower,upper,event;1,2,1;3,4,0"), TimeFrame())


def test_codes_are_a_slope_with_a_warning_or_a_factor_on_request():
    text = "time,stage;1,1;2,2;3,10;4,2"
    plain, asked = table(text), table(text, factors="stage")
    assert read_waiting_times(plain, TimeFrame(), covariates=["stage"]).covariates == ("stage",)
    assert "--factor stage" in plain.warnings[0]
    typed = read_table(pd.DataFrame({"time": [1, 2, 3], "stage": pd.Categorical([1, 2, 10])}))
    for source in (asked, typed):
        rows = read_waiting_times(source, TimeFrame(), covariates=["stage"])
        assert (rows.covariates, source.warnings) == (("stage_2", "stage_10"), [])


def test_incomplete_rows_are_refused_or_dropped_and_counted():
    text = "time,event,age;1,1,30;2,NA,40;3,1,;4,0,50;5,1,UNK"
    with pytest.raises(InputError, match=r"row 3.*--drop-incomplete"):
        jaxhiv.incubation(table(text), family="turnbull")
    result = jaxhiv.incubation(table(text, drop_incomplete=True), family="turnbull")
    assert (result.inputs[0]["rows"], result.inputs[0]["rows_left_out"]) == (4, {"incomplete": 1})
    rows = read_waiting_times(table(text, drop_incomplete=True), TimeFrame(), covariates=["age"])
    assert rows.lower.tolist() == [1, 4]


def test_a_last_visit_needs_no_covariate():
    text = "subject,time,state,age;a,0,1,30;a,1,NA,31;a,2,1,;a,3,2,"
    structure = read_structure("1-2", 50)
    with pytest.raises(InputError, match=r"row 3.*--drop-incomplete"):
        complete_visits(table(text), "age", structure)
    kept = complete_visits(table(text, drop_incomplete=True), "age", structure)
    assert kept.row_numbers.tolist() == [2, 5]


@pytest.mark.parametrize(
    "rule", ["-,-", "--,--", "----,-----", "----------", "\u2014,\u2014", "=== ===,"]
)
@pytest.mark.parametrize("rows", ["1985,3", "1985,3;1986,0;1987,0"])
def test_a_row_of_dashes_under_the_header_is_skipped(rule, rows):
    counts = read_counts(table(f"year,cases;{rule};{rows}"))
    assert (counts.labels[0], counts.values.sum()) == ("1985", 3)


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("year,diagnoses;1990,3", True),
        ("year,HIV diagnoses;1990,3", True),
        ("year,group,HIV diagnoses;1990,men,3", True),
        ("Indicator,year,cases;HIV diagnoses,1990,3", True),
        ("year,AIDS diagnoses;1990,3", False),
        ("year of diagnosis,cases;1990,3", False),
    ],
)
def test_hiv_diagnoses_are_not_taken_for_aids_cases_in_silence(text, warns):
    read_counts(source := table(text))
    assert any("jaxhiv cd4" in warning for warning in source.warnings) == warns


def test_check_is_silent_on_columns_that_no_model_uses():
    text = (
        "recordid,dateofdiagnosisisodate,dateofdiagnosisweek,cd4band;"
        "1,2013-03-27,2013-13,350+;2,2013-05-01,2013-18,200;3,2014-01-09,2014-02,<50"
    )
    assert jaxhiv.check(table(text)).warnings == []


def test_naming_the_column_of_diagnoses_is_no_slip():
    assert table("year,hiv;1990,3", columns={"diagnoses": "hiv"}).warnings == []


def test_a_guessed_encoding_of_toml_is_a_warning_of_the_result(tmp_path):
    @records_inputs
    def analysis(text):
        (tmp_path / "model.toml").write_bytes(text.encode("gbk"))
        load_toml(tmp_path / "model.toml")
        return jaxhiv.Result(model="own", title="Own")

    assert "save the file as UTF-8" in analysis('groups = ["\u7537\u6027"]').warnings[0]
    assert analysis('# \u7537\u6027\ngroups = ["men"]').warnings == []
