"""Stores of any kind, from a location and settings."""

from contextlib import asynccontextmanager

from archops.storage import Spec
from archops.storage.registry import open_store, type_of
from tests.world import write_tree

LARGE = bytes(range(251)) * 80_000
"""Three parts in S3, and no multiple of any chunk."""
AWKWARD = {
    name: b"I am " + name
    for name in (
        b"plain.txt", b"\xfe", b"\xff", b"line\nend\r", b"a b/ c ", b"%0A, #?&+[x]*", b"-rf $(touch pwned); `x`",
        b'"it\'s"', b"back\\slash", "é".encode(), "e\u0301".encode(), b"Case", b"case", b"x" * 255, b"| rm : x",
    )
} | {b"empty": b""}  # fmt: skip


def opened(location, settings, **more):
    options = settings | more
    kind, timeout = options.pop("type", None) or type_of(location), float(options.pop("timeout", 60))
    return open_store(kind, Spec("s", location, timeout=timeout, options=options))


@asynccontextmanager
async def aclosing_store(store):
    try:
        yield store
    finally:
        await store.close()


def flags(place, **more):
    """For `store add`."""
    location, settings = place
    return [location, *(f"--set={key}={value}" for key, value in (settings | more).items())]


def stocked(cli, tmp_path, place, files, copies=1, **more):
    """Make an archive with the files as collection "c" in the store "far", and with an empty store "disk"."""
    cli("init", "--copies", str(copies))
    cli("store", "add", "far", *flags(place, **more))
    if copies > 1:
        cli("store", "add", "disk", "disk")
    assert cli("ingest", write_tree(tmp_path / "source", files), "--collection", "c")["added"] == len(files)
    if copies == 1:
        cli("store", "add", "disk", "disk")


def copies_in(held):
    """Of all that a store holds, the current files of collection "c"."""
    return {key.removeprefix("c/"): data for key, data in held.items() if key.startswith("c/")}


def reasons(result):
    return " ".join(problem["reason"] for problem in result.get("problems", ())) + str(
        result.get("error", "")
    )
