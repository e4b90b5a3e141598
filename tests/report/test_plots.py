import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.plots import draw, picture
from jaxhiv.report.series import scene
from tests.report.samples import AWKWARD, sample


def chart_of(*layers, **options):
    return Chart("chart", "Title", "Across", "Up", layers, **options)


def drawn(frame, *layers, **options):
    return draw(chart_of(*layers, **options), {"t": pd.DataFrame(frame)})


def texts(figure):
    """Every label that is drawn, with its box."""
    FigureCanvasAgg(figure).draw()
    found = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for axes in figure.axes:
        found += [axes.title, axes.xaxis.label, axes.yaxis.label]
        for axis in axes.xaxis, axes.yaxis:
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
            found += [label for place, label in ticks if low <= place <= high]
    return [(text.get_text(), text.get_window_extent()) for text in found if text.get_text()]


def assert_legible(figure):
    labels = texts(figure)
    for text, box in labels:
        assert figure.bbox.padded(1).contains(*box.min), text
        assert figure.bbox.padded(1).contains(*box.max), text
    for (text, box), (other, other_box) in itertools.combinations(labels, 2):
        assert not box.padded(-1).overlaps(other_box), (text, other)


def test_each_panel_holds_its_own_rows():
    result = sample()
    figure = result.plot(figure=(given := Figure()))
    assert figure is given
    for axes, (name, rows) in zip(
        figure.axes, result.tables["cases"].groupby("group"), strict=True
    ):
        assert axes.get_title() == name
        line, points = axes.lines
        np.testing.assert_array_equal(line.get_xydata(), rows[["year", "expected"]])
        np.testing.assert_array_equal(points.get_xydata(), rows[["year", "observed"]])
        assert (axes.patches[0].get_x(), axes.patches[0].get_width()) == (1995.5, 2)
        band = axes.collections[0].get_paths()[0].vertices
        assert band[band[:, 0] == 1997, 1].max() > axes.get_ylim()[1] > rows["upper"].iloc[-2]
    assert {"1990", "Forecast", "Expected", "Observed"} <= dict(texts(figure)).keys()
    assert_legible(figure)


def test_users_text_is_drawn_as_it_is():
    frame = {"name": AWKWARD[:4], "x": 1.0, "y": [1, 2, 3, 4]}
    for layer in Layer("bars", "t", "name", "y"), Layer("points", "t", "x", "y", by="name"):
        labels = {text.replace("\n", " ") for text, _ in texts(drawn(frame, layer))}
        assert {"=1+1", AWKWARD[2], r"_hidden \x1b[2J"} <= labels


def test_a_series_keeps_its_colour_where_others_are_absent():
    frame = pd.DataFrame({"panel": [1, 1, 2], "name": ["a", "b", "b"], "x": 0, "y": 1})
    layers = [Layer(kind, "t", "x", "y", by="name") for kind in ("line", "points")]
    first, second = scene(chart_of(*layers, panels="panel"), {"t": frame}).panels
    a, b, *points = (each.key.colour for each in first.series)
    assert a != b
    assert (points, [each.key.colour for each in second.series]) == ([a, b], [b, b])


def test_many_series_differ_and_what_is_left_out_is_said():
    frame = pd.DataFrame({"name": np.arange(200), "x": 0, "y": 1})
    shown = scene(chart_of(Layer("line", "t", "x", "y", by="name"), panels="name"), {"t": frame})
    assert len({(key.colour, key.dashes) for key in shown.legend}) == 24
    assert "first 24 of 200 series" in shown.note
    assert "first 24 of 200 panels" in shown.note


def test_a_vast_interval_runs_off_the_edge_and_is_marked():
    frame = {"name": ["a", "b"], "y": [1.0, 2.0], "lower": [0.5, 1.0], "upper": [1.5, 1e9]}
    (axes,) = drawn(frame, Layer("points", "t", "name", "y", "", "lower", "upper")).axes
    assert 2 < axes.get_xlim()[1] < 10
    assert axes.lines[-1].get_marker() == ">"
    assert axes.lines[-1].get_xydata().tolist() == [[axes.get_xlim()[1], 1]]


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        ([1e5, 7e5, 1.1e6], [1e6, 5e7, 9e8], {}),
        ([1985.25, 1985.5, 1985.75], [-1e-7, 0, 3e-7], {}),
        ([0.01, 1, 100], [0, 1e-4, 1e5], {"log_x": True, "log_y": True, "reference": 1}),
        ([3, 3, 3], [0.5, 0.5, 0.5], {"percent": True}),
        ([1, 2, np.inf], [np.nan, np.inf, np.nan], {}),
        (["a rather long name, as some groups have, and then some more", "b", "c"], [1, 2, 3], {}),
    ],
)
@pytest.mark.parametrize("kind", ["steps", "bars"])
@pytest.mark.filterwarnings("error")
def test_labels_neither_collide_nor_leave_the_figure(x, y, options, kind):
    frame = {"x": x * 2, "y": y * 2, "panel": [0, 0, 0, 1, 2, 2]}
    assert_legible(drawn(frame, Layer(kind, "t", "x", "y", "Label"), panels="panel", **options))


def test_an_empty_table_gives_empty_axes_and_no_setting_changes():
    before = {name: matplotlib.rcParams[name] for name in ("text.parse_math", "axes.grid")}
    made = picture(chart_of(Layer("line", "t", "x", "y"), panels="group"), {"t": pd.DataFrame()})
    assert (len(made.tiles), made.scene.panels[0].series) == (1, [])
    assert {name: matplotlib.rcParams[name] for name in before} == before
