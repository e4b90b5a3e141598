import io
import struct
import zipfile

import pytest

from jaxhiv.errors import InputError
from jaxhiv.io.files.archives import read_zip


def zipped(files):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return saved.getvalue()


def test_folders_and_clutter_are_left_out():
    data = zipped({"a/": "", "a\\HIV.csv": "1", "__MACOSX/a/._HIV.csv": "2", ".DS_Store": "3"})
    assert read_zip(data) == {"a/HIV.csv": b"1"}


def test_the_limit_is_on_all_members_together():
    data = zipped({"a": bytes(600_000), "b": bytes(600_000)})
    assert len(read_zip(data, max_unpacked_mb=1.2)) == 2
    with pytest.raises(InputError, match=r"1 MB.*--max-unpacked-mb"):
        read_zip(data, max_unpacked_mb=1)


def test_a_damaged_zip_or_an_understated_size_is_refused():
    data = zipped({"a": bytes(5_000_000)})
    understated = data.replace(struct.pack("<I", 5_000_000), struct.pack("<I", 10))
    for damaged in (understated, data[:-30], b"text"):
        with pytest.raises(InputError, match="cannot be unpacked"):
            read_zip(damaged, max_unpacked_mb=1)
