"""Time and memory of the table reader at 100,000 and 1,000,000 simulated rows."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Section, record, require_agreement, seconds, whole_process
from jaxhiv.io.tables import read_table

SIZES = (100_000, 1_000_000)


def simulated(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "subject": np.arange(rows),
            "group": random.choice(["Männer", "IDU", "Other"], rows),
            "onset": np.datetime64("1980-01-01") + random.integers(0, 15_000, rows),
            "time": random.gamma(2, 5, rows).round(4),
            "count": random.integers(0, 1500, rows),
        }
    )


def write_forms(frame: pd.DataFrame, folder: Path) -> dict[str, Path]:
    plain, local, quoted, parquet = (folder / name for name in ("a.csv", "b.csv", "c.csv", "d"))
    frame.to_csv(plain, index=False)
    days, distinct = pd.factorize(frame["onset"])
    text = frame.assign(onset=distinct.strftime("%d/%m/%Y")[days]).to_csv(
        index=False, sep=";", decimal=","
    )
    local.write_text(f"Simulated cases\n\n{text}Total;;;;\n", encoding="utf-16")
    frame.assign(group=frame["group"] + ", adult").to_csv(quoted, index=False)
    frame.to_parquet(parquet)
    return {
        "CSV": plain,
        "UTF-16, semicolons, decimal commas, day first, title and total": local,
        "CSV with a quoted comma in every row": quoted,
        "Parquet": parquet,
    }


def read_and_report(path: Path) -> None:
    """Read every column as its type, and leave the seconds and a checksum beside the file."""
    start = time.perf_counter()
    table = read_table(path)
    table.categories("subject")
    table.categories("group")
    table.times("onset")
    checksum = table.numbers("time").sum() + table.counts("count").sum()
    path.with_suffix(".out").write_text(f"{time.perf_counter() - start} {checksum}")


def sections() -> list[Section]:
    rows: dict[str, dict[str, str]] = {}
    for size in SIZES:
        frame = simulated(size)
        with tempfile.TemporaryDirectory() as folder:
            for form, path in write_forms(frame, Path(folder)).items():
                _, peak = whole_process(["-m", "benchmarks.reading", str(path)])
                elapsed, checksum = map(float, path.with_suffix(".out").read_text().split())
                require_agreement(form, checksum, frame[["time", "count"]].sum().sum(), rtol=1e-12)
                cell = f"{seconds(elapsed)}, {peak:.0f} MB"
                rows.setdefault(form, {"File": form})[f"{size:,} rows"] = cell
    _, idle = whole_process(["-c", "import benchmarks.reading"])
    method = (
        "Five simulated columns (two of labels, one each of dates, numbers and counts), read and "
        "given their types once in a fresh process. Time leaves out imports; memory is the "
        f"process's peak, of which imports take {idle:.0f} MB."
    )
    return [Section("Reading a table", method, list(rows.values()))]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        read_and_report(Path(sys.argv[1]))
    else:
        record(sections)
