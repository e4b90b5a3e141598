import numpy as np
import pandas as pd
import pytest

from jaxhiv import InputError, read_table
from jaxhiv.io.incubation.layouts import TimeFrame
from jaxhiv.io.incubation.waiting_times import read_waiting_times

INF = np.inf


def read(text, clock=None, **options):
    table = read_table(text.replace(";", "\n").encode(), name="cases.csv")
    return read_waiting_times(table, clock or TimeFrame(), **options)


def ends(rows):
    parts = [rows.lower, rows.upper, rows.truncated_below, rows.truncated_above, rows.window]
    return np.column_stack([*parts, rows.count]).tolist()


def test_the_three_layouts_say_the_same():
    expected = [[2, 2, -INF, INF, 0, 2], [5, INF, -INF, INF, 0, 1]]
    assert ends(read("time,event;2,1;5,0;2,1")) == expected
    assert ends(read("lower,upper,count;2,2,2;5,,1")) == expected
    assert (
        ends(read("exposure,onset,event;1980.1,1982.1,1;1981,1986,0;1980.1,1982.1,1")) == expected
    )


def test_an_empty_lower_end_is_zero_and_truncation_at_zero_is_none():
    assert ends(read("lower,upper,truncated_below;,3,0;0,3,")) == [[-INF, 3, -INF, INF, 0, 2]]


def test_an_interval_is_cut_to_its_window():
    rows = read("lower,upper,truncated_below,truncated_above;0,2,1,;4,,,6")
    assert ends(rows) == [[1, 2, 1, INF, 0, 1], [4, 6, -INF, 6, 0, 1]]


def test_an_impossible_row_of_count_zero_is_ignored():
    assert ends(read("lower,upper,count;1,2,3;9,-4,0")) == [[1, 2, -INF, INF, 0, 3]]


def test_a_row_with_both_ends_empty_is_pointed_out():
    table = read_table({"lower": [1, np.nan], "upper": [2, np.nan], "id": [1, 2]})
    read_waiting_times(table, TimeFrame())
    assert "neither end" in table.warnings[0]


def test_a_time_may_pass_its_window_by_rounding_error():
    assert read(f"time,truncated_above;{0.1 + 0.2!r},0.3").exact.all()


def test_the_span_of_observation_becomes_each_row_s_truncation():
    text = "exposure_start,exposure_end,onset;1979,1980,1983;1983,1984,1984.5"
    rows = read(text, TimeFrame(observed_from=1982.5, observed_to="1984-12-31"))
    assert ends(rows) == [[4, 4, 3.5, 6, 1, 1], [1.5, 1.5, -INF, 2, 1, 1]]


def test_a_month_is_a_window_and_dates_come_in_the_unit_asked_for():
    rows = read("exposure,onset;1981-01,1983-01-01", TimeFrame("months"))
    np.testing.assert_allclose([rows.upper, rows.window], [[24], [1]], rtol=0.02)


def test_covariates_are_measured_from_their_references():
    rows = read("time,age,arm,count;1,20,b,3;2,40,a,1;3,50,c,1", covariates=["age", "arm"])
    assert rows.covariates == ("age", "arm_b", "arm_c")
    assert rows.reference == {"age": 30, "arm": "a"}
    assert rows.design.tolist() == [[-10, 1, 0], [10, 0, 0], [20, 0, 1]]
    assert read("time,arm;1,b;2,a", covariates=["arm"], at={"arm": "b"}).covariates == ("arm_a",)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("exposure,onset;1980,1984;1983,1982", {}, r"row 3 .*'1983'.*'1982'.*before exposure"),
        ("time,truncated_above;2,5;7,5", {}, r"row 3 .*'7'.*'5'.*outside its truncation window"),
        ("lower,upper,truncated_below;1,2,2", {}, "row 2 .*outside its truncation window"),
        ("exposure,onset;1980,1986", {"clock": TimeFrame(observed_to=1985)}, "--observed-to 1985"),
        ("time,truncated_below,truncated_above;2,3,1", {}, "window is empty"),
        ("lower,upper;1,2;4,3", {}, "row 3 .*ends before it starts"),
        ("exposure_start,exposure_end,onset;1982,1981,1985", {}, "ends before it starts"),
        ("time;1;-2", {}, "row 3 .*negative"),
        ("time,event;1,1;,1", {}, "row 3 .*missing"),
        ("exposure,onset;1980,1984;1981,", {}, "row 3 .*onset is missing"),
        ("lower,upper;1,2;0,0.5", {"shift": 0.5}, "row 3 .*--shift below 0.5"),
        ("time,count;1,0", {}, "holds nobody"),
        ("lower,upper;0,;0,", {}, "no row limits the time"),
        ("wait,group;1,a", {}, "--column time=HEADER"),
        ("time,cens;1,1", {}, "cens"),
        ("time;1", {"clock": TimeFrame(observed_to=1985)}, "holds durations"),
        ("exposure,onset,truncated_above;1980,1984,1985", {}, "looks like a year"),
        (
            "time,age;1,30;2,",
            {"covariates": ["age"]},
            "row 3 .*'age' is missing.*--drop-incomplete",
        ),
        ("time,age;1,30;2,30", {"covariates": ["age"]}, "same in every row"),
        ("time,age;1,30;2,40", {"at": {"age": 3}}, "not a covariate"),
    ],
)
def test_bad_rows_are_named_with_their_values(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_zero_durations_are_named_and_a_precision_admits_them(public_data):
    patients = pd.read_csv(public_data / "australia-aids-survival.csv")
    table = read_table({"time": patients.death - patients.diag, "event": patients.status == "D"})
    with pytest.raises(InputError, match=r"0 in 29 rows.*--precision"):
        read_waiting_times(table, TimeFrame("days"))
    rows = read_waiting_times(table, TimeFrame("days"), precision=1)
    assert (rows.upper.min(), rows.count.sum()) == (0.5, 2843)
    assert not rows.exact.any()
