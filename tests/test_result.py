import csv
import dataclasses
import errno
import json
import os

import numpy as np
import pandas as pd
import pytest

from jaxhiv import InputError, Result
from tests.report.samples import AWKWARD, sample


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def plain_sample(**changes):
    return sample(charts=[], **changes)


def test_a_saved_result_loads_as_it_was(tmp_path):
    result = sample()
    loaded = Result.load(result.save(tmp_path / "new" / "out"))
    assert loaded.document() == result.document()
    pd.testing.assert_frame_equal(loaded.tables["cases"], result.tables["cases"], check_exact=True)
    assert list(loaded.tables["nothing"]) == ["reason", "count"]
    np.testing.assert_equal(loaded.estimates, result.estimates)
    assert (loaded.charts, loaded.details, repr(loaded)) == (
        result.charts,
        {"deviance": 12.5},
        repr(result),
    )
    assert contents(loaded.save(tmp_path / "again")) == contents(tmp_path / "new" / "out")


def test_the_document_is_strict_json():
    details = {"array": np.array([1.0, np.inf, np.nan]), "small": np.float32(0.5), "no": pd.NA}
    document = json.loads(sample(details=details).to_json(), parse_constant=pytest.fail)
    assert document["estimates"] == {
        "rate": {"value": 0.97, "se": 0.17, "lower": 0.68, "upper": 1.35},
        "ratio[North]": {"value": 2.5, "se": None, "lower": None, "upper": None},
    }
    assert [document[name] for name in details] == [[1.0, None, None], 0.5, None]
    assert (document["format"], document["seed"], document["converged"]) == (1, 7, True)
    last = document["tables"]["cases"][-1]
    assert (last["year"], last["observed"], last["upper"], last["forecast"]) == (
        1997,
        None,
        None,
        True,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read"),
        ("year,cases", "not a jaxhiv result"),
        ("[1]", "not a jaxhiv result"),
        ('{"format": 1}', "not a jaxhiv result"),
        ('{"format": 2}', "Upgrade jaxhiv"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=message):
        Result.load(tmp_path)


def test_fields_of_a_later_release_are_passed_over(tmp_path):
    document = sample().document()
    document["charts"][0]["novelty"] = document["charts"][0]["layers"][0]["novelty"] = 1
    document["estimates"]["rate"]["novelty"] = 1
    (tmp_path / "result.json").write_text(json.dumps(document))
    loaded = Result.load(tmp_path)
    assert (loaded.charts, loaded.estimates["rate"]) == (sample().charts, (0.97, 0.17, 0.68, 1.35))


def test_a_failed_fit_goes_beside_a_good_one(tmp_path):
    before = contents(plain_sample().save(tmp_path))
    failed = plain_sample(converged=False, reason="It ran off.").save(tmp_path)
    assert (failed, contents(tmp_path)) == (tmp_path / "failed", before)
    assert Result.load(failed).reason == "It ran off."


@pytest.mark.parametrize("good_writes", [0, 3])
def test_a_full_disk_leaves_earlier_output_whole(tmp_path, monkeypatch, good_writes):
    before = contents(plain_sample().save(tmp_path))
    calls = iter(range(good_writes))

    def flush(_):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", flush)
    with pytest.raises(InputError, match="No space left"):
        plain_sample(groups=("East",)).save(tmp_path)
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)


def test_only_its_own_files_are_replaced_or_removed(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    plain_sample().save(tmp_path)
    Result(model="sample", title="Less").save(tmp_path)
    assert set(contents(tmp_path)) == {"notes.txt", "result.json", "report.html", ".jaxhiv-files"}
    (tmp_path / "cases.csv").write_text("my data")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"already holds cases\.csv"):
        plain_sample().save(tmp_path)
    assert contents(tmp_path) == before


def test_users_text_stays_text_in_csv(tmp_path):
    labels = ["=1+1", " +1", "-1", "@SUM(A1)", "\t=1", "a\r=1", "plain"]
    frame = pd.DataFrame({"=header": pd.Categorical(labels), "change": -1.5})
    plain_sample(tables={"t": frame}, featured={}).save(tmp_path)
    with (tmp_path / "t.csv").open(newline="") as file:
        texts, numbers = zip(*csv.reader(file), strict=True)
    assert texts == ("'=header", *(f"'{text}" for text in labels[:5]), "a\n=1", "plain")
    assert set(numbers[1:]) == {"-1.5"}
    assert Result.load(tmp_path).tables["t"]["=header"].tolist() == labels


def test_users_text_makes_plain_and_distinct_file_names(tmp_path):
    names = ["../up", "UP", "a/b", "a:b", "男性", "nul"]
    tables = {name: pd.DataFrame({"place": [place]}) for place, name in enumerate(names)}
    folder = plain_sample(tables=tables, featured={}).save(tmp_path / "out")
    stems = ["up", "UP-2", "a_b", "a_b-2", "unnamed", "nul_"]
    assert [pd.read_csv(folder / f"{stem}.csv")["place"][0] for stem in stems] == [*range(6)]
    assert list(tmp_path.iterdir()) == [folder]


def test_a_file_name_that_is_not_unicode_can_be_reported(tmp_path):
    title = os.fsdecode(b"F\xe4lle.csv")
    assert Result.load(plain_sample(title=title).save(tmp_path)).title == title


def test_the_repr_tells_what_was_found_and_what_there_is_to_see():
    text = repr(sample(AWKWARD))
    assert all(name in text for name in AWKWARD[:3])
    assert "\x1b" not in text
    assert text.index("Cases rose") < text.index("Estimates, with 95%") < text.index("Warning: ")
    assert text.endswith("Tables: cases, nothing\nCharts: cases")
    assert "No trustworthy result. Flat." in repr(sample(converged=False, reason="Flat."))


def test_a_notebook_gets_escaped_html_and_a_picture():
    result = sample(AWKWARD[:2])
    html = result._repr_html_()
    assert html.count('src="data:image/png') == 2
    assert "&lt;script&gt;" in html
    assert "Intervals that reach the edge" in html
    assert not any(tag in html for tag in ("<script", "<html", "<body"))
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_plot_names_the_charts_that_there_are():
    with pytest.raises(InputError, match="Did you mean 'cases'"):
        sample().plot("case")
    with pytest.raises(InputError, match="no charts"):
        dataclasses.replace(sample(), charts=[]).plot()
