"""Nothing in a file is ignored in silence."""

import io

import numpy as np
import pytest

import jaxhiv
from jaxhiv import InputError, read_table
from jaxhiv.io.ages import read_sample
from jaxhiv.io.incubation.layouts import TimeFrame
from jaxhiv.io.incubation.waiting_times import read_waiting_times
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.tables import read_counts

pytestmark = pytest.mark.slow

TIMES = {"time": [2, 3, 10, 10]}


def waiting(columns, **options):
    table = read_table(TIMES | columns, **options)
    return read_waiting_times(table, TimeFrame()), table


@pytest.mark.parametrize(
    ("header", "values", "option"),
    [
        ("death", [1, 1, 0, 0], "--column event=death"),
        ("fustat", [1, 1, 0, 0], "--column event=fustat"),
        ("VitalStatus", ["dead", "dead", "alive", "alive"], "--column event=VitalStatus"),
        ("got AIDS?", ["yes", "yes", "no", "no"], "--column event='got AIDS?'"),
        ("right_censor_flag", [0, 0, 1, 1], "--column event=right_censor_flag"),
        ("n_patients", [4, 1, 2, 2], "--column count=n_patients"),
        ("Sampling weight", [0.5, 1, 2, 2], "--column count='Sampling weight'"),
        ("wt", [1, 9, 1, 1], "--column count=wt"),
        ("weight", [2, 5, 3, 4], "--column count=weight"),
        ("weight", [2.5, 2.5, 12.5, 12.5], "--column count=weight"),
        ("weight", [1.1, 1.3, 2.4, 3.9], "--column count=weight"),
        ("patients", [4, 1, 2, 2], "--column count=patients"),
        ("patients", [12, 40, 31, 7], "--column count=patients"),
        ("n_patients", [1, 2, 3, 4], "--column count=n_patients"),
        ("hiv_status", ["pos", "pos", "neg", "neg"], "--column event=hiv_status"),
        ("aids", [0, 0, 0, 0], "--column event=aids"),
        ("outcome", ["censored"] * 4, "--column event=outcome"),
        (".imp", [1, 1, 2, 2], "--where .imp=1"),
        ("completeness", [1, 1, 0.8, 0.5], "divide the counts"),
        ("start", [0, 1, 4, 0], "--column truncated_below=start"),
    ],
)
def test_a_column_that_would_change_the_answer_is_refused_until_ignored(header, values, option):
    with pytest.raises(InputError, match="--ignore") as refusal:
        waiting({header: values})
    assert option in str(refusal.value)
    rows, table = waiting({header: values}, ignore=header)
    assert rows.exact.all()
    assert rows.count.sum() == 4
    assert table.record()["unused"] == [header]


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("cd4_count", [200, 350, 20, 700]),
        ("patient number", [11, 12, 13, 14]),
        ("wt.loss", [3, 0, 11, 2]),
        ("marital status", ["single", "married", "single", "single"]),
        ("death", [1, 1, 1, 1]),
        ("weight", [1, 1, 1, 1]),
        ("imputed", ["no", "no", "no", "yes"]),
        ("sex", [1, 2, 1, 2]),
    ],
)
def test_a_harmless_column_is_only_listed(header, values):
    _, table = waiting({header: values})
    assert (table.record()["unused"], table.warnings) == ([header], [])


@pytest.mark.parametrize(
    ("header", "values", "warning"),
    [
        ("weight", [61.5, 80, 72, 95], "body weight"),
        ("weight", [61.5, 18, 72, 999], "body weight"),
        ("weight", [3.4, 12.1, 7.9, 21], "body weight"),
        ("patients", [101, 102, 103, 104], "identifiers"),
        ("hiv_status", ["positive"] * 4, "one value throughout"),
        ("death", [0, 0, 0, 0], "one value throughout"),
        ("rel", [1, 0, 0, 1], "--column event=rel"),
        ("Patient ID", [7, 7, 8, 9], "'Patient ID' repeat"),
    ],
)
def test_a_lesser_doubt_warns_and_goes_on(header, values, warning):
    rows, table = waiting({header: values})
    assert rows.count.sum() == 4
    assert warning in table.warnings[0]


@pytest.mark.parametrize(
    "identifiers",
    [
        np.random.default_rng(0).permutation(20) + 500,
        np.arange(20) ** 3,
        np.random.default_rng(0).choice(10**6, 200, replace=False),
    ],
    ids=["shuffled", "sorted with gaps", "random"],
)
def test_identifiers_are_not_counts(identifiers):
    rows, table = waiting({"time": np.arange(len(identifiers)) + 1, "patients": identifiers})
    assert rows.count.sum() == len(identifiers)
    assert "--column count=patients" in table.warnings[0]


def test_large_counts_that_all_differ_are_not_identifiers():
    ages = np.arange(15, 75)
    people = np.rint(90_000 * np.exp(-(((ages - 33.3) / 20) ** 2)))
    assert len(set(people)) == len(people)
    with pytest.raises(InputError, match="--column count=people"):
        read_sample(read_table({"age": ages, "people": people}), "age")


def test_counts_refuse_a_completeness_that_the_reader_does_not_take():
    columns = {"year": [1990, 1991], "cases": [5, 9], "Reporting fraction": [1, 0.6]}
    with pytest.raises(InputError, match="divide the counts"):
        read_counts(columns)
    with pytest.raises(InputError, match="--column completeness='Reporting fraction'"):
        read_counts(columns, extras=["completeness"])


@pytest.mark.parametrize(
    ("status", "options", "note"),
    [
        ([2, 2, 1, 1], {}, "2 was read as an event"),
        (["D", "D", "A", "A"], {}, "D was read as an event"),
        ([1, 1, 2, 2], {"event_value": 1}, ""),
        (["AIDS", "died", "moved", "well"], {"event_value": ["aids", "died"]}, ""),
    ],
)
def test_codings_of_events(status, options, note):
    rows, table = waiting({"status": status}, **options)
    assert rows.count[rows.exact].sum() == 2
    assert rows.lower[~rows.exact].tolist() == [10]
    assert note in " ".join(table.warnings)


def test_the_coding_is_judged_before_rows_are_selected():
    table = read_table({"status": [1, 1, 2], "arm": ["a", "a", "b"]}, where={"arm": "a"})
    assert not table.flags("event").any()


def test_three_codes_ask_for_the_value_of_an_event():
    with pytest.raises(InputError, match=r"row 3.*--event-value"):
        waiting({"status": [0, 1, 2, 2]})


def test_the_record_is_in_the_summary_the_document_and_the_report(tmp_path):
    text = b"time,event,weights,site,arm\n1,1,1,a,x\n9,1,9,b,x\n4,1,1,b,y\n"
    table = read_table(io.BytesIO(text), name="trial.csv", where={"arm": "x"})
    result = jaxhiv.incubation(table, family="exponential", uncertainty="none")
    assert result.estimates["mean"].value == pytest.approx(8.2)
    assert jaxhiv.Result.load(result.save(tmp_path)).inputs == [
        {
            "name": "trial.csv",
            "rows": 2,
            "read": {"time": "time", "event": "event", "weights": "count", "arm": "--where"},
            "unused": ["site"],
            "rows_left_out": {"not selected by --where": 1},
        }
    ]
    assert "'weights' as count" in " ".join(repr(result).split())
    assert "Not used: &#39;site&#39;" in (tmp_path / "report.html").read_text()


def test_any_analysis_is_checked_and_each_use_of_a_table_stands_alone():
    @records_inputs
    def analysis(table, names):
        for name in names:
            table.numbers(name)
        return jaxhiv.Result(model="own", title="Own")

    table = read_table({"x": [1, 2], "ipw": [2.5, 1]})
    assert analysis(table, ["x", "ipw"]).inputs[0]["unused"] == []
    with pytest.raises(InputError, match="--ignore ipw"):
        analysis(table, ["x"])
