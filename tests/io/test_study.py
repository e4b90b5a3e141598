import pytest

from jaxhiv import InputError
from jaxhiv.io.joint import read_study

STUDY = {"command": "incubation", "file": "a.csv"}
AIDS = {"command": "backcalc", "file": "b.csv", "incubation": {"from": "study"}}


def test_sources_come_first_and_paths_start_at_the_file(tmp_path):
    (tmp_path / "study.toml").write_text(
        '[data.aids]\ncommand = "backcalc"\nfile = "b.csv"\nincubation = {from = "study"}\n'
        'order = 1\n[data.study]\ncommand = "incubation"\nfile = "a.csv"\n'
    )
    study = read_study(tmp_path / "study.toml")
    assert list(study.data) == ["study", "aids"]
    assert study.data["aids"].file == tmp_path / "b.csv"
    assert study.data["aids"].options() == {"order": 1}
    assert study.data["aids"].taken() == {"incubation": "study"}


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({}, "the key 'data' is missing"),
        ({"data": {"a.b": STUDY}}, "letters, digits"),
        ({"data": {"study": {"file": "a.csv"}}}, "'command' is missing"),
        ({"data": {"study": STUDY | {"command": "incubate"}}}, "Did you mean 'incubation'"),
        ({"data": {"study": STUDY | {"famly": "gamma"}}}, r"\[data.study\].*Did you mean 'family'"),
        ({"data": {"study": STUDY | {"file": 3}}}, "a path in quotes"),
        ({"data": {"studies": STUDY, "aids": AIDS}}, "Did you mean 'studies'"),
        ({"data": {"study": AIDS}}, "command is incubation or stages"),
        ({"data": {"study": STUDY}, "share": [["study.shift"]]}, "two or more"),
        ({"data": {"study": STUDY}, "share": [["a", "b"], ["b", "a"]]}, "each named once"),
    ],
)
def test_mistakes_are_named(study, message):
    with pytest.raises(InputError, match=message):
        read_study(study)
