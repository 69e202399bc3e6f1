import hashlib
import os
import re
import subprocess
from pathlib import Path

import anyio
import pytest

from archops.storage import Content, Info, Spec, StoreError, Unreadable
from archops.storage.chunked import reading
from archops.storage.local import syscalls
from tests.chunked import QuickChunked, all_chunks, chunks_of, files_in, misnamed, recipe, unused
from tests.core.large import DATA, MIB, cut_short, rot_at
from tests.stores import QuickStore
from tests.world import read_tree

MANUAL = (Path(__file__).parents[2] / "docs/chunked.md").read_text()


@pytest.fixture
def store(tmp_path):
    return QuickChunked(Spec("s", str(tmp_path)))


def streamed(data, piece=MIB):
    async def stream():
        for start in range(0, len(data), piece):
            yield data[start : start + piece]

    return Content(Info(len(data)), stream)


async def nothing():
    pass


async def matches(store, key, data):
    return (await store.checksum(key, "sha256")).digest == hashlib.sha256(data).digest()


async def test_the_manuals_recipe_and_commands_are_true(store, tmp_path):
    files = {"c/hello": b"hello\n", "c/a b/large": DATA, "c/empty": b""}
    await store.save_many([(key.encode(), Content.of(data)) for key, data in files.items()])
    assert recipe(tmp_path, "c/hello").read_text() in MANUAL
    read, check = re.findall("```sh\n(.*)\n```", MANUAL)

    def sh(script, key=""):
        env = {**os.environ, "KEY": key}
        return subprocess.run(["sh", "-c", script], cwd=tmp_path, env=env, capture_output=True, check=False)

    assert {key: sh(read, key).stdout for key in files} == files
    assert sh(check).returncode == 0
    rot_at(chunks_of(tmp_path, "c/hello")[0], 0)
    assert sh(check).returncode == 1


@pytest.mark.slow
async def test_cuts_follow_the_content_and_not_the_way_it_arrives(store, tmp_path):
    data = DATA + DATA[::-1] + DATA[1::2]
    await store.save(b"whole", Content.of(data))
    await store.save(b"pieces", streamed(data, 999_983))
    await store.save(b"shifted", streamed(b"in front" + data))
    assert chunks_of(tmp_path, "whole") == chunks_of(tmp_path, "pieces")
    assert sum(path.stat().st_size for path in all_chunks(tmp_path)) < len(data) + MIB
    assert files_in(tmp_path)["shifted"] == b"in front" + data


@pytest.mark.parametrize("kind", [QuickChunked, QuickStore])
async def test_any_range_of_a_large_file_can_be_read(kind, tmp_path):
    await (store := kind(Spec("s", str(tmp_path)))).save(b"k", streamed(DATA))
    size = len(DATA)
    ranges = (
        (0, 1),
        (5, 5),
        (4097, 3 * MIB + 1),
        (1, None),
        (size - 1, size + 9),
        (size, None),
        (size + 9, None),
    )
    for content in (await store.get(b"k"), streamed(DATA), Content.of(DATA)):
        for start, stop in ranges:
            assert b"".join([piece async for piece in content.stream(start, stop)]) == DATA[start:stop]


def link_to_its_bytes(path):
    path.symlink_to(path.rename(path.parents[3] / "elsewhere"))


@pytest.mark.parametrize(
    "spoil",
    [lambda p: rot_at(p, 9), lambda p: cut_short(p, 9), lambda p: cut_short(p, 2 * MIB), link_to_its_bytes],
    ids=["rot", "short", "long", "link"],
)
async def test_a_save_never_adopts_a_bad_chunk(store, tmp_path, spoil):
    data = DATA[:MIB]
    await store.save(b"first", Content.of(data))
    spoil(chunk := chunks_of(tmp_path, "first")[1])
    bad = chunk.read_bytes()
    assert not await matches(store, b"first", data)

    await store.save(b"second", streamed(data))
    assert files_in(tmp_path) == {"first": data, "second": data}
    assert await matches(store, b"first", data)
    (place,) = store.replaced()
    assert (tmp_path / place.decode()).read_bytes() == bad
    assert not unused(tmp_path) and not store.replaced()


async def test_a_bad_chunk_stays_if_its_replacement_is_garbled(store, tmp_path, monkeypatch):
    await store.save(b"first", Content.of(b"some bytes"))
    bad = rot_at(chunk := chunks_of(tmp_path, "first")[0], 0)
    monkeypatch.setattr(syscalls, "write_all", lambda fd, data: os.write(fd, bytes(data).upper()))
    with pytest.raises(StoreError):
        await store.save(b"second", Content.of(b"some bytes"))
    assert {path: path.read_bytes() for path in all_chunks(tmp_path)} == {chunk: bad}
    assert await store.exists(b"second") is None


async def test_a_good_chunk_that_cannot_be_flushed_is_neither_adopted_nor_set_aside(
    store, tmp_path, monkeypatch
):
    await store.save(b"first", Content.of(b"some bytes"))
    inode, fsync = chunks_of(tmp_path, "first")[0].stat().st_ino, os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: fsync(1 << 20 if os.fstat(fd).st_ino == inode else fd))
    with pytest.raises(StoreError):
        await store.save(b"second", Content.of(b"some bytes"))
    assert files_in(tmp_path) == {"first": b"some bytes"} and not store.replaced()


async def test_an_absent_chunk_of_zeros_is_damage_and_nothing_is_made_up_for_it(store, tmp_path):
    await store.save(b"k", Content.of(zeros := bytes(3 * MIB)))
    chunks_of(tmp_path, "k")[0].unlink()
    assert not await matches(store, b"k", zeros)
    with pytest.raises(Unreadable, match="absent"):
        await (await store.get(b"k")).read()


async def test_rot_in_any_byte_of_a_recipe_is_damage(store, tmp_path):
    await store.save(b"k", Content.of(b"bytes"))
    for offset in range(len(recipe(tmp_path, "k").read_bytes())):
        rot_at(recipe(tmp_path, "k"), offset)
        assert not await matches(store, b"k", b"bytes"), offset
        rot_at(recipe(tmp_path, "k"), offset)
    assert await matches(store, b"k", b"bytes")


async def test_a_collection_deletes_unused_chunks_and_nothing_else(store, tmp_path):
    await store.save(b"gone", Content.of(DATA))
    await store.save(b"kept", Content.of(DATA[:MIB]))
    await store.save(b".archops/quarantine/q", Content.of(b"set aside"))
    aside = chunks_of(tmp_path, ".archops/quarantine/q")[0]
    rot_at(recipe(tmp_path, ".archops/quarantine/q"), 0)
    await store.delete(b"gone")
    (tmp_path / ".archops/chunks" / f"new-{'0' * 32}").write_bytes(b"cut off")
    doomed = {path: path.stat().st_size for path in unused(tmp_path)}
    (stranger := aside.with_name("notes.txt")).write_bytes(b"mine")

    before = read_tree(tmp_path)
    assert await store.collect(nothing, dry_run=True) == (len(doomed), sum(doomed.values()))
    assert read_tree(tmp_path) == before
    assert await store.collect(nothing, dry_run=False) == (len(doomed), sum(doomed.values()))
    assert all_chunks(tmp_path) == {*chunks_of(tmp_path, "kept"), aside, stranger}


async def test_a_damaged_recipe_stops_a_collection(store, tmp_path):
    await store.save(b"k", Content.of(b"bytes"))
    before = all_chunks(tmp_path)
    rot_at(recipe(tmp_path, "k"), 30)
    with pytest.raises(StoreError, match="recipes/k is damaged"):
        await store.collect(nothing, dry_run=False)
    assert all_chunks(tmp_path) == before


async def test_a_chunk_that_is_taken_up_again_during_a_collection_stays(store, tmp_path):
    await store.save(b"old", Content.of(b"wanted again"))
    await store.delete(b"old")
    other = QuickChunked(store.spec)
    assert await store.collect(lambda: other.save(b"new", Content.of(b"wanted again")), dry_run=False) == (
        0,
        0,
    )
    assert files_in(tmp_path) == {"new": b"wanted again"}


async def test_a_recipe_that_moves_behind_the_collectors_walk_keeps_its_chunks(store, tmp_path, monkeypatch):
    await store.save(b"a/k", Content.of(b"moving"))
    listing = reading.listing

    def overtaken(root, prefix):
        pages = list(listing(root, prefix))
        anyio.from_thread.run(QuickChunked(store.spec).rename, b"a/k", b"b/k")
        yield from pages

    monkeypatch.setattr(reading, "listing", overtaken)
    await store.collect(nothing, dry_run=False)
    assert files_in(tmp_path) == {"b/k": b"moving"}


async def test_the_chunks_of_a_save_under_way_are_not_collected(tmp_path, monkeypatch):
    monkeypatch.setattr("archops.storage.chunked.store._PATIENCE", 0)
    store, refusals = QuickChunked(Spec("s", str(tmp_path))), []

    async def stream():
        yield DATA * 2
        assert all_chunks(tmp_path)
        try:
            await QuickChunked(store.spec).collect(nothing, dry_run=False)
        except StoreError as error:
            refusals.append(str(error))
        yield b"end"

    await store.save(b"k", Content(Info(0), stream))
    assert files_in(tmp_path) == {"k": DATA * 2 + b"end"}
    assert "being written" in refusals[0]


@pytest.mark.slow
async def test_what_a_broken_stream_wrote_is_collected(store, tmp_path):
    async def stream():
        yield DATA * 2
        raise StoreError("the source broke off")

    with pytest.raises(StoreError):
        await store.save(b"k", Content(Info(0), stream))
    assert not misnamed(tmp_path)
    assert (await store.collect(nothing, dry_run=False)).chunks > 0
    assert not all_chunks(tmp_path) and not files_in(tmp_path)
