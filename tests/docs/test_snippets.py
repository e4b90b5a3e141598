"""Every sh and python block of a page runs, in order, in one empty folder."""

import os
from pathlib import Path

import pytest
from typer.testing import CliRunner

from jaxhiv.cli.app import app
from tests.docs.manual import PAGES, blocks, name_of, shell_lines

pytestmark = pytest.mark.slow


def runnable(page):
    return [
        (language, line, text)
        for language, line, text in blocks(page)
        if language == "python"
        or (language == "sh" and any(words[0] == "jaxhiv" for words in shell_lines(text)))
    ]


def redirected(words, mark):
    """Take `mark FILE` out of the words, and give the file."""
    if mark not in words:
        return None
    place = words.index(mark)
    _, file = words.pop(place), words.pop(place)
    return Path(file)


def run_line(words):
    if words[0] == "cd":
        os.chdir(words[1])
        return
    source, target = redirected(words, "<"), redirected(words, ">")
    given = source.read_bytes() if source else None
    done = CliRunner().invoke(app, words[1:], input=given, catch_exceptions=False)
    assert done.exit_code == 0, f"{' '.join(words)}\n{done.stderr}"
    if target:
        target.write_bytes(done.stdout_bytes)


@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=name_of)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, line, text in runnable(page):
        if language == "python":
            exec(compile("\n" * (line - 1) + text, page, "exec"), namespace)
        else:
            for words in shell_lines(text):
                run_line(words)
