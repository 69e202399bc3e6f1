import os
import random

import anyio
import pytest

from archops.core import Refused
from archops.storage import Ability, Full, Space, Unreadable
from archops.storage.local.syscalls import LARGE
from tests.stores import QuickStore
from tests.world import FILES, edit, failing, read_store, read_tree, rot, write_tree

BIG = random.Random(0).randbytes(LARGE * 5 + 3)


def reads(world, name="tree"):
    """Record the keys whose bytes are read from a store."""
    seen = []

    async def watch(operation, items, call):
        if operation in ("get", "checksum"):
            seen.extend(item if operation == "get" else item[0] for item in items)
        return await call(items)

    world.faults[name] = watch
    return seen


async def test_each_file_lies_plainly_in_two_stores_with_its_mtime(world):
    files = {**FILES, "big": BIG, "empty": b""}
    os.utime(write_tree(world.source, files) / "a.txt", ns=(1, 123_456_789_012))
    await world.add("one", "two")
    result = await world.archive.ingest(world.source, "c")
    assert (result.added, result.exit_code) == (5, 0)
    assert world.held("one") == world.held("two") == read_tree(world.source) == files
    assert world.at("two", "a.txt").stat().st_mtime_ns == 123_456_789_012
    assert [key for key in read_store(world.root / "one") if key[0] == "."] == [".archops/store.json"]


async def test_all_copies_come_from_one_read_of_the_source(world):
    seen = reads(world)
    await world.stock({"small": b"s", "big": BIG})
    assert sorted(seen) == [b"big", b"small"]


async def test_a_second_ingest_reads_nothing_unless_asked(world):
    await world.stock()
    seen = reads(world)
    result = await world.archive.ingest(world.source, "c")
    assert (result.added, result.unchanged, seen) == (0, 3, [])
    assert (await world.archive.ingest(world.source, "c", checksum=True)).unchanged == len(seen) == 3


async def test_a_changed_file_becomes_a_new_version_and_the_old_one_is_kept(world):
    await world.stock()
    ids, before = world.sql("SELECT uid FROM file ORDER BY id"), world.clock.now()
    world.clock.advance(60)
    edit(world.source / "a.txt", b"ALPHA")
    result = await world.archive.ingest(world.source, "c")
    assert (result.added, result.unchanged, result.exit_code) == (1, 2, 0)
    assert world.held("one")["a.txt"] == world.held("two")["a.txt"] == b"ALPHA"
    assert list(read_tree(world.root / "one/.archops/versions").values()) == [b"alpha"]
    assert world.sql("SELECT uid FROM file ORDER BY id") == ids
    assert (await world.archive.audit(all=True)).ok == 8
    assert await world.restored(as_of=before) == FILES


async def test_a_touched_file_is_read_once_and_makes_no_version(world):
    await world.stock()
    edit(world.source / "a.txt", b"alpha")
    seen = reads(world)
    for _ in range(2):
        assert (await world.archive.ingest(world.source, "c")).unchanged == 3
    assert seen == [b"a.txt"]


async def test_rot_at_the_source_is_reported_every_time_and_never_becomes_current(world):
    await world.stock()
    rot(world.source / "a.txt")
    for checksum in (True, False):
        result = await world.archive.ingest(world.source, "c", checksum=checksum)
        assert (result.exit_code, result.suspected_rot, result.added) == (1, 1, 0)
    assert world.held("one") == FILES


async def test_matching_bytes_mend_a_lost_file(world):
    await world.stock()
    bad = rot(world.at("one", "a.txt"))
    world.at("two", "a.txt").unlink()
    await world.archive.audit(all=True)
    assert (await world.archive.status()).lost == 1
    assert (await world.archive.ingest(world.source, "c")).exit_code == 0
    assert world.held("one") == world.held("two") == FILES
    assert world.quarantined("one") == [bad]


@pytest.mark.parametrize("data", [b"small", BIG], ids=["small", "streamed"])
async def test_a_file_that_changes_while_it_is_read_is_reported_and_not_catalogued(world, data):
    async def scribble(operation, items, call):
        if operation == "get" and data is not BIG:
            edit(world.source / "busy", data[::-1])
        results = await call(items)
        if operation == "get":
            edit(world.source / "busy", data[::-1])
        return results

    await world.add("one", "two")
    world.faults["tree"] = scribble
    result = await world.archive.ingest(write_tree(world.source, {"busy": data, "calm": b"c"}), "c")
    assert (result.added, result.failed, result.exit_code) == (1, 1, 3)
    assert "changed while it was read" in result.problems[0].reason
    assert read_store(world.root / "one").keys() == {"c/calm", ".archops/store.json"}
    assert world.sql("SELECT path FROM file") == [(b"calm",)]


async def test_an_unreadable_file_fails_alone(world):
    await world.add("one", "two")
    world.faults["tree"] = failing("get", Unreadable("Permission denied"), lambda key: key == b"a.txt")
    result = await world.archive.ingest(write_tree(world.source, FILES), "c")
    assert (result.added, result.failed, result.exit_code) == (2, 1, 3)
    assert "Permission denied" in result.problems[0].reason


async def test_names_that_are_not_utf8_stay_two_files(world):
    names = {b"\xfe": b"fe", b"\xff": b"ff", b"a\nb\r": b"n", b"x[/]%0A,": b"m"}
    await world.stock(names)
    assert await world.restored() == {os.fsdecode(name): data for name, data in names.items()}


async def test_links_and_empty_directories_are_restored_and_a_fifo_is_skipped(world):
    write_tree(world.source, FILES)
    (world.source / "empty/inner").mkdir(parents=True)
    (world.source / "dangling").symlink_to("nowhere")
    (world.source / "loop").symlink_to("d")
    os.mkfifo(world.source / "pipe")
    os.utime(world.source / "d", ns=(0, 10**18))
    await world.add("one", "two")
    result = await world.archive.ingest(world.source, "c")
    assert (result.added, result.exit_code, [p.path for p in result.skipped]) == (3, 0, [b"pipe"])
    assert await world.restored() == FILES
    out = world.root / "out"
    assert (os.readlink(out / "dangling"), os.readlink(out / "loop")) == ("nowhere", "d")
    assert (out / "empty/inner").is_dir()
    assert (out / "d").stat().st_mtime_ns == 10**18


async def test_a_file_and_a_directory_may_take_each_others_place(world):
    await world.stock({"x": b"file", "y/inner": b"inner"})
    (world.source / "x").unlink()
    (world.source / "y/inner").unlink()
    (world.source / "y").rmdir()
    now = {"x/inner": b"deeper", "y": b"flat"}
    assert (await world.archive.ingest(write_tree(world.source, now), "c")).exit_code == 0
    assert await world.restored() == now
    assert (await world.archive.audit(all=True)).ok == 8


async def test_names_equal_but_for_case_get_distinct_keys_in_a_store_that_folds_case(world):
    await world.add("one", "two")
    path = world.home / "stores/two.yaml"
    path.write_text(path.read_text() + "folds_case: true\n")
    files = {"a": b"lower", "A": b"upper"}
    assert (await world.archive.ingest(write_tree(world.source, files), "c")).exit_code == 0
    assert len(world.held("two")) == 1
    await world.mode("one", "lost")
    assert await world.restored() == files


async def test_a_store_that_cannot_rename_keeps_both_versions(world):
    await world.add("one", "two")
    world.abilities["two"] = frozenset({Ability.LIST})
    await world.open()
    await world.archive.ingest(write_tree(world.source, {"a": b"first"}), "c")
    edit(world.source / "a", b"second")
    assert (await world.archive.ingest(world.source, "c")).exit_code == 0
    assert sorted(read_store(world.root / "two").values())[:2] == [b"first", b"second"]
    await world.mode("one", "lost")
    assert await world.restored() == {"a": b"second"}


async def test_a_strangers_file_at_the_key_is_left_and_a_matching_one_is_adopted(world):
    await world.add("one", "two")
    write_tree(world.at("two"), {"a.txt": b"OTHER", "d/b.txt": FILES["d/b.txt"]})
    inode = world.at("two", "d/b.txt").stat().st_ino
    result = await world.archive.ingest(write_tree(world.source, FILES), "c")
    assert (result.added, result.below_level, result.exit_code) == (3, 0, 3)
    assert "something else is at c/a.txt" in result.problems[0].reason
    assert world.held("two") == {**FILES, "a.txt": b"OTHER"}
    assert world.at("two", "d/b.txt").stat().st_ino == inode


async def test_a_link_inside_a_store_is_not_followed(world):
    await world.add("one", "two")
    (outside := world.root / "outside").mkdir()
    world.at("two").mkdir()
    world.at("two", "d").symlink_to(outside)
    assert (await world.archive.ingest(write_tree(world.source, FILES), "c")).exit_code == 0
    assert not list(outside.iterdir())
    await world.mode("one", "lost")
    assert await world.restored() == FILES


async def test_copies_go_to_distinct_sites(world):
    await world.add("one", "two", site="here")
    await world.add("far")
    await world.archive.ingest(write_tree(world.source, FILES), "c")
    assert world.held("far") == FILES
    assert [world.held("one"), world.held("two")].count(FILES) == 1


async def test_two_copies_at_one_site_do_not_meet_the_level(world):
    await world.add("one", "two", site="here")
    result = await world.archive.ingest(write_tree(world.source, FILES), "c")
    assert (result.below_level, result.exit_code) == (3, 3)
    assert (await world.archive.status()).at_risk == 3


async def test_placement_prefers_free_space(world, monkeypatch):
    async def space(store):
        return Space(10**13, {"one": 10**10, "two": 10**12, "three": 10**11}[store.spec.name])

    monkeypatch.setattr(QuickStore, "space", space)
    await world.stock(stores=("one", "two", "three"))
    assert (world.held("one"), world.held("two"), world.held("three")) == ({}, FILES, FILES)


@pytest.mark.parametrize("trouble", ["down", "full"])
async def test_placement_passes_over_a_store_that_is_down_or_full(world, trouble):
    await world.add("one", "two", "three")
    if trouble == "down":
        world.unmount("one")
    else:
        world.faults["one"] = failing("save", Full("No space left on device"))
    result = await world.archive.ingest(write_tree(world.source, FILES), "c")
    assert result.exit_code == 0
    assert (world.held("one"), world.held("two"), world.held("three")) == ({}, FILES, FILES)


async def test_a_rerun_completes_the_level_once_a_store_is_back(world):
    await world.add("one", "two")
    world.unmount("two")
    result = await world.archive.ingest(write_tree(world.source, FILES), "c")
    assert (result.added, result.exit_code) == (3, 3)
    assert not list((world.root / "two").iterdir())
    world.mount("two")
    assert (await world.archive.ingest(world.source, "c")).exit_code == 0
    assert world.held("two") == FILES


async def test_work_begins_before_a_huge_directory_is_listed_to_its_end(world, monkeypatch):
    listed, written = QuickStore.entries, anyio.Event()

    async def endless(store, prefix=b""):
        async for page in listed(store, prefix):
            yield page
        if not store.spec.id:
            await written.wait()

    async def notice(operation, items, call):
        if operation == "rename":
            written.set()
        return await call(items)

    monkeypatch.setattr(QuickStore, "entries", endless)
    world.faults["one"] = notice
    assert (await world.stock()).added == 3


@pytest.mark.parametrize(
    ("directory", "collection", "says"),
    [
        ("nowhere", "c", "No such file"),
        ("one/c", "c", "never its own backup"),
        ("one", "c", "never its own backup"),
        (".", "c", "own catalogue"),
        ("source", "../up", "cannot name a collection"),
        ("source", ".archops", "cannot name a collection"),
    ],
)
async def test_a_wrong_request_is_refused(world, directory, collection, says):
    await world.stock()
    with pytest.raises(Refused, match=says):
        await world.archive.ingest(world.root / directory, collection)
    assert world.sql("SELECT count(*) FROM job") == [(1,)]


async def test_a_hard_link_to_the_source_is_no_copy(world):
    await world.add("one", "two")
    world.at("one").mkdir()
    os.link(write_tree(world.source, {"a": b"first"}) / "a", world.at("one", "a"))
    await world.archive.ingest(world.source, "c")
    (world.source / "a").write_bytes(b"later")
    assert world.held("one") == {"a": b"first"}


async def test_changed_permissions_are_taken_up(world):
    await world.stock()
    (world.source / "a.txt").chmod(0o600)
    await world.archive.ingest(world.source, "c", checksum=True)
    await world.restored()
    assert (world.root / "out/a.txt").stat().st_mode & 0o777 == 0o600
