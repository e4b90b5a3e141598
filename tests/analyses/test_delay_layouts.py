"""Every way to write one triangle gives the chain ladder's answer."""

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from jaxhiv.io.delays import read_delays
from jaxhiv.models.delays import without_corrections

COUNTS = [[10, 5, 1], [10, 0, 0], [10, 0, 0]]
KNOWN = [[True, True, True], [True, True, False], [True, False, False]]


def table(text, **options):
    return jaxhiv.read_table(text.replace(";", "\n").encode(), **options)


def read(source, **options):
    return read_delays(source, **{"period": None, "as_of": None, "max_steps": 5000} | options)


@pytest.mark.parametrize(
    "text",
    [
        "period,delay,cases;2012,0,10;2012,1,5;2012,2,1;2013,0,10;2014,0,10",
        "period,delay,cumulative cases;2012,0,10;2012,1,15;2012,2,16;2013,0,10;2013,1,10;2014,0,10",
        "period,0,1,2;2012,10,5,1;2013,10,0,;2014,10,,",
        '"","0","1","2";"2012",10,5,1;"2013",10,0,NA;"2014",10,NA,NA',
        "Meldejahr,0,1,2;2012,10,5,1;2013,10,0,;2014,10,,",
        "origin,X0,X1,X2;2012,10,5,1;2013,10,0,0;2014,10,0,0",
        "year,delay 0,delay 1,delay 2+,Total;2012,10,5,1,16;2013,10,0,-,10;2014,10,-,-,10",
        "Cumulative reports;;year,d0,d1,d2;2012,10,15,16;2013,10,10,0;2014,10,0,0",
        "year,2012,2013,2014;2012,10,5,1;2013,,10,0;2014,,,10",
        "diagnosis,report,n;2012,2012,10;2012,2013,5;2012,2014,1;2013,2013,10;2014,2014,10",
    ],
)
def test_layouts_of_one_triangle(text):
    triangle = read(table(text))
    assert (triangle.counts.tolist(), triangle.complete.tolist()) == (COUNTS, KNOWN)
    assert triangle.starts.tolist() == [2012, 2013, 2014]


def test_a_zero_left_out_of_the_latest_diagonal_counts():
    result = jaxhiv.delays(
        table("period,delay,cases;2012,0,10;2012,1,5;2012,2,1;2013,0,10;2014,0,10")
    )
    assert list(result.tables["cases"]["expected"]) == pytest.approx([16, 32 / 3, 40 / 3], 1e-5)


def test_delays_in_a_finer_unit_than_the_periods_are_not_filled_with_zeros():
    cells = [(2012 + row, delay, 3) for row in range(3) for delay in range(12 - 4 * row)]
    triangle = read(jaxhiv.read_table(cells, columns=["period", "delay", "cases"]))
    assert triangle.complete.sum(axis=1).tolist() == [12, 8, 4]


def test_a_column_of_reports_that_names_no_delay_is_refused():
    with pytest.raises(jaxhiv.InputError, match="--ignore later"):
        read(table("year,0,1,later;2012,10,5,1;2013,10,0,;2014,10,,"))


def test_running_totals_without_a_header_that_says_so():
    text = "year,0,1,2;2012,10,15,16;2013,10,10,;2014,10,,"
    with pytest.raises(jaxhiv.InputError, match="--cumulative"):
        read(table(text))
    assert read(table(text), cumulative=True).counts.tolist() == COUNTS
    assert read(table(text), cumulative=False).counts.sum() == 71


def test_a_column_of_counts_beside_dates_is_refused_until_named():
    text = "diagnosis,report,new_confirm;2013,2013,60;2013,2014,40;2014,2014,90"
    with pytest.raises(jaxhiv.InputError, match="--column count=new_confirm"):
        read(table(text))
    assert read(table(text, columns={"count": "new_confirm"})).counts.tolist() == [
        [60, 40],
        [90, 0],
    ]


def test_counts_under_an_unknown_header_are_suspected_from_the_dates():
    read(source := table("diagnosis,report,y;2013,2013,60;2013,2014,40;2014,2014,90"))
    assert "If one of 'y' holds counts" in source.warnings[0]


@pytest.mark.parametrize(("step", "period"), [(1, None), (7, None), (7, "week")])
def test_daily_and_weekly_line_lists_with_tessy_s_headers(step, period):
    when, delay = np.repeat(np.indices((3, 3)).reshape(2, -1), np.ravel(COUNTS), axis=1)
    dates = [np.datetime64("2020-12-28") + (step * n).astype("m8[D]") for n in (when, when + delay)]
    rows = pd.DataFrame({"dateofdiagnosisisodate": dates[0], "dateofnotificationisodate": dates[1]})
    result = jaxhiv.delays(rows, period=period)
    cases = result.tables["cases"]
    assert result.plot().axes[0].get_xticklabels()[0].get_text() == "2020-12-28"
    assert list(cases["expected"]) == pytest.approx([16, 32 / 3, 40 / 3], 1e-5)
    assert cases["label"].iloc[-1] == {1: "2020-12-30", 7: "2021-01-11"}[step]


def test_cases_without_a_usable_report_date_can_be_dropped():
    text = "diagnosis,report;2012-02-01,2012-05;2012-03-01,UNK;2012-06-01,2013;2013-05-01,2013-06"
    with pytest.raises(jaxhiv.InputError, match=r"row 3.*--drop-incomplete"):
        read(table(text))
    assert read(table(text, drop_incomplete=True)).counts.sum() == 2


def test_negative_corrections_give_the_chain_ladder():
    result = jaxhiv.delays(table("period,0,1,2;2012,10,7,1;2013,12,-2,;2014,9,,"))
    expected = [18, 10 * 18 / 17, 9 * 27 / 22 * 18 / 17]
    assert list(result.tables["cases"]["expected"]) == pytest.approx(expected, 1e-5)
    assert "corrections" in result.warnings[0]
    taken_back = without_corrections(np.array([[10.0, -3], [8, 0]]), np.array(KNOWN)[1:, :2])
    assert taken_back.tolist() == [[7, 0], [8, 0]]


def test_with_all_delays_zero_nothing_is_added_but_more_is_not_ruled_out():
    cases = jaxhiv.delays(table("period,delay,cases;2012,0,10;2013,0,12;2014,0,9")).tables["cases"]
    assert list(cases["expected"]) == [10, 12, 9]
    assert list(cases["upper"] > cases["reported"]) == [False, False, True]
