import dataclasses
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from benchmarks import epp_vectors as vectors
from jaxhiv import InputError, read_table
from jaxhiv.io.epp.epp_xml import as_table, read_workset
from jaxhiv.io.epp.populations import read_populations
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.io.epp.surveillance_table import read_surveillance
from scripts.spectrum_writer import archive

pytestmark = pytest.mark.slow

EXAMPLE = jaxhiv.example("simulated-country") / "simulated.PJNZ"
with zipfile.ZipFile(EXAMPLE) as zipped:
    TABLE, XML = (zipped.read(f"simulated.{suffix}").decode() for suffix in ("DP", "xml"))


@pytest.mark.parametrize("name", vectors.FILES)
def test_inputs_are_those_of_eppasm(public_data, name):
    ours = read_spectrum(vectors.FILES[name]).country(as_eppasm=True)
    theirs = vectors.country_of(f"direct_{name}")
    for field in dataclasses.fields(ours):
        pair = (getattr(country, field.name) for country in (ours, theirs))
        np.testing.assert_allclose(*pair, rtol=1e-10, atol=1e-11, err_msg=field.name)


@pytest.mark.parametrize("name", ["botswana_556", "botswana_563", "maputo_563"])
def test_surveillance_is_that_of_eppasm(public_data, name):
    paths = sorted((vectors.FOLDER / "surveillance").glob(f"{name}_*.csv"))
    theirs = pd.concat(read_surveillance(read_table(path)) for path in paths)
    ours, _ = read_workset(*read_spectrum(vectors.FILES[name]).xml).observations()
    keys = ["region", "type", "site", "year"]
    tidy = (rows.sort_values(keys).reset_index(drop=True) for rows in (ours, theirs))
    pd.testing.assert_frame_equal(*tidy, check_dtype=False)


@pytest.mark.parametrize(
    ("version", "beta", "ours", "eppasm"),
    [
        (5.63, None, [False, False], [False, False]),
        (6.13, None, [True, True], [True, False]),
        (6.19, 7, [True, True], [False, True]),
    ],
)
def test_switches_by_version(version, beta, ours, eppasm):
    file = dataclasses.replace(read_spectrum(EXAMPLE), version=version, beta=beta)
    assert [list(file.switches(parity).values()) for parity in (False, True)] == [ours, eppasm]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<TFR MV>", "<Other MV>", "no block <TFR MV>"),
        ("<BigPop MV3>", "<BigPop MV9>", "<BigPop MV9> is a version"),
        ("<RatioWomenOnART MV>", "<RatioWomenOnART MV7>", "<RatioWomenOnART MV7> is a version"),
        ("<TFR MV>", "<IncidenceByFit MV5>\n<TFR MV>", "<IncidenceByFit MV5> is a version"),
        ("<TFR MV>", "<TFR MV>\n\n,,,3\n<TFR MV>", "<TFR MV> is given twice"),
        (",,,6.2,", ",,,six,", r"<TFR MV>: row \d+, column 4 holds 'six'"),
        (",,,6.2,", ",,,-6.2,", "<TFR MV>.*from 0 to 20"),
        (",,,2030", ",,,2040", r"<BigPop MV3>: row \d+, column 65 is empty"),
        (",,,6.19", ",,,new", "<ValidVers MV> holds 'new'"),
        ("<SurvRate MV2>", "<SurvRate MV2>\n\n\n,,,1", "<SurvRate MV2> has 165 rows"),
    ],
)
def test_a_faulty_block_is_named(tmp_path, old, new, message):
    assert old in TABLE
    (path := tmp_path / "a.PJNZ").write_bytes(archive({"a.DP": TABLE.replace(old, new, 1)}))
    with pytest.raises(InputError, match=message):
        read_spectrum(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [(EXAMPLE.read_bytes()[:5000], "cannot be unpacked"), (archive({"a.PJN": ""}), "no .DP")],
    ids=["cut short", "incomplete"],
)
def test_a_damaged_archive_is_refused(tmp_path, content, message):
    (path := tmp_path / "a.PJNZ").write_bytes(content)
    with pytest.raises(InputError, match=re.escape(message)):
        read_spectrum(path)


def test_the_limit_on_unpacking_applies():
    with pytest.raises(InputError, match="--max-unpacked-mb"):
        read_spectrum(EXAMPLE, max_unpacked_mb=0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<java>", '<!DOCTYPE java [<!ENTITY a "b">]><java>', "entities"),
        ('"surveyYears"', '"surveyData"', "surveyData"),
        ('"survSampleSizes"', '"other"', "survSampleSizes has 0 sites"),
        ('length="10"', 'length="99999999999"', "at most 5,000"),
        ("<double>400<", "<double>many<", "survSampleSizes holds 'many'"),
    ],
)
def test_faulty_xml_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        read_workset("a.xml", XML.replace(old, new, 1).encode()).observations()


def test_sites_and_surveys_that_are_switched_off():
    switched = (
        r'("(?:siteSelected|surveyIsUsed)"><array length="\d+"><void index="0"><boolean>)true'
    )
    workset = read_workset("a.xml", re.sub(switched, r"\1false", XML).encode())
    ours, eppasm = (workset.observations(as_eppasm=parity)[0] for parity in (False, True))
    assert "Clinic 1" not in set(ours["site"])
    assert [sum(rows["type"] == "survey") for rows in (ours, eppasm)] == [3, 4]
    assert "switched off" in workset.observations()[1][0]
    assert not workset.observations(as_eppasm=True)[1]


def test_what_can_be_read_is_handed_back_as_a_table():
    rows, _ = read_workset("a.xml", XML.encode()).observations()
    newer = as_table(("a.xml", XML.replace('"surveyYears"', '"surveyData"').encode()))
    again = read_surveillance(read_table(newer.to_csv(index=False).encode()))
    pd.testing.assert_frame_equal(again, rows[rows["type"] != "survey"], check_dtype=False)


def test_incidence_that_cannot_be_read_gets_a_warning():
    years = '<void property="surveyYears">'
    entry = '<array length="1"><void index="0"><double>1.2</double></void></array>'
    xml = XML.replace(years, f'<void property="inputInc">{entry}</void>{years}')
    assert "survey_incidence" in read_workset("a.xml", xml.encode()).observations()[1][0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("ancss,A,2001,12.5,300,,", "0.125 for 12.5%"),
        ("ancss,A,2001,0.1,,,", "number of women tested"),
        ("ancss,,2001,0.1,300,,", "site has no name"),
        ("ancss,A,2000,0.2,300,,", "an earlier row"),
        ("survey,,2001,0.1,300,,", "standard error is missing"),
        ("survey,,2001,0.1,,0.01,0-14", "no children"),
        ("census,,2001,0.1,300,,15-24", "only surveys"),
        ("clinic,A,2001,0.1,300,,", "type is not known"),
    ],
)
def test_a_faulty_row_of_surveillance_is_named(row, message):
    text = f"type,site,year,prevalence,n,se,age\nancss,A,2000,0.1,300,,\n{row}\n"
    with pytest.raises(InputError, match=f"row 3.*{re.escape(message)}"):
        read_surveillance(read_table(text.encode()))


def test_populations_by_age_are_interpolated_between_years():
    rows = pd.MultiIndex.from_product([["a", "b"], [2000, 2010], ["15-29", "30+"]])
    table = rows.to_frame(index=False, name=["region", "year", "age"])
    table["population"] = [1, 1, 3, 1, 3, 1, 1, 1]
    shares = read_populations(read_table(table), np.array([1990, 2005, 2020])).shares
    np.testing.assert_allclose(shares[0, :, [14, 15], 0], [[0.25, 0.5, 0.75], [0.5, 0.5, 0.5]])
    with pytest.raises(InputError, match="no population of b for males aged 30 in 2010"):
        read_populations(read_table(table[:-1]), np.array([2000]))
