import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from benchmarks.cd4_files import unpack
from jaxhiv.analyses.cd4.groups import make_groups
from jaxhiv.analyses.cd4.plan import make_plan
from jaxhiv.cli.app import app
from jaxhiv.errors import InputError
from jaxhiv.io.cd4 import read_surveillance
from jaxhiv.io.cd4.surveillance import ECDC_NAMES

CASES = """DateOfDiagnosisISOdate,CD4_num,FirstCD4DateISOdate,DateOfAIDSDiagnosisISOdate,\
DateOfDeathISOdate,Transmission
2010-03-01,500,2010-05-30,UNK,NA,MSM
2010-03-01,500,2010-05-31,,,MSM
2010-Q2,499,,,,HETERO
2010-06,349,2010-06,2011,2011-08-01,UNK
2011,199,2011,,,MSM
2011-12-01,20,2011-12-01,2011-12-30,,MSM
UNK,300,,,,MSM
"""


@pytest.fixture
def folder(public_data, tmp_path):
    return unpack(public_data / "ecdc" / "nl-2018.zip", tmp_path / "dutch")


def edit(path, old, new):
    text = path.read_text("utf-8-sig")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8-sig")


def prepared(source, settings=None):
    data = read_surveillance(source, settings)
    plan = make_plan(data)
    groups, doubts = make_groups(data, plan)
    return plan, groups, " ".join(data.warnings + plan.warnings + doubts)


def test_the_xml_settings_are_read(folder):
    plan, (group,), warnings = prepared(folder)
    assert (plan.years[0], plan.years[-1], plan.knots) == (1980, 2018, [7])
    assert plan.settings.register_began == 1996
    assert plan.windows["aids"] == [1980, 1995]
    assert plan.windows["diagnoses"] == []
    assert [each.start for each in plan.intervals if each.change] == [1996, 2000, 2005, 2010]
    assert group.name == "NL_ALL"
    assert "LondonModel" in warnings


def test_a_folder_a_zip_and_a_tidy_table_hold_the_same_counts(folder, public_data):
    data = read_surveillance(folder)
    tidy = pd.DataFrame({"year": data.years} | {key: data.total(key) for key in data.series})
    for source in (public_data / "ecdc" / "nl-2018.zip", tidy):
        other = read_surveillance(source)
        for key in data.series:
            np.testing.assert_allclose(other.total(key), data.total(key), rtol=1e-12)


def test_populations_are_summed_unless_groups_are_named(public_data, tmp_path):
    folder = unpack(public_data / "ecdc" / "two-populations.zip", tmp_path)
    apart = prepared(folder)[1]
    (folder / "Test.xml").unlink()
    (summed,) = prepared(folder)[1]
    assert [group.name for group in apart] == ["pop_0", "pop_1"]
    total = sum(group.counts["diagnoses"].sum() for group in apart)
    assert summed.counts["diagnoses"].sum() == pytest.approx(total)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("B-splines", "M-splines", "SplineType 'M-splines'"),
        ("<Country>", "<Migration>true</Migration><Country>", "Migration"),
        ("<Run>false", "<Run>TRUE", "LHS"),
        ("<FitMinYear>1980", "<FitMinYear>1990", "FitMinYear 1990"),
        ("<MaxFitCD4>2018", "<MaxFitCD4>2025", "MaxFitCD4, 1984 to 2025, goes outside the data"),
    ],
)
def test_a_setting_that_is_not_honoured_is_named(folder, old, new, named):
    edit(folder / "Model.xml", old, new)
    assert named in prepared(folder)[2]


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("HIV_CD4_2.csv", None, None, "has no HIV_CD4_2.csv"),
        ("AIDS.csv", None, None, "has no AIDS.csv"),
        ("HIV.csv", "1989,235", "1989,2", "exceed the 2 diagnoses"),
        ("HIV.csv", "1989,235", "1989,-2", "negative"),
        ("HIV.csv", "1989,235", "1988,235", "given twice"),
        ("Model.xml", "<MaxYear>2018", "<MaxYear>2025", "MaxYear is 2025, outside the data"),
        ("Model.xml", "</Model>", "", "not well-formed"),
        ("Model.xml", "<Model>", '<!DOCTYPE m [<!ENTITY a "b">]><Model>', "entities"),
        ("Model.xml", "<KnotsCount>7", "<KnotsCount>many", "KnotsCount is 'many'"),
        ("Model.xml", "<FileVersion>2", "<FileVersion>1", "FileVersion is '1'"),
        ("Model.xml", "<Name>pop_0", "<Name>pop_9", "includes 'pop_9'"),
    ],
)
def test_bad_files_exit_2_with_the_file_and_the_cause(folder, file, old, new, cause):
    if old is None:
        (folder / file).unlink()
    else:
        edit(folder / file, old, new)
    run = CliRunner().invoke(app, ["cd4", str(folder)])
    assert run.exit_code == 2
    assert file in run.stderr
    assert cause in run.stderr


def test_an_oversized_zip_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("HIV.csv", bytes(2_000_000))
    run = CliRunner().invoke(app, ["cd4", str(path), "--max-unpacked-mb", "1"])
    assert run.exit_code == 2
    assert "large.zip unpacks to more than" in run.stderr


def test_rates_before_a_late_start_are_held_steady(public_data, tmp_path):
    folder = unpack(public_data / "ecdc" / "nl-2018.zip", tmp_path, from_year=2002)
    plan, _, warnings = prepared(folder)
    assert [each.start for each in plan.intervals if each.change] == [2002, 2005, 2010]
    assert "held constant" in warnings
    (folder / "Model.xml").unlink()
    plan = prepared(folder)[0]
    assert (plan.settings.full_data, plan.data_begin, plan.years[0]) == (False, 2002, 1982)


def test_years_that_are_not_fitted_do_not_count_as_data(folder):
    windows = {"cd4": [2002, 2018], "hiv_aids": [2002, 2018], "aids": []}
    assert prepared(folder, {"full_data": False, "fit": windows})[0].data_begin == 2002


def test_cases_are_counted_by_year_and_stage():
    data = read_surveillance(CASES.encode())
    assert data.populations == ("HETERO", "MSM", "unknown")
    assert {key: list(data.total(key)) for key in ECDC_NAMES} == {
        "diagnoses": [4, 2],
        "hiv_aids": [0, 1],
        "cd4_1": [1, 0],
        "cd4_2": [1, 0],
        "cd4_3": [1, 0],
        "cd4_4": [0, 1],
        "aids": [0, 2],
        "deaths": [0, 1],
    }
    assert "1 of 7 cases have no date of diagnosis" in " ".join(data.warnings)


def test_too_many_groups_name_the_option():
    with pytest.raises(InputError, match=r"Transmission.*--max-groups"):
        read_surveillance(pd.read_csv(io.StringIO(CASES), dtype=str), max_groups=2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"knot": 3}, "knots"),
        ({"progression": {"shares": [0.5, 0.2, 0.1, 0, 0]}}, "sum to 0.8"),
        ({"alternatives": {"fast": {"rate_factor": 0}}}, "rate_factor"),
        ({"fit": {"cd4": [2010, 2000]}}, "the first and the last year"),
        ({"intervals": [{"start": 1990}, {"start": 1984}]}, "rising"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        read_surveillance(CASES.encode(), settings)
