"""Cells that hold an error such as #DIV/0!, which Calamine does not tell from empty ones."""

import re

from jaxhiv.errors import InputError

_XLSX = re.compile(rb'<c [^<>]*t="e"|</f>(<v ?/>|<v></v>)?</c>')
_XLS_CODE = rb"[\x00\x07\x0f\x17\x1d\x24\x2a]"
# A BOOLERR record flagged as an error, or a FORMULA record whose stored result is one.
_XLS = re.compile(
    rb"\x05\x02\x08\x00.{6}%b\x01|\x06\x00.[\x00-\x20].{3}\x00.{2}\x02.%b.{3}\xff\xff"
    % (_XLS_CODE, _XLS_CODE),
    re.DOTALL,
)
_ODS_FORMULA = re.compile(rb"<table:table-cell(\s[^<>]*table:formula=[^<>]*)>(?:<text:p>([^<]*))?")
_SHOWN_ERROR = re.compile(rb"#[A-Z/0]+[!?]|#N/A|Err:\d+")


def error_warnings(data: bytes, kind: str, members: dict[str, bytes], name: str) -> list[str]:
    """A warning if the workbook has errors, or formulas that were never calculated."""
    if kind == "xlsx":
        sheets = (content for path, content in members.items() if "worksheets/" in path)
        has_errors = any(map(_XLSX.search, sheets))
    elif kind == "ods":
        has_errors = _in_ods(members["content.xml"], name)
    else:
        has_errors = bool(_XLS.search(data))
    warning = (
        "some cells hold an error, or a formula that was never calculated, and were read as "
        "empty. Check them, and save the workbook from a spreadsheet program."
    )
    return [warning] if has_errors else []


def _in_ods(xml: bytes, name: str) -> bool:
    has_errors = b'value-type="error"' in xml
    for attributes, shown in (cell.groups(b"") for cell in _ODS_FORMULA.finditer(xml)):
        is_error = bool(_SHOWN_ERROR.fullmatch(shown))
        # Some programs store the number 0 beneath the error, and it would be read as a count.
        if is_error and b'office:value="' in attributes:
            raise InputError(
                f"{name} has a formula that gives {shown.decode()} but is stored as a number. "
                "Mend or clear that cell, or save the sheet as CSV."
            )
        has_errors |= is_error or b"value-type" not in attributes
    return has_errors
