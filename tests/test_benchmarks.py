import pytest

from benchmarks import harness, pages


def run(jax, time, device="2 x cpu", method="Timed once."):
    rows = [{"Task": "a | b", "Time": time}, {"Task": "c", "Time": "9 s"}]
    return {
        "hardware": "Test, 2 cores",
        "device": device,
        "versions": {"python": "3.11.7", "jax": jax},
        "sections": [{"title": "Sums", "method": method, "rows": rows}],
    }


def test_a_run_replaces_only_that_of_its_own_platform(tmp_path):
    file = tmp_path / "results" / "sums.json"
    runs = [run("0.12.1", "1 s"), run("0.10.1", "2 s"), run("0.10.2", "3 s", "1 x A100")]
    for each in [*runs, latest := run("0.10.2", "4 s")]:
        harness.save_run(file, each)
    assert harness.saved_runs(file) == [latest, runs[2], runs[0]]


def test_platforms_stand_side_by_side_where_they_differ():
    runs = [run("0.10.2", "1 s"), run("0.12.1", "2 s", method="Timed once. Imports took 3 s.")]
    (section,) = pages.side_by_side(runs)
    assert section.method == "Timed once.\n\nWith JAX 0.12: Imports took 3 s."
    assert section.markdown().splitlines()[-6:-2] == [
        "| Task | Run with | Time |",
        "| --- | --- | --- |",
        r"| a \| b | JAX 0.10 | 1 s |",
        r"| a \| b | JAX 0.12 | 2 s |",
    ]
    (same,) = pages.side_by_side([run("0.10.2", "1 s"), run("0.12.1", "1 s")])
    assert same.rows == runs[0]["sections"][0]["rows"]


def test_only_modules_with_sections_are_measured():
    names = {module.stem for module in pages.PAGES["performance"].modules()}
    assert {"reading", "waiting"} <= names
    assert not {"harness", "pages"} & names


def test_rivals_that_disagree_are_refused_and_an_absent_one_is_skipped():
    with pytest.raises(AssertionError, match="Sums disagree"):
        harness.require_agreement("Sums", [1.0], [1.01], rtol=1e-3)
    ours = harness.Timing([1.0, 2.0, 9.0])
    assert harness.comparison("t", ours, "R", harness.Timing([5.0]))["Speed ratio"] == "2.5x"
    assert harness.comparison("t", ours, "R", None)["Peer's time"] == harness.SKIPPED
