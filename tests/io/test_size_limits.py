"""Every size that a file can set is refused at a limit, before memory is spent on it."""

import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import xlsxwriter

import jaxhiv
from jaxhiv import InputError, read_table
from jaxhiv.io.backcalc.series import read_series
from jaxhiv.io.backcalc.treatment_file import load_treatment, merged
from jaxhiv.io.cd4 import read_surveillance as read_cd4_data
from jaxhiv.io.durations import read_duration
from jaxhiv.io.epp.epp_xml import read_workset
from jaxhiv.io.epp.populations import read_populations
from jaxhiv.io.epp.surveillance_table import read_surveillance
from jaxhiv.io.files.toml import load_toml
from jaxhiv.io.joint import read_study
from jaxhiv.io.stages.structure import read_structure
from jaxhiv.io.transmission.file import read_model_file

pytestmark = pytest.mark.slow

MILLION = 1_000_000
SERIES = b"year,all\n2000,5\n2001,7\n"
CAPPED_COMMAND = """
import resource, runpy
resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)
runpy.run_module("jaxhiv", run_name="__main__")
"""


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def ecdc_zip(**members):
    return zipped({"HIV.csv": SERIES, "HIVAIDS.csv": SERIES} | members)


def gzipped(content):
    return gzip.compress(content, compresslevel=1)


SMALL_FILES_THAT_EXPAND = {
    "lines.PJNZ": ("epp", lambda: zipped({"a.DP": b"\n" * 90 * MILLION}), "90,000,000 rows"),
    "commas.PJNZ": ("epp", lambda: zipped({"a.DP": b"," * 90 * MILLION}), "90,000,000 cells"),
    "lines.zip": ("cd4", lambda: ecdc_zip(**{"AIDS.csv": SERIES + b"\n" * 90 * MILLION}), "rows"),
    "tags.zip": ("cd4", lambda: ecdc_zip(**{"a.xml": b"<a>" + b"<b/>" * 20 * MILLION}), "tags"),
    "cells.gz": ("check", lambda: gzipped(SERIES + (b"," * 9_000 + b"\n") * 9_000), "empty cells"),
    "line.gz": ("check", lambda: gzipped(SERIES + b'"a"b' + b"," * 90 * MILLION), "row 4"),
    "key.toml": ("calibrate", lambda: b"a" + b".a" * 100_000 + b" = 1", "dotted key"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory")
@pytest.mark.parametrize("name", SMALL_FILES_THAT_EXPAND)
def test_a_command_refuses_within_a_cap_on_memory(tmp_path, name):
    command, content, cause = SMALL_FILES_THAT_EXPAND[name]
    (tmp_path / name).write_bytes(content())
    arguments = [sys.executable, "-c", CAPPED_COMMAND, command, str(tmp_path / name)]
    run = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    message = " ".join(run.stderr.split())
    assert run.returncode == 2, message
    assert cause in message
    assert "limit" in message.replace(str(tmp_path), "")


def test_empty_rows_to_the_foot_of_a_spreadsheet_are_still_read():
    table = read_table(b"time,event,a,b,c\n1,1,,,\n2,0,,,\n" + b",,,,\n" * 1_048_000)
    assert table.numbers("time").tolist() == [1, 2]


def test_one_wide_line_does_not_widen_many_empty_ones():
    with pytest.raises(InputError, match="beyond the limit"):
        read_table(SERIES + (b"," * 99 + b"\n") * 100_000 + b"," * 1_900 + b"\n")


def test_sparse_sheets_are_counted_together():
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        for _ in range(10):
            sheet = book.add_worksheet()
            sheet.write(0, 0, "time")
            sheet.write(1_999, 1_999, 1)
    with pytest.raises(InputError, match="39,999,980 empty cells"):
        read_table(buffer.getvalue())


@pytest.mark.parametrize(
    ("size", "piece", "cause"), [(11 * MILLION, "\n", "10 MB"), (MILLION, "1,", "keys and values")]
)
def test_a_large_toml_file(tmp_path, size, piece, cause):
    (path := tmp_path / "model.toml").write_text(f"a = [{piece * size}]")
    with pytest.raises(InputError, match=cause):
        load_toml(path)


def region_xml(survey_data, regions=1):
    region = (
        '<object class="epp2011.core.sets.ProjectionSet">'
        '<void property="survData"><object idref="sites"/></void></object>'
    )
    return f"<java><object/>{survey_data}{region * regions}</java>".encode()


def test_arrays_that_refer_to_one_another():
    sites = "".join(f'<void index="{n}"><object idref="years"/></void>' for n in range(5000))
    arrays = f'<array id="years" length="300"/><array id="sites" length="5000">{sites}</array>'
    with pytest.raises(InputError, match="more values for its sites than the limit"):
        read_workset("a.xml", region_xml(arrays, regions=200)).observations()


def test_leading_zeros_do_not_hide_the_length_of_an_array():
    xml = region_xml('<array id="sites" length="00000000099999999999999"/>')
    with pytest.raises(InputError, match="at most 5,000 entries"):
        read_workset("a.xml", xml).observations()


@pytest.mark.parametrize(
    ("regions", "years", "cause"),
    [(2000, 1, "2,000 regions"), (1, 2000, "2,000 years"), (1000, 200, "200,000 pairs")],
)
def test_populations(regions, years, cause):
    rows = np.arange(2000)
    table = read_table({"region": rows % regions, "year": rows % years, "population": rows + 1})
    with pytest.raises(InputError, match=cause):
        read_populations(table, np.arange(1970, 2030))


@pytest.mark.parametrize(("rows", "cause"), [(2_000, "regions"), (300_000, "rows")])
def test_surveillance(rows, cause):
    table = read_table({"region": np.arange(rows), "year": 2000, "prevalence": 0.1, "n": 100})
    with pytest.raises(InputError, match=f"{rows:,} {cause}, above the limit"):
        read_surveillance(table)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [({"count": [6_000] * 2_000}, "12,000,000 cases"), ({"imputation": range(2_000)}, "stacked")],
)
def test_case_files(columns, cause):
    cases = {"diagnosis": "2010-03-04", "cd4": 300, "aids_date": ""} | columns
    with pytest.raises(InputError, match=f"{cause}.* limit"):
        read_cd4_data(cases)


def named(count, value):
    return {f"name{n}": value for n in range(count)}


@pytest.mark.parametrize("settings", [{"knots": [4] * 32}, {"alternatives": named(51, {})}])
def test_settings_of_cd4(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))}.*above the limit"):
        read_cd4_data(ecdc_zip(), settings)


def test_groups_in_added_counts():
    counts = {"year": 2000, "group": [f"g{n}" for n in range(201)], "deaths": 1}
    with pytest.raises(InputError, match="201 groups"):
        read_cd4_data(ecdc_zip(), counts=counts)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"interventions": named(101, {"start": 1990})}, "interventions.*at most 100"),
        ({"observations": named(201, {"file": "a.csv"})}, "observations.*at most 200"),
        ({"diagnoses": [{"share": 0.01}] * 100}, "diagnoses.*at most 50"),
        ({"relative_infectivity": {"by_time": [1] * 1001}}, "by_time.*at most 1000"),
        ({"first_year": 10**30, "last_year": 10**30 + 5}, "first_year.*9999"),
        ({"last_year": 10**30}, "--max-steps"),
    ],
)
def test_transmission_files(change, cause):
    with pytest.raises(InputError, match=cause):
        read_model_file(load_toml(jaxhiv.example("us-aids") / "scenario-1.toml") | change)


@pytest.mark.parametrize(
    "change",
    [
        {"haart": {"pathways": [{"legs": ["a"], "share": 0.01}] * 100}},
        {"times": {"intercepts": named(51, 1.0)}},
        {"uptake": {"years": list(range(1001)), "chances": [0.5] * 1001}},
    ],
)
def test_treatment_files(change):
    content = merged(load_toml(jaxhiv.example("dutch-aids") / "treatment.toml"), change)
    with pytest.raises(InputError, match=f"{next(iter(change))}.*above the limit"):
        load_treatment(content)


def test_data_sets_of_a_study():
    with pytest.raises(InputError, match=r"data.*at most 100"):
        read_study({"data": named(101, {"command": "incubation", "file": "a.csv"})})


def test_periods_of_a_scenario():
    cases = read_table({"year": range(1, 9), "cases": range(1, 9)})
    with pytest.raises(InputError, match="6,000 time steps"):
        read_series(cases, forecast=1, scenario={"year": range(9, 6009), "infections": 1})


def test_a_long_chain_of_states():
    with pytest.raises(InputError, match="100001 states"):
        read_structure([(n, n + 1) for n in range(100_000)])


@pytest.mark.parametrize(
    "spec",
    [{"family": "staged", "rates": [1] * 201}, {"family": "piecewise", "hazards": [1] * 10_001}],
)
def test_long_durations(spec):
    with pytest.raises(InputError, match="entries, above the limit"):
        read_duration(spec)


def test_results_that_name_one_another(tmp_path):
    """Five small files that hold a mixture of 100,000 components."""
    component = "exponential:rate=1"
    for level in range(5):
        duration = {"family": "mixture", "components": [component] * 10, "weights": [0.1] * 10}
        component = str(tmp_path / f"{level}.json")
        document = {"format": 1, "converged": True, "unit": "years", "duration": duration}
        (tmp_path / f"{level}.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="more parts than the limit"):
        read_duration(component)
