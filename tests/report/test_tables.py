import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhiv.report.layout import text_table
from jaxhiv.report.terminal import summary
from jaxhiv.report.wording import aligned, cell, with_limits
from jaxhiv.result import Result


@pytest.mark.parametrize(
    ("name", "values", "texts"),
    [
        ("cases", [1985, 12, 0], ["1,985", "12", "0"]),
        ("year", [1985, 1986], ["1985", "1986"]),
        ("peak_time", [1985.5, 1986.08333], ["1985.5", "1986.08"]),
        ("per_year", [1985.5], ["1,986"]),
        ("expected", [23.4, 5123.6, 734512.2], ["23", "5,124", "734,512"]),
        ("rate", [0.5, 0.123456, 0.00123, 2e-9], ["0.500", "0.123", "0.0012", "2e-09"]),
        ("aic", [10432.126], ["10,432.13"]),
        ("upper", [math.inf, math.nan, -0.0], ["unbounded", "\N{EN DASH}", "0"]),
    ],
)
def test_numbers_are_rounded_for_their_column(name, values, texts):
    assert aligned(values, name) == texts


@given(st.lists(st.floats(-1e200, 1e200, allow_subnormal=False), min_size=1))
def test_rounding_keeps_two_digits_of_every_number(values):
    written = [float(text.replace(",", "")) for text in aligned(values, "value")]
    assert written == pytest.approx(values, rel=0.051, abs=0)


def test_sentences_show_enough_digits_to_part_the_limits():
    assert with_limits(734512, 1e5, math.inf, 0.9) == "735,000 (90% interval 100,000 to unbounded)"
    assert with_limits(10.02, 10.01, 10.03, 0.95) == "10.02 (95% interval 10.01 to 10.03)"
    assert with_limits(9.81, math.nan, math.nan, 0.95, "years") == "9.81 years"


def test_settings_are_not_rounded():
    assert cell({"start": 1985.125, "n": [10000, True]}) == "start = 1985.125; n = (10000, yes)"


def test_a_wide_table_is_split_between_quantities_and_repeats_its_keys():
    frame = pd.DataFrame({"year": [1990, 1990], "group": ["a", "b"], "unused": math.nan})
    for name in ("infections", "undiagnosed", "living"):
        frame[[name, f"{name}_lower", f"{name}_upper"]] = [123456.7, 100000.1, 200000.1]
    headers = [[each.header for each in block] for block in text_table("", frame, 9).blocks(50)]
    assert headers == [
        ["year", "group", name, "lower", "upper"]
        for name in ("infections", "undiagnosed", "living")
    ]
    text = summary(Result(model="m", title="T", tables={"t": frame}, featured={"t": "Wide"}), 50)
    assert max(map(len, text.splitlines())) <= 50
    assert text.count("123,457") == 6


def test_rows_that_are_left_out_are_counted():
    tables = {"t": pd.DataFrame({"n": range(1040)})}
    result = Result(model="m", title="T", tables=tables, featured={"t": "Long"})
    assert "and 1,000 more rows" in summary(result)
