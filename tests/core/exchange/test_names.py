"""Arbitrary names through each format that archops writes, and back."""

import hashlib
import io
import json
import os
import subprocess
import tempfile
from pathlib import Path

import anyio
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from archops.core import verify
from archops.core.exchange import verify as verifying
from archops.core.exchange.writers import BAG, FORMATS, Row
from archops.core.recovery import segment
from tests.stores import QuickStore
from tests.world import write_tree

PIECES = [
    *(bytes([code]) for code in b"\n\r\t \\,;\"'%#*()=-+@.:|a\xfe\xff\x1a\x0b\x85"),
    b"%0A", b"%25", b"\\n", b") = ", b"C:\\", b"0" * 32, *(c.encode() for c in "é\u0301\u2028\ufeff\u240a"),
]  # fmt: skip
NAME = st.one_of(
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=5).map(b"".join), st.binary(min_size=1)
)
NAMES = st.lists(
    NAME.map(lambda name: name.replace(b"/", b"_").replace(b"\0", b"_")[:200]).filter(lambda n: n not in (b".", b"..")),
    min_size=1, max_size=6, unique=True,
)  # fmt: skip
SEEDED = settings(
    max_examples=int(os.environ.get("EXAMPLES", "25")), derandomize=True, deadline=None, database=None
)


def is_text(name):
    return name.decode(errors="ignore").encode() == name


CARRIES = {
    "gnu": lambda name: True,
    "bsd": lambda name: True,
    "hashdeep": lambda name: b"\n" not in name and b"\r" not in name,
    "csv": is_text,
    "bag": is_text,
}


@pytest.mark.parametrize("kind", CARRIES)
@SEEDED
@given(names=NAMES)
@example(names=[b"a\r", b"a", b"\xfe", b"\xff", b"a\nb", b"a,b", b"%0A", b"-", b" a", b"=1+1"])
def test_a_name_comes_back_exactly_or_is_refused(kind, names):
    shape, files = FORMATS.get(kind, BAG), {}
    listing = io.BytesIO()
    listing.write(shape.header.format("sha256").encode())
    for name in [*names, b"plain"]:
        row = Row(name, len(name), "sha256", hashlib.sha256(name).digest())
        if CARRIES[kind](name):
            listing.write(shape.line(row))
            files[name] = name  # so that a line that is matched to another file fails
        else:
            with pytest.raises(ValueError, match=r"line end|UTF-8"):
                shape.line(row)
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        patch.setattr(verifying, "LocalStore", QuickStore)
        tree = write_tree(Path(scratch, "data"), files)
        (path := Path(scratch, "manifest-sha256.txt")).write_bytes(listing.getvalue())
        Path(scratch, "bagit.txt").write_text("BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n")
        result = anyio.run(verify, scratch) if kind == "bag" else anyio.run(verify, tree, path)
        assert (result.ok, result.extra, result.exit_code) == (len(files), 0, 0), result
        if kind in ("gnu", "bsd"):
            subprocess.run(["sha256sum", "--strict", "--quiet", "-c", path], cwd=tree, check=True)


@SEEDED
@given(names=NAMES)
def test_every_name_comes_back_from_a_stores_segment(names):
    records = [{} for _ in names]
    for record, name in zip(records, names, strict=True):
        segment.put_name(record, "path", name)
    lines = segment.decode(1, segment.encode({}, records)).lines
    assert [segment.get_name(json.loads(line), "path") for line in lines] == names
