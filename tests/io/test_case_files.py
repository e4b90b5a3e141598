import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhiv
from benchmarks import case_simulation
from benchmarks.cd4_files import unpack
from jaxhiv.analyses.cd4.adjustments.adjustment import adjust
from jaxhiv.analyses.cd4.groups import make_groups
from jaxhiv.analyses.cd4.plan import make_plan
from jaxhiv.errors import InputError
from jaxhiv.io.cd4 import read_surveillance
from jaxhiv.io.cd4.case_columns import HEADERS

pytestmark = pytest.mark.slow

FEW = """recordid,reportingcountry,dateofdiagnosisisodate,dateofnotificationisodate,cd4_num,\
dateofaidsdiagnosisisodate,dateofdeathisodate,age,regionoforigin,countryofbirth,\
yearofarrivalisodate,hivstatus
1,NL,2010-03-01,2010-02-01,600,,,30,REPCOUNTRY,,,PREVPOS
2,NL,2010-03-01,2010-04-01,100,,,30,UNK,GH,2010,
2,NL,2010-03-01,2010-04-01,400,,,30,UNK,GH,2010,
3,NL,2010-03-01,2011-04-01,400,,,30,ABROAD,NL,2011,
3,NL,2011-12-01,2011-12-01,400,,2011-01-01,130,MARS,NL,,
4,NL,2011-12-01,2011-12-01,400,,,20,ABROAD,TH,1980,PREVPOS
"""


@pytest.fixture(scope="module")
def cases():
    return pd.read_csv(jaxhiv.example("simulated-cases") / "cases.csv", dtype=str)


def adjusted(source, delays=True, counts=None, **settings):
    return adjust(
        read_surveillance(source, {"imputations": 0} | settings, counts=counts), delays, 0
    )


def totals(data):
    return pd.DataFrame({key: data.total(key) for key in data.series}, data.years)


def test_the_example_is_what_the_simulation_gives():
    for name, table in case_simulation.example_tables().items():
        shipped = (jaxhiv.example("simulated-cases") / name).read_text()
        assert shipped == table.to_csv(index=False, lineterminator="\n")


def test_repeated_ids_and_impossible_values_are_each_named():
    data = read_surveillance(FEW.encode())
    assert {each.problem.split(" of ")[0]: each.rows for each in data.cases.problems} == {
        "died before their diagnosis": "6",
        "were notified before their diagnosis": "2",
        "have an impossible age": "6",
        "arrived before their birth or after their death": "7",
        "have a region": "6",
        "repeat the id and date": "3",
        "repeat an id with another date": "5",
    }
    assert all(any(each.problem in w for w in data.warnings) for each in data.cases.problems)
    assert list(data.total("cd4_2")) == [1, 1]
    assert list(data.total("cd4_4")) == [0, 0]


def test_origins_and_diagnoses_before_arrival():
    data = read_surveillance(FEW.encode())
    rows, local = data.cases.recorded, "reporting country"
    assert list(rows["origin"]) == [local, "Africa", "elsewhere", local, "Asia"]
    assert list(rows["diagnosed_abroad"]) == [False, False, True, False, True]
    assert list(data.total("diagnoses")) == [2, 1]
    assert list(data.total("diagnosed_abroad")) == [0, 2]


def test_hivplatforms_headers_read_as_tessys(cases):
    renamed = cases.rename(columns={own[0]: own[1] for own in HEADERS.values() if own[1:]})
    assert "DateOfHIVDiagnosis" in renamed
    pd.testing.assert_frame_equal(totals(adjusted(renamed).data), totals(adjusted(cases).data))


def test_stacked_copies_are_kept_apart_and_their_weights_summed(cases):
    filled = [cases.fillna({"cd4_num": count}) for count in ("600", "100", "100")]
    stacked = pd.concat(each.assign(Imputation=n) for n, each in enumerate([cases, *filled]))
    plain, result = totals(read_surveillance(cases)), adjusted(stacked.assign(Weight=1.5))
    assert_allclose(
        totals(result.data)[["diagnoses", "deaths"]], 1.5 * plain[["diagnoses", "deaths"]]
    )
    late = [copy.total("cd4_4").sum() for copy in result.copies]
    assert late[0] == pytest.approx(1.5 * plain["cd4_4"].sum())
    assert late[1] == late[2] > 2 * late[0]
    assert "delays" not in result.account.tables
    assert "52% lack a CD4 count" in result.account.quality[0]


def test_a_count_stands_for_that_many_rows_and_body_weight_for_none(cases):
    plain = totals(read_surveillance(cases))
    assert_allclose(totals(read_surveillance(cases.assign(count=2))), 2 * plain)
    heavy = read_surveillance(cases.assign(weight=np.linspace(50, 100, len(cases))))
    assert_allclose(totals(heavy), plain)
    assert "body weight" in " ".join(heavy.warnings)


def test_delays_restore_the_last_year_by_stratum():
    rng = np.random.default_rng(1)
    people = case_simulation.infected(rng)
    data = adjusted(case_simulation.case_file(people, rng, gaps=False)).data
    for place, route in enumerate(data.populations):
        own = people[(people["route"] == route) & (people["diagnosis"] // 1 == 2023)]
        completeness = data.series["diagnoses"].completeness[-1, place]
        assert completeness == pytest.approx(np.mean(own["notification"] < 2024), abs=0.06)


def test_too_few_cases_fall_back_in_the_open(cases):
    rare = cases.assign(transmission=cases["transmission"].mask(cases.index % 400 == 0, "IDU"))
    rare["cd4_num"] = cases["cd4_num"].where(cases.index % 100 == 0)
    result = adjusted(rare, imputations=2, by_group=True)
    warnings = " ".join(result.account.warnings)
    assert "those of all cases were used for: IDU" in warnings
    assert "The CD4 count was not imputed in 19" in warnings
    assert result.data.settings.groups == {"MSM": ["MSM"], "HETERO + IDU": ["HETERO", "IDU"]}
    assert "cases have a usable date" in " ".join(adjusted(cases[:60]).account.warnings)


def test_a_stray_notification_does_not_hide_the_delay(cases):
    stray = cases.copy()
    stray.loc[100, "dateofnotificationisodate"] = "2025-11-01"
    result = adjusted(stray)
    assert result.data.total("diagnoses")[-1] == pytest.approx(
        totals(adjusted(cases).data)["diagnoses"][2023]
    )
    assert "--as-of" in " ".join(result.account.warnings)


def test_a_last_year_that_looks_incomplete_is_left_out_unless_asked_for(cases):
    thin = cases[(cases["dateofdiagnosisisodate"] < "2023") | (cases.index % 3 == 0)]
    assert make_plan(adjusted(thin, delays=False).data).years[-1] == 2022
    assert make_plan(adjusted(thin, delays=False, last_year=2023).data).years[-1] == 2023


def test_imputation_shares_out_the_unknown_and_leaves_years_without_counts_alone(cases):
    early = cases["dateofdiagnosisisodate"] < "1995"
    data = adjusted(cases.assign(cd4_num=cases["cd4_num"].mask(early)), imputations=2).data
    counts = totals(data)
    staged = counts.filter(like="cd4_").sum(axis=1)
    assert data.populations == ("HETERO", "MSM")
    assert not staged.loc[:1994].any()
    assert_allclose(staged.loc[1995:], (counts["diagnoses"] - counts["hiv_aids"]).loc[1995:])


def test_results_can_be_split_by_any_column(cases):
    clinics = cases.assign(Clinic=np.where(cases.index % 3, "North", "South"))
    data = adjusted(clinics, by=["clinic", "gender"]).data
    names = [group.name for group in make_groups(data, make_plan(data))[0]]
    assert names == ["North, F", "North, M", "South, F", "South, M"]
    with pytest.raises(InputError, match="no column 'ward'"):
        adjusted(cases, by=["ward"])


def test_added_counts_replace_series_and_add_earlier_years(cases, tmp_path):
    whole = totals(adjusted(cases, delays=False).data)
    (tmp_path / "Dead.csv").write_text("Year,all\n2000,7\n2001,9\n")
    early = whole.loc[:1999, ["diagnoses", "hiv_aids"]].rename_axis("year").reset_index()
    late = cases[cases["dateofdiagnosisisodate"] >= "2000"]
    data = adjusted(late, delays=False, counts=[early, tmp_path / "Dead.csv"]).data
    assert_allclose(totals(data)["diagnoses"], whole["diagnoses"])
    assert list(totals(data)["deaths"].loc[2000:2001]) == [7, 9]
    (group,), _ = make_groups(data, plan := make_plan(data))
    assert list(plan.years[group.fitted["cd4_1"]]) == list(range(2000, 2024))
    assert plan.years[group.fitted["diagnoses"]][-1] == 1999
    with pytest.raises(InputError, match="same groups, or use --pooled"):
        adjusted(late, counts=early, by_group=True)


@pytest.mark.parametrize(
    ("change", "settings", "cause"),
    [
        ({"completeness": 80}, {}, r"row \d .* no share"),
        ({"yearofarrivalisodate": None}, {"migration": True}, "--migration needs at least 20"),
        ({}, {"as_of": "2015-01-01"}, "--as-of is 2015-01-01"),
        ({}, {"imputations": 10**6}, "imputations"),
    ],
)
def test_what_cannot_be_done_is_refused(cases, change, settings, cause):
    with pytest.raises(InputError, match=cause):
        adjusted(cases.assign(**change), **settings)


def test_options_for_cases_and_weights_are_refused_for_counts():
    counts = pd.read_csv(jaxhiv.example("simulated-cd4") / "diagnoses.csv")
    with pytest.raises(InputError, match="--migration needs one row per case"):
        adjusted(counts, migration=True)
    with pytest.raises(InputError, match="'Weight'"):
        adjusted(counts.assign(Weight=np.linspace(1, 2, len(counts))))


@pytest.mark.parametrize("content", ["", "\ufeff\n", "Year,pop_0\n"])
def test_an_empty_dead_csv_is_no_deaths(public_data, tmp_path, content):
    folder = unpack(public_data / "ecdc" / "nl-2018.zip", tmp_path)
    (folder / "Dead.csv").write_text(content, encoding="utf-8")
    data = read_surveillance(folder)
    assert not make_plan(data).has_deaths
    assert "Dead.csv has no counts" in " ".join(data.warnings)


def test_another_header_for_diagnoses_gets_no_warning():
    text = (jaxhiv.example("simulated-cd4") / "diagnoses.csv").read_text()
    source = io.BytesIO(text.replace("diagnoses", "New HIV", 1).encode())
    assert not read_surveillance(
        jaxhiv.read_table(source, columns={"diagnoses": "New HIV"})
    ).warnings


def test_slips_in_columns_that_only_serve_adjustments_do_not_stop_the_run():
    text = FEW.replace(",30,REP", ",25-29,REP").replace(",1980,", ",9999,")
    data = read_surveillance(text.encode())
    assert data.cases.recorded["age"].iloc[0] == 27
    assert np.isnan(data.cases.recorded["arrival"].iloc[-1])
    assert "in the future are taken as missing: rows 7" in " ".join(data.warnings)
    with pytest.raises(InputError, match="--ignore yearofarrivalisodate"):
        read_surveillance(FEW.replace(",1980,", ",long ago,").encode())
