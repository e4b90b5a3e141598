"""The ECDC tool's files, as they are and with early years cut away."""

import zipfile
from pathlib import Path


def unpack(archive: Path, folder: Path, *, from_year: int | None = None) -> Path:
    """Write a zip's files into `folder`. With `from_year`, surveillance is made to begin then."""
    folder.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(archive) as members:
        for name in members.namelist():
            text = members.read(name).decode("utf-8-sig")
            if from_year and name.endswith(".csv"):
                header, *rows = text.splitlines()
                text = "\n".join([header, *(row for row in rows if int(row[:4] or 0) >= from_year)])
            elif from_year:
                text = text.replace("<FullData>true", "<FullData>false")
            (folder / Path(name).name).write_text(text, encoding="utf-8-sig")
    return folder
