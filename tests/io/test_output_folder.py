"""An output folder holds the old run or the new, whole, whatever happens to the writer."""

import errno
import io
import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxhiv import InputError
from jaxhiv.io.files.folder_swap import recover
from jaxhiv.io.output.folder import write_folder
from jaxhiv.io.output.workbook import workbook_bytes

OLD = {"both.csv": b"old", "only-old.csv": b"old", "result.json": b"old"}
NEW = {"both.csv": b"new", "only-new.csv": b"new", "result.json": b"new"}
MINE = {"notes.txt": b"mine"}


@pytest.fixture(params=["links", "no links"])
def folder(request, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "No links here")

    if request.param == "no links":
        monkeypatch.setattr(os, "symlink", refuse)
    write_folder(tmp_path / "out", OLD)
    (tmp_path / "out" / "notes.txt").write_bytes(b"mine")
    return tmp_path / "out"


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.exists()}


def require_tidy(folder):
    assert {path.name for path in folder.iterdir()} == {*visible(folder), ".jaxhiv-files"}
    assert not any(path.is_symlink() for path in folder.iterdir())
    assert {*(folder / ".jaxhiv-files").read_text().split(), *MINE} == set(visible(folder))


def test_a_kill_at_any_step_leaves_one_run(folder, tmp_path, monkeypatch, request):
    """A copy of the folder before each change to it is what a kill would leave."""
    copies, symlink = [], os.symlink

    def copying(change):
        def changed(*arguments, **options):
            copies.append(tmp_path / str(len(copies)))
            shutil.copytree(folder, copies[-1], symlinks=True)
            return change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir", "link", "fsync"):
            patch.setattr(os, name, copying(getattr(os, name)))
        write_folder(folder, NEW)
    assert os.symlink is symlink
    outcomes = []
    for copy in copies:
        if request.node.callspec.id == "links":
            assert visible(copy) in (OLD | MINE, NEW | MINE)
        assert not {b"old", b"new"} <= set(visible(copy).values())
        recover(copy)
        require_tidy(copy)
        outcomes.append(visible(copy))
    assert [run for run, _ in itertools.groupby(outcomes)] == [OLD | MINE, NEW | MINE]


@pytest.mark.parametrize("locked", OLD)
def test_a_file_that_a_spreadsheet_holds_leaves_the_old_run(folder, monkeypatch, locked):
    replace = os.replace

    def unless_locked(source, target):
        if folder / locked in (Path(source), Path(target)):
            raise PermissionError(errno.EACCES, "In use by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_locked)
    with pytest.raises(InputError, match=r"In use by another process.*unchanged"):
        write_folder(folder, NEW)
    assert visible(folder) == OLD | MINE
    require_tidy(folder)


def test_writers_take_turns(folder):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda run: write_folder(folder, run), [OLD, NEW] * 8))
    assert visible(folder) in (OLD | MINE, NEW | MINE)
    require_tidy(folder)


def test_the_workbook_keeps_text_as_text_and_numbers_unrounded():
    texts = ["=1+1", "{=A1}", "007", "1-2", "http://example.org", "男性", "<r>x</r>"]
    numbers = [1 / 3, np.nan, np.inf, -2.0, 1e-300, 0.0, 5.0]
    table = pd.DataFrame({"=group": texts, "value": numbers, "flag": True})
    names = ["cases", "CASES", "a/b", "history", "x" * 40, "x" * 41]
    book = openpyxl.load_workbook(io.BytesIO(workbook_bytes(dict.fromkeys(names, table))))
    assert book.sheetnames == ["cases", "CASES-2", "a_b", "history-2", "x" * 31, "x" * 29 + "-2"]
    groups, values, flags = book["cases"].iter_cols()
    assert [(c.value.strip(), c.data_type) for c in groups] == [
        (t, "s") for t in ["=group", *texts]
    ]
    assert [cell.value for cell in values[1:]] == [1 / 3, None, "inf", -2, 1e-300, 0, 5]
    assert flags[1].value is True
