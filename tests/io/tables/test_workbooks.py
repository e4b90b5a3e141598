import io
import re
import struct
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from jaxhiv.errors import InputError
from jaxhiv.io.tables import read_counts, read_table

ROWS = [["year", "cases"], [1985, 1], [1986, 2]]


def workbook(edit=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    edit(sheet)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_the_only_sheet_with_a_table_is_found_and_two_need_a_choice():
    notes = [["Variable", "Meaning"], ["year", "Year of diagnosis"], ["cases", "AIDS cases"]]
    assert read_table(workbook(Notes=notes, Empty=[], Data=ROWS)).origin.sheet == "Data"
    two = workbook(Men=ROWS, Women=[*ROWS, [1987, 3]])
    with pytest.raises(InputError, match=r"'Men', 'Women'.*--sheet"):
        read_table(two)
    assert [len(read_table(two, sheet=sheet)) for sheet in ("women", 2, "1")] == [3, 3, 2]
    with pytest.raises(InputError, match="Did you mean 'Women'"):
        read_table(two, sheet="Woman")


def test_rows_are_numbered_as_on_the_sheet():
    table = read_table(workbook(Data=[[], [], *([None, *row] for row in ROWS)]))
    assert (table.origin.header_row, table.row_numbers.tolist()) == (3, [4, 5])


def test_stored_numbers_ignore_the_decimal_mark_of_text():
    data = workbook(Data=[["time"], [1.234], ["2,5"]])
    assert read_table(data, decimal="comma").numbers("time").tolist() == [1.234, 2.5]


def test_merged_labels_fill_down_but_merged_counts_do_not():
    def merge(sheet):
        sheet.merge_cells("A2:A3")
        sheet.merge_cells("C2:C3")

    data = workbook(merge, Data=[["group", "year", "cases"], ["A", 1985, 7], [None, 1986, None]])
    counts = read_counts(data)
    assert counts.groups == ("A",)
    assert pd.isna(counts.values[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize("cell", ["=1+1", "#DIV/0!"])
def test_errors_and_uncalculated_formulas_warn(cell):
    assert "formula" in read_table(workbook(Data=[*ROWS, [1987, cell]])).warnings[0]


def test_a_small_workbook_that_would_fill_the_memory_is_refused():
    with pytest.raises(InputError, match="stray cells"):
        read_table(workbook(lambda sheet: sheet.cell(1_000_000, 16_000, "x"), Data=ROWS))
    with pytest.raises(InputError, match="--max-unpacked-mb"):
        read_table(workbook(Data=[["x" * 30_000 + str(n)] for n in range(50)]), max_unpacked_mb=1)
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as ods:
        ods.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        ods.writestr(
            "content.xml",
            '<table:table-row table:number-rows-repeated="900000"><table:table-cell '
            'table:number-columns-repeated="9000" office:value="1"/></table:table-row>',
        )
    with pytest.raises(InputError, match="stray cells"):
        read_table(saved.getvalue())


def xls(*cells):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for cell in ((0, 0, "time"), (1, 0, 2.5), *cells):
        sheet.write(*cell)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_an_xls_that_only_states_a_huge_size_is_read_as_it_is():
    honest, huge = (
        struct.pack("<2H2L2H", 0x200, 14, 0, n, 0, m) for n, m in ((2, 1), (2**31, 200))
    )
    assert honest in xls()
    assert read_table(xls().replace(honest, huge)).numbers("time").tolist() == [2.5]


def test_a_stray_cell_far_out_in_an_xls_is_refused():
    with pytest.raises(InputError, match="stray cells"):
        read_table(xls((25_000, 255, "x")))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the trial's memory limit")
def test_an_xls_that_would_fill_the_memory_does_not_end_the_process():
    with pytest.raises(InputError, match=r"damaged, or unpacks.*--max-unpacked-mb"):
        read_table(xls((65_535, 255, "x")), max_unpacked_mb=1)


def test_parquet_is_sized_before_it_is_unpacked():
    data = pd.DataFrame({"x": pd.Categorical(["y" * 10_000] * 1000)}).to_parquet()
    with pytest.raises(InputError, match="--max-file-mb"):
        read_table(data, max_file_mb=1)
    with pytest.raises(InputError, match="--max-rows"):
        read_table(data, max_rows=999)


@pytest.mark.parametrize("stored", ["boolean", "error", "formula"])
def test_an_error_cell_in_xls_is_empty_with_a_warning(stored):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([*ROWS, [1987]]):
        for column, value in enumerate(cells):
            sheet.write(row, column, value)
    if stored == "error":
        sheet.row(3).set_cell_error(1, "#DIV/0!")
    else:
        sheet.write(3, 1, xlwt.Formula("1/0") if stored == "formula" else True)
    book.save(saved := io.BytesIO())
    # xlwt calculates nothing, so the result that Excel would store is put in by hand.
    data = saved.getvalue().replace(b"\x03\0\0\0\0\0\xff\xff", b"\x02\0\x07\0\0\0\xff\xff")
    table = read_table(data)
    assert ("hold an error" in "".join(table.warnings)) == (stored != "boolean")
    assert table.cells("cases").filled().tolist() == [True, True, stored == "boolean"]


def ods_with_formula(attributes, shown):
    pd.DataFrame([*ROWS[1:], [1987, 777]], columns=ROWS[0]).to_excel(
        saved := io.BytesIO(), engine="odf", index=False
    )
    cell = f'<table:table-cell table:formula="of:=1/B1" {attributes}><text:p>{shown}</text:p>'
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            pattern = rb"<table:table-cell[^>]*><text:p>777</text:p>"
            new.writestr(name, re.sub(pattern, cell.encode(), old.read(name)))
    return edited.getvalue()


def test_an_error_cell_in_ods_is_never_a_number():
    number = 'office:value-type="float" office:value="0"'
    assert read_table(ods_with_formula(number, "0")).warnings == []
    table = read_table(
        ods_with_formula('office:value-type="string" office:string-value=""', "#REF!")
    )
    assert "hold an error" in table.warnings[0]
    assert table.cells("cases").filled().tolist() == [True, True, False]
    with pytest.raises(InputError, match="#DIV/0! but is stored as a number"):
        read_table(ods_with_formula(number, "#DIV/0!"))
