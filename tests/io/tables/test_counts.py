import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxhiv.errors import InputError
from jaxhiv.io.tables import read_counts, read_table

NAN = np.nan
LAYOUTS = {
    "long": "year,group,cases\n1986,A,2\n1985,B,3\n1985,A,1\n1986,B,4\n",
    "long with totals": "year,group,n\n1985,A,1\n1985,B,3\n1985,Total,4\n1986,A,2\n1986,B,4\n"
    "1986,Total,6\n",
    "by group": "Year,A,B,Total,Rate,Notes\n1985,1,3,4,0.1,\n1986,2,4,6,0.2,late\nTotal,3,7,10,,\n",
    "by group, running total": "Year,A,B,Cumulative\n1985,1,3,4\n1986,2,4,10\n",
    "by year": "Cases by risk\nRisk,1986*,1985,Total\nA,2,1,3\nB,4,3,7\nTotal,6,4,10\n",
    "by year, no label": ",1985,1986\nA,1,2\nB,3,4\n",
    "by year, under cases": "Cases,1985,1986\nA,1,2\nB,3,4\nPopulation,90,91\n",
    "years as index": ",A,B\n1985,1,3\n1986,2,4\n",
    "merged header": "Year,Cases,\n,A,B\n1985,1,3\n1986,2,4\n",
    "counts and rates by group": ",A,,B,\nYear,No.,Rate,No.,Rate\n1985,1,.1,3,.3\n1986,2,.2,4,.4\n"
    "All,3,.1,7,.3\n",
    "counts and shares by year": ",1985,,1986,\nGroup,N,%,N,%\nA,1,25,2,33\nB,3,75,4,67\n",
    "start and end": "start,end,A,B\n1985,1986,1,3\n1986,1987,2,4\n",
    "last years": "start,end,A,B\n1985,1985,1,3\n1986,1986,2,4\n",
    "last days": "from,to,A,B\n1985-01-01,1985-12-31,1,3\n1986-01-01,1986-12-31,2,4\n",
    "next days": "from,to,A,B\n1985-01-01,1986-01-01,1,3\n1986-01-01,1987-01-01,2,4\n",
    "cumulative": "year,group,Cumulative cases\n1985,A,1\n1986,A,3\n1985,B,3\n1986,B,7\n",
}


def read(text, **options):
    table = read_table(text.encode(), **options)
    return read_counts(table), " ".join(table.warnings)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_counts(layout):
    counts, _ = read(LAYOUTS[layout])
    assert (counts.starts.tolist(), counts.ends.tolist()) == ([1985, 1986], [1986, 1987])
    assert counts.groups == ("A", "B")
    assert counts.values.tolist() == [[1, 3], [2, 4]]


def test_a_pivot_from_pandas():
    long = pd.DataFrame({"year": [1985, 1986] * 2, "group": list("AABB"), "cases": [1, 2, 3, 4]})
    for index, columns in (("year", "group"), ("group", "year")):
        wide = long.pivot(index=index, columns=columns, values="cases")
        assert read_counts(wide).values.tolist() == [[1, 3], [2, 4]]
        assert read_counts(wide.rename_axis(None)).values.tolist() == [[1, 3], [2, 4]]


def test_counts_that_look_like_years_are_not_a_header():
    counts, _ = read("group,1985,1986\nA,1990,1991\nB,2001,2003\n")
    assert counts.values.tolist() == [[1990, 2001], [1991, 2003]]


def test_absent_periods_are_unobserved_with_a_warning():
    counts, warnings = read("year,group,cases\n1985,A,1\n1985,B,2\n1988,A,3\n")
    assert_array_equal(counts.values, [[1, 2], [NAN, NAN], [NAN, NAN], [3, NAN]])
    assert counts.row_numbers.tolist() == [[2, 3], [0, 0], [0, 0], [4, 0]]
    assert "1986, 1987, 1988 (B)" in warnings


def test_uneven_quarterly_and_weekly_periods():
    counts, _ = read("start,end,cases\n1982,1985,52\n1985,1986,67\n")
    assert (counts.ends - counts.starts).tolist() == [3, 1]
    assert (counts.groups, counts.grouped) == (("all",), False)
    counts, _ = read("year,quarter,cases\n1985,Q4,1\n1986,2,2\n")
    assert counts.labels == ["1985-Q4", "1986-Q1", "1986-Q2"]
    counts, _ = read("date,cases\n1985-03-04,1\n1985-03-11,2\n1985-03-25,3\n")
    assert_allclose((counts.ends - counts.starts) * 365, [7] * 4)


def test_a_backlog_in_the_first_running_total_is_not_one_year():
    counts, warnings = read("year,cumulative\n1990,5000\n1991,5400\n1992,5900\n")
    assert_array_equal(counts.values[:, 0], [NAN, 400, 500])
    assert "cumulative" in warnings


def test_a_synonym_among_other_columns_of_numbers_is_pointed_out():
    assert "read from 'Number', not from A, B" in read("Number,year,A,B\n1,1985,5,6\n")[1]


def test_a_total_that_is_not_the_sum_warns():
    assert "not the sum" in read("year,A,B,Total\n1985,1,2,30\n")[1]
    assert "not the sum" not in read("year,A,B,Total\n1985,1,2,3\n")[1]
    assert "Is it a total" in read("year,A,B,US\n1985,1,2,3\n1986,2,2,4\n1987,5,2,7\n")[1]
    assert read("year,Total\n1985,4\n")[0].values.tolist() == [[4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,group,cases\n1985,A,1\n1985,A,2\n", "rows 2 and 3: 1985 is given twice .*'A'"),
        ("year,status,cases\n1985,draft,1\n1985,final,2\n", "differ in 'status'.*--where"),
        ("group,1985,1985\nA,1,2\n", "in the headers: 1985 is given twice"),
        ("year,cases\n1985,1\n1986,-2\n", "row 3 .*negative"),
        ("year,A,B\n1985,1,2\n1986,2,oops\n", r"row 3 \(B = 'oops'\)"),
        ("start,end,cases\n1982,1986,1\n1985,1987,2\n", "rows 2 and 3.*overlap"),
        ("start,end,cases\n1986,1985,1\n", "does not end after"),
        ("start,end,cases\n1985,1986,1\n1986,19870000,2\n", "row 3 .*not between"),
        ("year,cases\n1985,1\n1986,2\n1987000,3\n", "row 4 .*not between"),
        ("year,cases\n1985,1\n1986,2\n2087,3\n", "1986 and 2087 lie far apart"),
        ("year,cases\n1,1\n2,2\n3000000,3\n", "far apart"),
        ("date,cases\n1985-01-15,1\n1985-02-25,2\n", "which periods"),
        ("year,cumulative\n1985,5\n1986,4\n", "row 3 .*falls"),
        ("Cumulative AIDS cases\nyear,cases\n1985,5\n1986,9\n", "title speaks of cumulative"),
        ("year,cases\nBefore 1985,5\n1985,9\n", "row 2 .*no beginning"),
        ("year,deaths\n1985,5\n", "--column cases=HEADER"),
        ("year,group,y\n1985,A,5\n", "--column cases=HEADER"),
        ("year,cases\n1985,<5\n", "every count is empty"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_atlasplus_with_preamble(public_data):
    table = read_table(public_data / "atlasplus-with-preamble.csv")
    counts = read_counts(table, extras=["population", "absent"])
    assert table.origin.header_row == 9
    assert counts.starts.tolist() == list(range(2008, 2022))
    assert counts.values[-2:, 0].tolist() == [30_275, 35_716]
    assert {name: values[-1, 0] for name, values in counts.extras.items()} == {
        "population": 280_202_649
    }


def test_atlasplus_by_sex(public_data):
    path = public_data / "atlasplus-by-sex.csv"
    counts = read_counts(path)
    assert dict(zip(counts.groups, counts.values[-1], strict=True)) == {
        "Female": 6960,
        "Male": 30_700,
    }
    men = read_counts(read_table(path, where={"Sex": "Male"}))
    assert_array_equal(men.values[:, 0], counts.values[:, 1])
