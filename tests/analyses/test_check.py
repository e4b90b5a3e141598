from jaxhiv.analyses.check import check


def test_every_row_and_column_is_described():
    text = "Title\n\nYear;Risk;N\n1985;A;1,5\n1986;A;<5\nTotal;;1,5\n\nSource: x\n"
    result = check(text.encode("utf-16"))
    assert result.details == {
        "file_format": "text",
        "encoding": "utf-16",
        "separator": "semicolon",
        "sheet": None,
        "header_row": 3,
        "rows_used": 2,
        "rows_skipped": 5,
    }
    assert dict(result.tables["skipped"][["reason", "rows"]].to_numpy()) == {
        "above the header": "1",
        "empty": "2, 7",
        "total": "6",
        "note below the table": "8",
    }
    assert result.tables["columns"].iloc[2].tolist() == [
        *("N", "cases, count", "counts", 1, "1.5 to 1.5")
    ]
    assert "2 periods from 1985 to 1986" in result.findings[-1]


def test_what_would_stop_a_command_is_a_warning():
    assert "--date-order" in check(b"subject,onset\n1,03/04/1985\n").warnings[0]
    assert "given twice" in check(b"year,cases\n1985,1\n1985,2\n").warnings[0]
