"""A command compiles what follows its fit on a second thread, and nothing in vain."""

import json
import subprocess
import sys

import pytest

import jaxhiv

pytestmark = pytest.mark.slow

# Records each program that was built, by which thread, and whether the main thread then ran it.
SCRIPT = """
import atexit, json, sys, threading
from jaxhiv.cli.app import main
from jaxhiv.programs import program

built, build = [], program._program

def recording(store, function, *rest):
    made = build(store, function, *rest)
    if made is None or "ThreadPool" not in threading.current_thread().name:
        return made
    entry = {"name": function.__name__, "reused": False}
    built.append(entry)

    def executable(*arrays):
        entry["reused"] |= threading.current_thread() is threading.main_thread()
        return made.executable(*arrays)

    return made._replace(executable=executable)

program._program = recording
atexit.register(lambda: print(json.dumps(built), file=sys.stderr))
main()
"""


@pytest.mark.parametrize(
    ("example", "line"),
    [
        ("simulated-cd4", "cd4 model.toml --pooled --knots 4"),
        ("stages", "stages visits.csv --transitions 2-3,3-4,4-5 --exact-entry 5"),
        ("seroconversion", "incubation seroconversion.csv --quantiles 0.9"),
    ],
)
def test_the_intervals_use_the_programs_that_were_compiled_ahead(example, line):
    command = [sys.executable, "-c", SCRIPT, *line.split()]
    done = subprocess.run(command, cwd=jaxhiv.example(example), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    programs = json.loads(done.stderr.splitlines()[-1])
    standard_errors = [each for each in programs if "error" in each["name"]]
    assert [each["reused"] for each in standard_errors] == [True], programs
