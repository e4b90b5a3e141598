import calendar
import contextlib
import csv
import datetime
import io

import numpy as np
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxhiv.analyses.check import check
from jaxhiv.errors import InputError
from jaxhiv.io.tables import read_counts, read_table

pytestmark = pytest.mark.slow

HEADERS = ["group", "onset", "cases", "time"]
ROWS = st.lists(
    st.tuples(
        st.text("bcéß ,;\"'=<|", max_size=8).map(lambda text: " ".join(f"g{text}".split())),
        st.dates(datetime.date(1975, 1, 1), datetime.date(2040, 1, 1)),
        st.integers(0, 10**8),
        st.integers(-(10**7), 10**7).map(lambda hundredths: hundredths / 100),
    ),
    min_size=1,
    max_size=8,
)
SAMPLE = [("a", datetime.date(1985, 3, 4), 12, 0.5), ("b", datetime.date(1986, 1, 1), 3, 2.0)]


def binary(rows, kind):
    frame, saved = pd.DataFrame(rows, columns=HEADERS), io.BytesIO()
    if kind == "parquet":
        frame.to_parquet(saved)
    elif kind == "xls":
        book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
        sheet = book.add_sheet("data")
        for n, row in enumerate([HEADERS, *rows]):
            for place, cell in enumerate(row):
                sheet.write(n, place, cell, *[dated] * isinstance(cell, datetime.date))
        book.save(saved)
    else:
        frame.to_excel(saved, engine={"xlsx": "openpyxl", "ods": "odf"}[kind])
    return saved.getvalue()


def assert_reads_back(table, rows):
    groups, dates, cases, times = map(list, zip(*rows, strict=True))
    years = [d.year + (int(f"{d:%j}") - 1) / (365 + calendar.isleap(d.year)) for d in dates]
    assert table.headers == tuple(HEADERS)
    assert table.labels("group").tolist() == groups
    assert table.times("onset").tolist() == years
    assert table.counts("cases").tolist() == cases
    assert table.numbers("time").tolist() == times


@settings(max_examples=100)
@given(
    rows=ROWS,
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), ("\xa0", ","), ("'", ".")]),
    dates=st.sampled_from(["%Y-%m-%d", "%d %B %Y", "%b %d, %Y", "%d/%m/%Y", "%Y%m%d"]),
    above=st.sampled_from([[], [["Cases, by group"], []], [["Printed:", "2024-01-31"]]]),
    below=st.sampled_from([[], [["Total", "", "1", ""]], [[], ["Source: a registry"]]]),
)
def test_text_reads_back(rows, separator, encoding, ending, quoting, marks, dates, above, below):
    local = str.maketrans(dict(zip(",.", marks, strict=True)))
    written = [
        [
            group,
            date.strftime(dates),
            f"{cases:,}".translate(local),
            f"{time:,.2f}".translate(local),
        ]
        for group, date, cases, time in rows
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting)
    writer.writerows([*above, HEADERS, *written, *below])
    table = read_table(text.getvalue().encode(encoding), date_order="day-first")
    assert_reads_back(table, rows)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods", "parquet"])
@settings(max_examples=10)
@given(rows=ROWS)
def test_binary_formats_read_back(kind, rows):
    assert_reads_back(read_table(binary(rows, kind)), rows)


def exercise(data):
    """Anything but an InputError escapes, and fails the test."""
    with contextlib.suppress(InputError):
        table = read_table(data)
        check(table).to_json()
        table.frame()
        for place in range(min(len(table.headers), 4)):
            for accessor in (table.counts, table.flags, table.labels, table.times, table.periods):
                with contextlib.suppress(InputError):
                    assert np.shape(accessor(place))[-1] == len(table)
        counts = read_counts(table)
        assert (counts.ends > counts.starts).all()


TOKENS = [*'\n\n\n,,,;\t "#-.0\0é', "year", "cases", "start", "end", "group", "Total", "cumulative"]
TOKENS += ["1985", "1986", "12", "1e999", "1e300", "inf", "NA", "<5", "1/2/03", "1985Q1", "sep="]


@settings(max_examples=200)
@given(
    st.binary(max_size=200)
    | st.tuples(
        st.sampled_from(["", "year,cases\n", "start,end,cases\n", "year;a;b\n", ",1985,1986\n"]),
        st.lists(st.sampled_from(TOKENS), max_size=25).map("".join),
    ).map(lambda parts: "".join(parts).encode())
)
def test_arbitrary_bytes_give_a_result_or_an_input_error(data):
    exercise(data)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods", "parquet"])
def test_damaged_files_give_a_result_or_an_input_error(kind):
    whole, random = np.frombuffer(binary(SAMPLE, kind), np.uint8), np.random.default_rng(0)
    for _ in range(15):
        damaged = whole.copy()
        damaged[random.integers(8, len(whole), 6)] = random.integers(0, 256, 6)
        exercise(damaged.tobytes())
    exercise(whole[: len(whole) // 2].tobytes())
