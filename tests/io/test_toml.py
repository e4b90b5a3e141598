from typing import Literal

import pytest
from pydantic import Field, NonNegativeFloat

from jaxhiv.errors import InputError
from jaxhiv.io.files.toml import RelativePath, Section, read_toml, validate


class Normal(Section):
    mean: float
    sd: float


class Uniform(Section):
    low: float
    high: float


class Group(Section):
    population: float = Field(gt=0)
    rate: NonNegativeFloat | list[NonNegativeFloat] | Normal | Uniform = 1.0


class Model(Section):
    cases: RelativePath | None = None
    objective: Literal["poisson", "relative"] = "poisson"
    smooth: bool = True
    years: tuple[int, int] = (1980, 1990)
    groups: dict[str, Group] = Field(default_factory=dict)
    others: list[Group] = Field(default_factory=list)


@pytest.mark.filterwarnings("ignore:.*guessed to be cp1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    text = "cases = 'data\\a.csv'\r\nsmooth = false\r\n[groups.'Männer']\r\npopulation = 5\r\n"
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    model = read_toml(tmp_path / "m.toml", Model)
    assert model.cases == tmp_path / "data" / "a.csv"
    assert model.groups == {"Männer": Group(population=5)}


def group(**keys):
    return {"groups": {"a": {"population": 1} | keys}}


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"objectiv": 1}, "unknown key 'objectiv'. Did you mean 'objective'?"),
        (
            {"others": [{"populaton": 1}]},
            "unknown key 'others[1].populaton'. Did you mean 'population'?",
        ),
        ({"groups": {"a": {}}}, "the key 'groups.a.population' is missing. Add it."),
        (group(population=0), "groups.a.population = 0: it must be greater than 0."),
        (group(rate="fast"), "groups.a.rate = 'fast': give a number or a list or a table."),
        (group(rate=-1), "groups.a.rate = -1: it must be greater than or equal to 0."),
        (group(rate=[1, -2]), "groups.a.rate[2] = -2: it must be greater than or equal to 0."),
        (group(rate=float("nan")), "groups.a.rate = nan: it must be a finite number."),
        (
            group(rate={"low": 1, "hihg": 2}),
            "unknown key 'groups.a.rate.hihg'. Did you mean 'high'?",
        ),
        (group(rate={"low": 1, "high": "x"}), "groups.a.rate.high = 'x': give a number."),
        (
            group(rate=[True]),
            "groups.a.rate = [True]: true and false are not numbers. Give a number.",
        ),
        ({"objective": "x"}, "objective = 'x': it must be 'poisson' or 'relative'."),
        ({"years": [1980]}, "the key 'years[2]' is missing. Add it."),
    ],
)
def test_one_readable_message(mapping, message):
    with pytest.raises(InputError) as raised:
        validate(mapping, Model, "m.toml")
    assert str(raised.value) == f"m.toml: {message}"


def test_a_syntax_error_shows_its_line(tmp_path):
    (tmp_path / "m.toml").write_text("smooth = true\ncases = \u201ca\u201d\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"m\.toml.*line 2.*straight quotes"):
        read_toml(tmp_path / "m.toml", Model)
