import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxhiv.errors import InputError
from jaxhiv.io.tables import read_table, read_time

NAN = np.nan


def column(cells, header="x", separator=",", **options):
    lines = [f'{n}{separator}"{cell}"' for n, cell in enumerate(cells)]
    return read_table("\n".join([f"id{separator}{header}", *lines]).encode(), **options)


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1,234", "2,5"], ",", [1.234, 2.5]),
        (["1,234", "2.5"], ";", [1234, 2.5]),
        (["1,234", "1,000,000"], ";", [1234, 1e6]),
        (["1,234", "0,125"], "\t", [1.234, 0.125]),
        (["1.234", "1.234,5"], "\t", [1234, 1234.5]),
        (["1,234", "2,345"], ",", [1234, 2345]),
        (["1,234", "2,345"], ";", [1.234, 2.345]),
        (["1.234", "2.345"], "\t", [1.234, 2.345]),
        (["1 234,5", "2\xa0000", "3'000"], ";", [1234.5, 2000, 3000]),
        (["\u22121.5", "+2", "1E3", ".5", "\uff11\uff12"], ",", [-1.5, 2, 1000, 0.5, 12]),
    ],
)
def test_decimal_marks_are_settled_by_the_column_or_the_separator(cells, separator, expected):
    assert column(cells, separator=separator).numbers("x").tolist() == expected


@pytest.mark.parametrize(("cell", "separator"), [("1,234", "\t"), ("1.234", ";")])
def test_an_unsettled_mark_is_asked_about(cell, separator):
    with pytest.raises(InputError, match=r"row 2 .*--decimal"):
        column([cell], separator=separator).numbers("x")
    for word, mark in (("point", "."), ("comma", ",")):
        value = column([cell], separator=separator, decimal=word).numbers("x")[0]
        assert value == (1.234 if mark in cell else 1234)


def test_counts_use_their_neighbours_to_settle_thousands():
    assert column(["987", "1,234"], separator="\t").counts("x").tolist() == [987, 1234]
    assert column(["987", "1.234"], separator=";").counts("x").tolist() == [987, 1234]
    with pytest.raises(InputError, match="--decimal"):
        column(["987", "1,234"], separator=";").counts("x")


@pytest.mark.parametrize("cell", ["12 kg", "1,2,3", "5%", "12*", "<5", "0x10", "1_0", "inf", "2,5"])
def test_what_is_no_number_is_refused_even_where_missing_is_allowed(cell):
    with pytest.raises(InputError, match=r"row 4 \(x = "):
        column(["1.5", "2.5", cell]).numbers("x", missing="allow")


def test_policies_for_missing_cells():
    table = column(["1", "", "NA", "Inf"])
    assert_array_equal(table.numbers("x", missing="allow", infinite=True), [1, NAN, NAN, np.inf])
    assert_array_equal(table.numbers("x", missing=np.inf), [1, np.inf, np.inf, np.inf])
    with pytest.raises(InputError, match=r"row 3 \(x = empty\).* 2 rows"):
        table.numbers("x", infinite=True)


def test_suppressed_counts_are_missing_with_a_warning_and_never_zero():
    table = column(["12.5", "Data suppressed", "<5", "", "-", "7*"])
    assert_array_equal(table.counts("x", missing="allow"), [12.5, NAN, NAN, NAN, NAN, 7])
    assert "rows 3, 4, 5, 6" in table.warnings[-1]
    with pytest.raises(InputError, match="negative"):
        column(["-1"]).counts("x")
    with pytest.raises(InputError, match="not whole"):
        column(["1.5"]).counts("x", whole=True)


@pytest.mark.parametrize(
    "text",
    [
        *("1984-03-25", "1984/3/25", "19840325", "25/03/1984", "3/25/1984", "25.03.1984"),
        *("25-Mar-84", "25MAR1984", "March 25, 1984", "25th March 1984", "25 März 1984"),
        *("1984-03-25T00:00:00Z", "3/25/1984 12:00:00 AM", "Sun, 25 Mar 1984"),
    ],
)
def test_dates_become_years(text):
    table = column([text])
    assert_allclose(table.times("x"), 1984 + (31 + 29 + 24) / 366, rtol=0, atol=1e-12)
    assert table.has_dates("x")


def test_the_order_of_day_and_month_is_settled_or_asked():
    with pytest.raises(InputError, match=r"03/04/1985.*day-first.*month-first"):
        column(["03/04/1985", "01/01/1985"]).times("x")
    april, march = 1985 + 92 / 365, 1985 + 62 / 365
    assert column(["03/04/1985"], date_order="day-first").times("x")[0] == april
    assert column(["03/04/1985", "03/14/1985"]).times("x")[0] == march
    assert column(["03/04/1985", "14/03/1985"], where={"id": 0}).times("x")[0] == april
    for cells in (["13/04/1985", "04/13/1985"], ["1985-02-30"], ["1985-01-01", "12"]):
        with pytest.raises(InputError, match="row"):
            column(cells).times("x")


def test_points_within_coarse_dates_and_times_of_day():
    table = column(["1985-Q2", "1985", "1985-12-31"])
    assert_allclose(table.times("x", at="start"), [1985.25, 1985, 1985 + 364 / 365], rtol=1e-14)
    assert_allclose(table.times("x"), [1985.375, 1985.5, 1985 + 364 / 365], rtol=1e-14)
    assert_allclose(table.times("x", at="end"), [1985.5, 1986, 1986], rtol=1e-14)
    assert_allclose(column(["1985-01-01 6:00 pm"]).times("x") - 1985, 0.75 / 365)
    assert column(["2019", "2020 (COVID-19 Pandemic)"]).times("x").tolist() == [2019, 2020]
    assert [read_time("1985.5"), read_time("1985-Q2")] == [1985.5, 1985.25]


def test_serial_dates_are_not_taken_for_years():
    assert column(["31048", "31413"], "onset date").times("onset").tolist() == [1985, 1986]
    assert column(["31048"]).times("x", unit="days").tolist() == [31048]
    with pytest.raises(InputError, match="serial dates"):
        column(["31048"]).times("x")


@pytest.mark.parametrize(
    ("cells", "start", "length"),
    [
        (["1985", "1986*", "1987 (provisional)"], 1985, 1),
        (["1985Q2", "Q3 1985", "1985-q4"], 1985.25, 1 / 4),
        (["1985-04", "May 1985", "06/1985"], 1985.25, 1 / 12),
        (["198504", "198505", "198506"], 1985.25, 1 / 12),
        (["1985.25", "1985.333", "1985.417"], 1985.25, 1 / 12),
        (["1985-04-01", "1985-07-01", "1985-10-01"], 1985.25, 1 / 4),
        (["1985-12-31", "1986-12-31", "1987-12-31"], 1985, 1),
        (["1982-1984", "1985\u201387", "1988 to 1990"], 1982, 3),
    ],
)
def test_periods(cells, start, length):
    edges = start + length * np.arange(4)
    assert_allclose(column(cells).periods("x"), [edges[:-1], edges[1:]], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "cells",
    [["1985", "19860"], ["1985", "1986", "198"], ["1985.1", "1985.2"], ["2009-10", "2010-11"]],
)
def test_doubtful_periods_are_refused(cells):
    with pytest.raises(InputError, match="row"):
        column(cells).periods("x")


def test_a_name_beats_its_synonyms_and_two_synonyms_are_an_error():
    assert read_table({"N": [1], " CASES ": [2]}).counts("cases")[0] == 2
    both = {"Count": [1], "Diagnoses": [2]}
    with pytest.raises(InputError, match=r"'Count', 'Diagnoses'.*--column cases="):
        read_table(both).has("cases")
    assert read_table(both, columns={"cases": "diagnoses"}).counts("cases")[0] == 2
    with pytest.raises(InputError, match="no header 'x'"):
        read_table(both, columns={"cases": "x"})
    assert "Did you mean 'cases'" in read_table(both, columns={"case": "count"}).warnings[0]


@pytest.mark.parametrize("header", ["Cases %", "Cases (thousands)", "Cases per 100,000", "Rate"])
def test_other_quantities_are_not_cases(header):
    with pytest.raises(InputError, match=r"headers are: .*--column cases=HEADER"):
        read_table({header: [1]}).counts("cases")


def test_a_unit_in_the_header_must_agree():
    table = read_table({"Time (months)": [6]})
    assert table.times("time", unit="months")[0] == 6
    with pytest.raises(InputError, match="--unit months"):
        table.times("time", unit="years")


def test_events_are_never_read_the_wrong_way_round():
    assert read_table({"status": ["Yes", "censored"]}).flags("event").tolist() == [True, False]
    assert read_table({"censored": [1, 0]}).flags("event").tolist() == [False, True]
    with pytest.raises(InputError, match="--column event=cens"):
        read_table({"cens": [1, 0]}).flags("event")
    with pytest.raises(InputError, match="row 2"):
        read_table({"status": [0, 2]}).flags("event")


def test_labels_stay_text():
    labels = ["=1+1", "<script>", "007", "Unknown", "$x$"]
    assert column(labels).labels("x").tolist() == labels
    assert read_table({"x": [1.0, NAN], "y": 1}).labels("x", missing="allow").tolist() == ["1", ""]
    assert read_table({"x": [2**60 + 1]}).labels("x")[0] == str(2**60 + 1)


def test_where_selects_rows_and_changes_the_digest():
    data = b"Year,Sex,Cases\n2019,Male,1\n2020 (COVID),Male,2\n2020 (COVID),Female,3\n"
    table = read_table(data, where={"sex": "male", "year": [2020, 2019]})
    assert table.row_numbers.tolist() == [2, 3]
    assert table.origin.skipped["not selected by --where"].tolist() == [4]
    assert table.digest != read_table(data).digest == read_table(data, max_rows=9).digest
    with pytest.raises(InputError, match="Did you mean 'Female'"):
        read_table(data, where={"sex": "femal"})


def test_reject_shows_the_first_row_as_the_user_sees_it():
    table = read_table(b"Title\n\nLeft,Right\n1,2\n5,3\n9,4\n", name="a.csv")
    bad = table.numbers("lower") > table.numbers("upper")
    with pytest.raises(InputError) as raised:
        table.reject(bad, ["lower", "upper"], "lower exceeds upper", "Swap them.")
    assert str(raised.value) == (
        "a.csv, row 5 (Left = '5', Right = '3'): lower exceeds upper. 2 rows are like this. "
        "Swap them."
    )


def test_python_sources():
    frame = pd.DataFrame(
        {
            "cases": pd.array([1, None], "Int64"),
            "group": pd.Categorical(["a", "b"]),
            "onset": pd.to_datetime(["1985-01-01", None]),
            "mixed": [1.234, "2,5"],
        },
        index=pd.period_range("1985Q1", periods=2, freq="Q", name="year"),
    )
    table = read_table(frame)
    assert_array_equal(table.counts("cases", missing="allow"), [1, NAN])
    assert_array_equal(table.times("onset", missing="allow"), [1985, NAN])
    assert table.numbers("mixed").tolist() == [1.234, 2.5]
    assert table.periods("year")[0].tolist() == [1985, 1985.25]
    assert table.frame()["group"].tolist() == ["a", "b"]
    assert read_table(table) is table
    assert read_table(np.eye(2), columns=["lower", "upper"]).numbers("upper").tolist() == [0, 1]
    masked = read_table({"x": np.ma.array([1.0, 2.0], mask=[False, True])})
    assert_array_equal(masked.numbers("x", missing="allow"), [1, NAN])
    for source in ({"a": [1], "b": [1, 2]}, np.zeros((2, 2, 2)), None, 3):
        with pytest.raises(InputError):
            read_table(source)


def test_accessors_return_copies():
    source = {"x": np.array([1.0, 2.0])}
    table = read_table(source)
    table.numbers("x")[0] = table.times("x")[1] = 9
    assert table.numbers("x").tolist() == source["x"].tolist() == [1, 2]
