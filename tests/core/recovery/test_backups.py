import gzip
import shutil
import sqlite3
from contextlib import closing

import pytest

from archops.core import ArchopsError, Refused, orders
from archops.core.recovery import backups
from archops.core.recovery.rebuild import rebuild
from tests.core.recovery.losing import contents, lose_and_rebuild
from tests.world import edit, rot, write_tree

DAY = 86400


def kept(world, store="one"):
    return sorted((world.root / store).glob(".archops/backups/*"))


@pytest.mark.slow
async def test_the_worker_backs_up_on_schedule_only_after_news_and_keeps_the_last_few(world):
    await world.levels("default: {copies: 2, audit: {every: 100y}}\nbackups: {every: 1d, keep: 2}")
    await world.stock()
    counts = []
    for news in (False, False, True, True):
        if news:
            await world.archive.audit(all=True)
        world.clock.advance(DAY)
        await world.work()
        counts.append((len(kept(world)), len(world.events("backup"))))
    assert counts == [(1, 2), (1, 2), (2, 4), (2, 8)]
    (plain := world.root / "plain.db").write_bytes(gzip.decompress(kept(world, "two")[-1].read_bytes()))
    with closing(sqlite3.connect(plain)) as db:
        assert db.execute("SELECT count(*) FROM copy").fetchone() == (6,)


async def test_a_restored_backup_keeps_the_events_and_catches_up_from_the_manifests(world):
    await world.stock()
    rot(world.at("one", "a.txt"))
    await world.archive.audit(all=True)
    await world.archive.repair()
    await backups.create(world.engine)
    world.clock.advance(60)
    edit(world.source / "a.txt", b"later")
    await world.archive.ingest(write_tree(world.source, {"new": b"new"}), "c")
    await world.add("three")
    await world.archive.migrate("two", "three")
    before = contents(world.home)
    found = await lose_and_rebuild(world, "one", "two", "three", from_backup=True)
    assert (found.gaps, contents(world.home), len(world.events("corrupt"))) == ([], before, 1)
    assert (await world.archive.audit()).ok == len(before["copies"])


@pytest.mark.slow
async def test_a_store_that_was_retired_and_wiped_is_no_gap(world):
    await world.stock()
    await world.add("three")
    await world.archive.migrate("two", "three")
    await orders.carry_out(world.engine, "store retire", store="two")
    await backups.create(world.engine)
    await world.close()
    shutil.rmtree(world.root / "two")
    found = await rebuild(world.home, [], {}, world.around, replace=True, from_backup=True)
    assert found.gaps == []


@pytest.mark.slow
async def test_a_rotten_backup_is_passed_over_and_with_none_left_nothing_changes(world):
    await world.stock()
    await backups.create(world.engine)
    before = contents(world.home)
    path = kept(world)[0]
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes()).replace(b"a.txt", b"a.txu")))
    found = await lose_and_rebuild(world, "one", "two", from_backup=True)
    assert (found.backup.store, contents(world.home)) == ("two", before)
    rot(kept(world, "two")[0])
    await world.close()
    with pytest.raises(Refused, match="no whole backup"):
        await rebuild(world.home, [], {}, world.around, from_backup=True, replace=True)
    assert contents(world.home) == before


@pytest.mark.slow
async def test_a_backup_that_reads_back_wrong_displaces_no_earlier_one(world):
    await world.levels("default: {copies: 2}\nbackups: {keep: 1}")
    await world.stock()
    await backups.create(world.engine)
    first = kept(world)

    async def garbling(operation, items, call):
        return await call([(k, c._replace(data=b"junk")) for k, c in items] if operation == "save" else items)

    world.faults["one"] = garbling
    world.clock.advance(DAY)
    made = await backups.create(world.engine)
    assert [bool(each.failure) for each in made] == [True, False]
    assert kept(world) == first
    assert [path.name for path in kept(world, "two")] != [path.name for path in first]


@pytest.mark.slow
async def test_a_damaged_catalogue_is_not_backed_up_and_is_set_aside_by_a_restore(world):
    await world.stock()
    await backups.create(world.engine)
    first, before = kept(world), contents(world.home)
    ((page, size),) = world.sql(
        "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'copy_key'"
    )
    await world.close()
    with (world.home / "catalogue.db").open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * 64)
    await world.open()
    with pytest.raises(ArchopsError, match="is damaged"):
        await backups.create(world.engine)
    assert kept(world) == first
    await world.close()
    await rebuild(world.home, [], {}, world.around, from_backup=True, replace=True)
    assert contents(world.home) == before
    assert (world.home / "catalogue.db.replaced-1").exists()
