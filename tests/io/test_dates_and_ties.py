"""One rule for dates and ties, whichever reader meets them."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from jaxhiv import InputError, read_table
from jaxhiv.io.incubation.layouts import TimeFrame
from jaxhiv.io.incubation.waiting_times import read_waiting_times
from jaxhiv.io.stages.structure import read_structure
from jaxhiv.io.stages.visits import read_visits
from jaxhiv.io.tables import read_counts
from jaxhiv.io.tables.days import to_days, to_years
from jaxhiv.io.times.ties import tied


def table(text, **options):
    return read_table(text.replace(";", "\n").encode(), **options)


def in_days(source, **clock):
    rows = read_waiting_times(source, TimeFrame("days", **clock))
    return np.column_stack([rows.lower, rows.upper, rows.window]).tolist()


def turnbull(text, **options):
    return jaxhiv.incubation(table(text), family="turnbull", **options)


def test_a_time_of_day_is_an_instant_even_at_midnight():
    text = "exposure,onset_start,onset_end;2021-03-01 06:00:00,2021-03-02 12:00,2021-03-03 00:00:00"
    assert in_days(table(text)) == [[1.25, 1.75, 0]]
    frame = pd.read_csv(io.StringIO(text.replace(";", "\n")), parse_dates=[0, 1, 2])
    assert in_days(read_table(frame)) == [[1.25, 1.75, 0]]


def test_a_date_in_a_window_covers_its_day_unless_ends_are_exclusive():
    text = "exposure_start,exposure_end,onset_start,onset_end;2021-03-01,{},2021-03-05,{}"
    assert in_days(table(text.format("2021-03-01", "2021-03-05"))) == [[4, 5, 1]]
    exclusive = table(text.format("2021-03-02", "2021-03-06"), exclusive_ends=True)
    assert in_days(exclusive) == [[4, 5, 1]]
    assert in_days(table("exposure,onset;2020-02,2020-03")) == [[29, 60, 29]]


def test_differences_of_dates_are_whole_days_across_leap_years():
    random = np.random.default_rng(0)
    exposure = np.datetime64("1975-01-01") + random.integers(0, 20_000, 300).astype("m8[D]")
    waits = random.permutation(4000)[:300] + 1
    source = read_table({"exposure": exposure, "onset": exposure + waits.astype("m8[D]")})
    assert [row[1] for row in in_days(source)] == waits.tolist()
    days = random.integers(-50_000, 50_000, 500).astype(float)
    np.testing.assert_array_equal(to_days(to_years(days)), days)


def test_everyone_has_progressed_by_the_last_day():
    text = "exposure,onset;2021-03-01,2021-03-04;2021-03-01,2021-03-08"
    assert turnbull(text, unit="days", progressed_by=[7]).estimates["progressed_by_7"].value == 1


def test_visits_by_date_are_whole_days_apart():
    visits = table("subject,time,state;a,2019-12-30,1;a,2020-01-06,1;a,2020-03-02,2")
    assert read_visits(visits, read_structure("1-2", 50), (), {}, "days").gap.tolist() == [7, 56]


def test_the_span_of_observation_holds_its_first_and_last_day_and_no_more():
    text = "exposure,onset;2021-03-01,2021-03-04;2021-03-01,2021-03-08"
    assert len(in_days(table(text), observed_from="2021-03-04", observed_to="2021-03-08")) == 2
    with pytest.raises(InputError, match=r"row 3.*outside"):
        in_days(table(text), observed_to="2021-03-07")


def test_times_that_differ_by_rounding_are_tied_as_in_survfit():
    text = "time,event;1.1,1;1.1,0;1.1,1;1.09999999999999,0;2.3,1;3,1"
    share = turnbull(text, progressed_by=[2]).estimates["progressed_by_2"]
    assert share.value == pytest.approx(1 / 3)
    times = np.array([0.1 + 0.2, 0.3, 0.3 - 0.1 - 0.2, 0.3000001, np.inf])
    assert tied(times).tolist() == [0.3, 0.3, 0, 0.3000001, np.inf]


def test_an_onset_at_entry_is_left_out_with_a_warning():
    result = turnbull("entry,time,event;0,2,1;0,3,1;0,5,1;2,2,1;1,4,1")
    np.testing.assert_allclose(result.tables["masses"]["mass"], 0.25, rtol=1e-6)
    assert "left out: 5" in result.warnings[0]


@pytest.mark.parametrize(
    ("header", "cells", "labels"),
    [
        ("date", "1980-06-15 1981-06-15 1982-06-15", "1980 1981 1982"),
        ("date", "1980-02-15 1980-05-15 1980-08-15", "1980-Q1 1980-Q2 1980-Q3"),
        ("date", "2020-02-15 2020-03-15", "2020-02 2020-03"),
        ("date", "2020-12-30 2020-12-31 2021-01-02", "2020-12-30 2020-12-31 2021-01-01 2021-01-02"),
        (
            "date",
            "2020-12-14 2020-12-21 2021-01-11",
            "2020-12-14 2020-12-21 2020-12-28 2021-01-04 2021-01-11",
        ),
        ("week ending", "2021-01-10 2021-01-17", "2021-01-04 2021-01-11"),
        ("week", "2020-W53 2021-W01", "2020-12-28 2021-01-04"),
        ("week", "2013-12 2013-13", "2013-03-18 2013-03-25"),
        ("period", "2013-20 2013-21", "2013-05-13 2013-05-20"),
        ("year,week", "2020,53 2021,1", "2020-12-28 2021-01-04"),
        ("year", f"{2021 + 3 / 365} {2021 + 10 / 365}", "2021-01-04 2021-01-11"),
    ],
)
def test_periods_take_their_length_from_their_spacing(header, cells, labels):
    counts = read_counts(table(f"{header},cases;" + ";".join(f"{c},5" for c in cells.split())))
    assert counts.labels == labels.split()


@pytest.mark.parametrize(
    "cells",
    [
        "1980-06-15 1981-06-14 1981-09-02",
        "1980-06-15 1981-06-14 1982-06-13 1982-07-01",
        "2013-11 2013-12 2013-13",
    ],
)
def test_dates_that_show_no_period_are_refused(cells):
    with pytest.raises(InputError, match="row"):
        read_counts(table("date,cases;" + ";".join(f"{cell},5" for cell in cells.split())))
