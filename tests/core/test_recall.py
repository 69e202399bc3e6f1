"""The recall planner, and what a copy behind a disk cache may prove."""

import random

import pytest

from archops.core.operations import migrate, trim
from archops.core.scope import Selection
from archops.core.tape.recall import loads
from archops.storage import Location
from tests.tapes import Shelf, with_tape
from tests.world import FILES, read_tree, rot, write_tree

DAY = 86400
MANY = {f"f{n:02}": b"%010d" % n for n in range(30)}


async def shelved(world, shelf, files=MANY, volumes=3, stores=("tape",), **pace):
    """Ingest the files, and scatter the copies in "tape" over its volumes."""
    await with_tape(world, shelf, **pace)
    await world.levels(f"default: {{copies: {len(stores)}}}")
    await world.stock(files, stores)
    positions = random.Random(1).sample(range(1000), len(files))
    for n, name in enumerate(files):
        shelf.write(f"c/{name}".encode(), f"T{n % volumes}", positions[n])
    return shelf


def in_order(shelf):
    by_volume = {}
    for volume, positions in shelf.recalls:
        by_volume.setdefault(volume, []).extend(positions)
    return all(positions == sorted(set(positions)) for positions in by_volume.values())


def test_loads_keep_to_one_volume_its_order_and_the_room():
    places = {b"a": ("B", 9), b"b": ("A", 5), b"c": ("B", 1), b"d": ("B", 4), b"e": (None, None)}
    located = {key: Location(False, *place) for key, place in places.items()}
    assert list(loads(located, dict.fromkeys(places, 4), 8)) == [
        ("", [b"e"]), ("A", [b"b"]), ("B", [b"c", b"d"]), ("B", [b"a"]),
    ]  # fmt: skip


@pytest.mark.parametrize("job", ["audit", "migrate", "restore", "replicate", "repair"])
async def test_a_job_of_many_batches_recalls_each_volume_once_in_position_order(world, job):
    both = ("tape", "disk") if job == "repair" else ("tape",)
    shelf = await shelved(world, Shelf(), stores=both, items=4)
    if job == "audit":
        assert (result := await world.archive.audit(all=True)).ok == len(MANY)
    elif job == "restore":
        result = await world.archive.restore("c", world.root / "disk/c")
    elif job == "repair":
        for name in MANY:
            rot(world.at("disk", name))
        await world.archive.audit(all=True, store="disk")
        result = await world.archive.repair()
    else:
        await world.add("disk")
        if job == "replicate":
            await world.levels("default: {copies: 2}")
        result = await (
            world.archive.migrate("tape", "disk") if job == "migrate" else world.archive.replicate()
        )
    assert result.exit_code == 0
    assert job == "audit" or world.held("disk") == MANY
    assert sorted(volume for volume, _ in shelf.recalls) == ["T0", "T1", "T2"] and in_order(shelf)
    steps = (await world.job(result.job)).steps
    assert (steps["mounts planned"], steps["mounts"]) == (3, 3)


async def test_online_copies_are_read_first_and_the_record_says_cache_or_tape(world):
    shelf = await shelved(world, Shelf(), items=4)
    shelf.write(b"c/f29", "T2", 1, online=True)
    await world.archive.audit(all=True)
    assert shelf.reads[0] == b"c/f29" and b"c/f29" not in shelf.offline
    read = dict(world.sql("SELECT path, message FROM event WHERE kind = 'read'"))
    assert (read[b"f29"], read[b"f01"], len(read)) == ("read from the disk cache", "read from tape T1", 30)


async def test_recalls_keep_within_the_drives_and_the_disk_cache(world):
    files = MANY | {"large": b"x" * 55, "too-large": b"y" * 61}
    shelf = await shelved(world, Shelf(drives=2, cache=60), files, volumes=4, items=2)
    result = await world.archive.audit(all=True)
    assert (result.ok, result.unchecked, result.exit_code) == (31, 1, 3)
    assert "needs recall: it is larger than the disk cache" in result.problems[0].reason
    assert shelf.most_busy == 2 and 55 <= shelf.most_cached <= 60 and in_order(shelf)
    assert not shelf.cached and (await world.job(result.job)).steps["mounts planned"] == 4


async def test_only_volumes_with_an_overdue_copy_are_mounted_and_nearly_due_ones_ride_along(world):
    shelf = await shelved(world, Shelf())
    ages = {"f00": 91, "f03": 85, "f06": 40, "f01": 89, "f02": 88}  # days; the interval is 90
    for name, age in ages.items():
        world.sql(
            "UPDATE copy SET verdict_at = verdict_at - ? WHERE key = ?", age * DAY, f"c/{name}".encode()
        )
    shelf.write(b"c/f02", "T2", 1, online=True)
    (job,) = await world.work()
    assert (shelf.mounts, sorted(shelf.reads)) == (["T0"], [b"c/f00", b"c/f02", b"c/f03"])
    assert (job.exit_code, job.items, job.items_done) == (0, 3, 3)
    assert await world.work() == []


async def test_a_volume_that_cannot_be_mounted_leaves_its_copies_unchecked_and_is_tried_once(world):
    shelf = await shelved(world, Shelf(), items=4)
    shelf.broken.add("T1")
    world.at("tape", "f00").unlink()
    result = await world.archive.audit(all=True)
    assert (result.ok, result.missing, result.unchecked, len(shelf.recalls)) == (19, 1, 10, 3)
    assert result.problems[1].reason == "needs recall: its recall failed: T1 is stuck"
    await world.archive.audit(all=True)
    assert (await world.archive.status()).healthy == 29


async def test_a_store_that_tells_no_order_gives_a_warning(world):
    shelf = await shelved(world, Shelf(), FILES)
    shelf.places = dict.fromkeys(shelf.places, (None, None))
    result = await world.archive.audit(all=True)
    assert (result.ok, len(shelf.recalls)) == (3, 1) and "read in no order" in result.notes[0]


async def test_a_restore_mounts_nothing_for_files_that_a_disk_has_or_that_are_restored(world):
    shelf = await shelved(world, Shelf(), stores=("tape", "disk"))
    assert (await world.restored(), shelf.recalls) == (MANY, [])
    await world.mode("disk", "lost")
    (world.root / "out/f04").unlink()
    await world.archive.restore("c", world.root / "out")
    assert (read_tree(world.root / "out"), shelf.mounts) == (MANY, ["T1"])


async def test_adopting_a_folder_on_tape_mounts_each_volume_once(world):
    shelf = await with_tape(world, Shelf(), items=4)
    await world.add("tape")
    write_tree(world.at("tape"), MANY)
    for n, name in enumerate(MANY):
        shelf.write(f"c/{name}".encode(), f"T{n % 3}", 99 - n)
    assert (await world.archive.adopt("c", "tape")).added == 30
    assert len(shelf.recalls) == 3 and in_order(shelf)


async def copied_to_the_cache(world, shelf):
    await with_tape(world, shelf, items=4)
    await world.levels("default: {copies: 1}")
    await world.stock(MANY, ["disk"])
    await world.add("tape")
    result = await world.archive.migrate("disk", "tape")
    assert (result.moved, result.blocked, result.exit_code) == (0, 30, 3)
    assert "not on a volume yet" in result.problems[0].reason
    assert world.held("disk") == world.held("tape") == MANY
    return shelf


def write_out(shelf):
    for n, name in enumerate(MANY):
        shelf.write(f"c/{name}".encode(), f"T{n % 3}", n, online=True)


@pytest.mark.parametrize("releases", [True, False])
async def test_a_copy_only_in_the_cache_proves_no_delete(world, releases):
    shelf = await copied_to_the_cache(world, Shelf(releases=releases))
    assert (await world.archive.migrate("disk", "tape")).blocked == 30 and shelf.reads == []
    write_out(shelf)
    assert (await world.archive.migrate("disk", "tape")).moved == 30 and world.held("disk") == {}
    assert shelf.mounts == (["T0", "T1", "T2"] if releases else []) and in_order(shelf)


async def test_a_copy_that_is_good_in_the_cache_and_bad_on_tape_keeps_its_source(world):
    shelf = await copied_to_the_cache(world, Shelf())
    write_out(shelf)
    shelf.rotten.add(b"c/f07")
    result = await world.archive.migrate("disk", "tape")
    assert (result.moved, result.failed, result.exit_code) == (29, 1, 1)
    assert world.held("disk") == {"f07": MANY["f07"]}
    assert (await world.archive.repair()).repaired == 1


async def test_the_last_good_bytes_are_never_released(world):
    shelf = await copied_to_the_cache(world, Shelf())
    write_out(shelf)
    rot(world.at("disk", "f07"))
    result = await world.archive.migrate("disk", "tape")
    assert (result.moved, result.blocked) == (29, 1) and b"c/f07" not in shelf.offline


async def test_a_trim_does_not_rely_on_a_copy_in_the_cache(world):
    await copied_to_the_cache(world, Shelf())
    result = await world.run(trim.request(world.engine, Selection("disk")))
    assert (result.trimmed, result.blocked, world.held("disk")) == (0, 30, MANY)


async def test_a_workers_move_waits_for_the_tape_and_then_ends_by_itself(world):
    shelf = await copied_to_the_cache(world, Shelf())
    await world.submit(migrate.request(world.engine, "disk", "tape"))
    (job,) = await world.work()
    assert (job.state, job.waits_for, world.events("blocked")) == ("waiting", 'writes to tape in "tape"', [])
    write_out(shelf)
    world.clock.advance(600)
    (job,) = await world.work()
    assert (job.state, world.held("disk")) == ("done", {})
