"""Charts are declared once, and completed from whatever tables a result has."""

import pandas as pd

from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import with_limits

COLUMNS = ["year", "observed", "expected", "se", "lower", "upper", "n", "n_lower", "n_upper"]
TABLES = {"cases": pd.DataFrame(columns=COLUMNS)}
CASES = Against("cases")


def completed(*layers, **options):
    return Chart("cases", "Cases", "Year", "Cases", layers, **options).completed(TABLES, 0.9)


def test_each_layer_takes_its_own_columns_limits():
    layers = CASES.points("observed"), CASES.line("expected"), CASES.bars("n")
    chart = completed(*layers, CASES.line("n").bare(), CASES.dashed("n"))
    assert [layer.lower for layer in chart.layers] == [None, "lower", "n_lower", None, None]
    assert [layer.upper for layer in chart.layers] == [None, "upper", "n_upper", None, None]


def test_what_the_tables_lack_is_left_out():
    absent = CASES.line("deaths"), Against("totals").line("expected")
    chart = completed(CASES.line("n"), *absent, panels="group", caption="Bands hold {level}.")
    assert ([layer.y for layer in chart.layers], chart.panels) == (["n"], None)
    assert chart.caption == "Bands hold 90%."
    assert completed(CASES.line("n"), panels="year").panels == "year"
    assert completed(CASES.shade("observed"), *absent) is None


def test_percentages_carry_their_sign():
    assert with_limits(12.0, 9.0, 15.0, 0.95, "%") == "12% (95% interval 9% to 15%)"
