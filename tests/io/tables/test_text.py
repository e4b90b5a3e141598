import gzip
import io
import sys
import zipfile

import pytest

from jaxhiv.errors import InputError
from jaxhiv.io.tables import read_table

CLEAN = "year,group,cases\n1985,Männer,12\n1986,IDU,30\n1987,IDU,41\n"


def content(table):
    columns = table.numbers("year"), table.labels("group"), table.counts("cases")
    return [column.tolist() for column in columns]


EXPECTED = [[1985, 1986, 1987], ["Männer", "IDU", "IDU"], [12, 30, 41]]
FORMS = {
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "space after comma": CLEAN.replace(",", ", "),
    "old Mac": CLEAN.replace("\n", "\r"),
    "trailing separators": CLEAN.replace("\n", ",,\n") + ",,,,\n",
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "title": "AIDS cases by year and group\n\n" + CLEAN,
    "padded title": "Table 1,,\n,,\n" + CLEAN,
    "details": "Exported:,2024-01-31\nYear:,2024\nGroup:,all\n\n" + CLEAN,
    "commas in notes": "a, b\nc, d\ne, f\ng, h\n" + CLEAN.replace(",", ";") + "Source: x, y\n",
    "two header rows": "When,Who,\n" + CLEAN,
    "units": CLEAN.replace("cases\n", "cases\n,,(n)\n"),
    "total and notes": CLEAN + "Total,,83\n\n* provisional\nSource: CDC, 2023\n",
    "subtotal": CLEAN.replace("1986", "Subtotal,,12\n1986"),
    "total among labels": CLEAN + ",Total,83\n",
    "joined files": CLEAN.replace("1986", "year,group,cases\n1986"),
    "comment": CLEAN.replace("1986", "# checked, twice\n1986"),
    "write.csv": '"","year","group","cases"\n"1",1985,"Männer",12\n"2",1986,"IDU",30\n'
    '"3",1987,"IDU",41\n',
    "write.table": '"year" "group" "cases"\n"1" 1985 "Männer" 12\n"2" 1986 "IDU" 30\n'
    '"3" 1987 "IDU" 41\n',
    "markdown": "```\n| year | group | cases |\n|---|---|---|\n| 1985 | Männer | 12 |\n"
    "| 1986 | IDU | 30 |\n| 1987 | IDU | 41 |\n```\n",
    "synonyms": CLEAN.replace("year,group,cases", "YEAR of diagnosis, Risk_Group ,No. of cases*"),
    "decomposed accent": CLEAN.replace("ä", "a\u0308"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_like_the_clean_file_and_every_line_is_accounted_for(form):
    table = read_table(FORMS[form].encode())
    assert content(table) == EXPECTED
    assert len(table.headers) == 3
    assert table.warnings == []
    skipped = [row for rows in table.origin.skipped.values() for row in rows]
    rows = sorted([table.origin.header_row, *table.row_numbers, *skipped])
    assert rows == list(range(1, len(FORMS[form].splitlines()) + 1))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(encoding):
    table = read_table(CLEAN.encode(encoding))
    assert (content(table), table.warnings) == (EXPECTED, [])


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "Männer"), ("cp1251", "Мужчины")])
def test_a_guessed_code_page_is_named_and_can_be_given(encoding, word):
    data = CLEAN.replace("Männer", word).encode(encoding)
    guessed, told = read_table(data), read_table(data, encoding=encoding)
    assert guessed.labels("group")[0] == told.labels("group")[0] == word
    assert "--encoding" in guessed.warnings[0]
    assert told.warnings == []


def test_a_stray_byte_leaves_the_rest_of_utf8_whole():
    data = CLEAN.replace("1986,IDU", "1986,Müßig").encode().replace(b"7,IDU", b"7,H\xe9t")
    assert read_table(data).labels("group").tolist() == ["Männer", "Müßig", "Hét"]


def test_quoted_cells_keep_separators_quotes_and_line_breaks():
    table = read_table(b'group,cases\n"a, ""b""",1\n"two\nlines",2\n5" tall,3\n')
    assert table.labels("group").tolist() == ['a, "b"', "two lines", '5" tall']
    assert table.row_numbers.tolist() == [2, 3, 5]


def test_one_column_with_decimal_commas():
    assert read_table(b"time\n1,5\n2,25\n3\n").numbers("time").tolist() == [1.5, 2.25, 3]


def test_standard_input_open_files_and_packed_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("cases.csv", CLEAN)
    for source in ("-", io.StringIO(CLEAN), gzip.compress(CLEAN.encode()), packed.getvalue()):
        assert content(read_table(source)) == EXPECTED


def test_header_row_can_be_given_or_be_absent():
    assert read_table(b"year,cases\na,b\n1,2\n", header_row=2).headers == ("a", "b")
    table = read_table(b"1985,3\n1986,4\n", header_row=0, columns={"cases": "column 2"})
    assert table.counts("cases").tolist() == [3, 4]


def test_labels_that_look_like_footnotes_are_data():
    table = read_table(b"group,1985,1986\n(a) Men,1,2\n(b) Women and girls,3,4\n* Other,5,6\n")
    assert len(table) == 3


def test_doubtful_rows_are_never_passed_over_in_silence():
    note = read_table(CLEAN.encode() + b"not yet known,IDU,4\n")
    assert "row 5" in note.warnings[0]
    short = read_table(b"lower,upper\n1,2\n3\n4,5\n")
    assert "fewer cells" in short.warnings[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"year,cases\n", "no rows"),
        (b"1985,3\n1986,4\n", "--header-row"),
        (b"year,cases\n1985,1,234\n1986,999\n", "row 2 .*3 cells stand under 2"),
        (b"year,cases\n1985,1,5\n1986,2,5\n", "row 2 .*3 cells stand under 2"),
        (b"year,cases,note\n1985,1,234,\n1986,999,\n", "row 2 .*4 cells stand under 3"),
        (b'year,group,cases\n1985,"a,1\n1986,b,2\n', "row 2: a quotation mark"),
        (b'year,group,cases\n1985,",1\n1986,",2\n', "row 2: a quotation mark"),
        (b"year,cases\n1985,1\n198S,2\n", "row 3 .*198S"),
        (b"<html><table><tr><td>1", "not a table"),
        (bytes(range(256)), "not a table"),
    ],
)
def test_refusals_name_the_cause(data, message):
    with pytest.raises(InputError, match=message):
        read_table(data).numbers("year")


def test_a_wrong_path_gets_a_suggestion(tmp_path):
    (tmp_path / "cases.csv").write_text(CLEAN, encoding="utf-8")
    with pytest.raises(InputError, match=r"Did you mean 'cases\.csv'"):
        read_table(tmp_path / "case.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


def test_limits_name_their_option(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as sparse:
        sparse.truncate(1_000_000_001)
    with pytest.raises(InputError, match=r"1000 MB.*--max-file-mb"):
        read_table(path)
    with pytest.raises(InputError, match="--max-rows"):
        read_table(CLEAN.encode(), max_rows=2)
    assert len(read_table(CLEAN.encode(), max_rows=3)) == 3
    with pytest.raises(InputError, match="--max-unpacked-mb"):
        read_table(gzip.compress(b"1\n" * 1_000_000), max_unpacked_mb=1)
    with pytest.raises(InputError, match="stray cells"):
        read_table(b"a,b\n" + b"1,2\n" * 5000 + b"," * 10_000)
