import pandas as pd

from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.page import page
from jaxhiv.report.series import COLOURS, scene
from jaxhiv.result import Result


def test_sections_follow_the_tables_and_take_their_findings_along():
    result = Result(
        model="m",
        title="T",
        findings=["It fell.", "A spline was used."],
        tables={"t": pd.DataFrame({"x": [1]})},
        featured={"t": "Latest figures"},
        sections={"Methods": ["A spline was used."]},
    )
    for text in (repr(result), page(result, {}, {"t": "t.csv"})):
        assert text.count("A spline was used.") == 1
        places = [text.index(part) for part in ("It fell.", "Latest figures", "Methods", "spline")]
        assert places == sorted(places)


def test_a_series_keeps_its_given_colour_wherever_it_stands():
    for stages in (["early", "late"], ["late"]):
        table = pd.DataFrame({"x": 1.0, "y": 1.0, "stage": stages})
        layers = (Layer("line", "t", "x", "y", by="stage"),)
        chart = Chart("c", "C", "x", "y", layers, colours={"early": 0, "late": 3})
        assert scene(chart, {"t": table}).legend[-1].colour == COLOURS[3]


def test_a_layer_that_repeats_one_series_of_another_looks_like_it():
    table = pd.DataFrame({"x": 1.0, "y": 1.0, "scenario": ["baseline", "prep"]})
    layers = Layer("line", "t", "x", "y", by="scenario"), Layer("line", "t", "x", "y", "baseline")
    shown = scene(Chart("c", "C", "x", "y", layers, colours={"baseline": 0}), {"t": table})
    assert [key.label for key in shown.legend] == ["baseline", "prep"]
    assert shown.panels[0].series[-1].key == shown.legend[0]
