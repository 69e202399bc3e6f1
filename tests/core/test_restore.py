import os

import pytest

from archops.core import Refused
from archops.core.operations import ingest, restore
from archops.core.scope import Selection
from archops.storage import Content
from tests.core.test_ingest import BIG
from tests.world import FILES, read_tree, rot, write_tree


async def test_restored_files_carry_their_mtime_and_mode(world):
    path = write_tree(world.source, FILES) / "a.txt"
    path.chmod(0o4750)
    os.utime(path, ns=(0, 10**18 + 7))
    await world.add("one", "two")
    await world.archive.ingest(world.source, "c")
    assert await world.restored() == FILES
    found = (world.root / "out/a.txt").stat()
    assert (found.st_mtime_ns, found.st_mode & 0o7777) == (10**18 + 7, 0o750)
    assert sorted(os.listdir(world.root / "out")) == ["a.txt", "d"]


@pytest.mark.parametrize("data", [b"small", BIG], ids=["small", "streamed"])
async def test_a_bad_copy_is_recorded_and_the_next_is_used(world, data):
    await world.stock({"a": data})
    rot(world.at("one", "a"))
    assert await world.restored() == {"a": data}
    assert len(world.events("corrupt")) == 1


async def test_the_preferred_stores_take_the_copies_and_are_read_first(world):
    await world.add("one", "two", "three")
    await world.run(ingest.request(world.engine, write_tree(world.source, FILES), "c", prefer=["three"]))
    assert (world.held("one"), world.held("two"), world.held("three")) == (FILES, {}, FILES)
    rot(world.at("one", "a.txt"))
    await world.run(restore.request(world.engine, Selection(None, "c"), world.root / "out", prefer="three"))
    assert (read_tree(world.root / "out"), world.events("corrupt")) == (FILES, [])
    with pytest.raises(Refused, match="no store"):
        await restore.request(world.engine, Selection(None, "c"), world.root / "out", prefer="four")


@pytest.mark.parametrize("data", [b"small", BIG], ids=["small", "streamed"])
async def test_nothing_unverified_reaches_the_destination(world, data):
    await world.stock({"a": data, "b": b"b"})
    for store in ("one", "two"):
        rot(world.at(store, "a"))
    result = await world.archive.restore("c", world.root / "out")
    assert (result.restored, result.failed, result.exit_code) == (1, 1, 1)
    assert read_tree(world.root / "out") == {"b": b"b"}


async def test_a_destination_that_garbles_gets_no_file(world):
    async def garble(operation, items, call):
        return await call(
            [(k, Content(c.info, b"?" * c.info.size)) for k, c in items] if operation == "save" else items
        )

    await world.stock()
    world.faults["tree"] = garble
    assert await world.restored() == {}


async def test_other_bytes_are_never_overwritten_and_the_same_count_as_restored(world):
    await world.stock()
    out = write_tree(world.root / "out", {"a.txt": b"MINE!", "d/b.txt": FILES["d/b.txt"]})
    result = await world.archive.restore("c", out)
    assert (result.restored, result.failed, result.exit_code) == (2, 1, 3)
    assert read_tree(out) == {**FILES, "a.txt": b"MINE!"}


async def test_links_in_the_destination_are_not_followed(world):
    await world.stock()
    (outside := world.root / "outside").mkdir()
    (out := world.root / "out").mkdir()
    (out / "d").symlink_to(outside)
    (out / "a.txt").symlink_to(outside / "a")
    result = await world.archive.restore("c", out)
    assert (result.restored, result.exit_code, list(outside.iterdir())) == (0, 3, [])


async def test_a_path_selects_a_directory_and_not_its_namesakes(world):
    await world.stock({"d/x": b"1", "d0": b"2", "d.txt": b"3", "dd/x": b"4"})
    assert await world.restored(paths=["d/"]) == {"d/x": b"1"}
    with pytest.raises(Refused, match="has nothing at"):
        await world.restored(paths=["../d"])


async def test_one_store_is_enough_and_a_destination_in_a_store_is_refused(world):
    await world.stock()
    world.unmount("one")
    assert await world.restored() == FILES
    with pytest.raises(Refused, match="lies in store"):
        await world.archive.restore("c", world.root / "two/out")


async def test_a_store_below_the_destination_is_not_written_to(world):
    await world.stock({"two/c/intruder": b"x", "fine": b"f"})
    result = await world.archive.restore("c", world.root)
    assert (result.restored, result.exit_code, world.at("two", "intruder").exists()) == (1, 3, False)


async def test_the_start_of_the_epoch_is_a_time_like_any_other(world):
    await world.stock()
    assert await world.restored(as_of=0.0) == {}
