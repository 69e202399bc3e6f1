import errno
import os

import pytest

from archops.core import blocks
from archops.storage import Ability, Content, StoreError
from archops.storage.layout import PARTIAL
from tests.core.large import DATA, MIB, cut_short, digests_of, rot_at
from tests.world import edit, failing, read_store, write_tree

BIG = {"big": DATA}


async def unseekable(operation, items, call):
    results = await call(items)
    streams = [isinstance(r, Content) and not isinstance(r.data, bytes) for r in results]
    return [Content(r.info, r.stream) if is_one else r for r, is_one in zip(results, streams, strict=True)]


async def damaged(world, **offsets):
    await world.stock(BIG)
    bad = {store: rot_at(world.at(store, "big"), *some) for store, some in offsets.items()}
    await world.archive.audit(all=True)
    assert (await world.archive.status()).lost == 1
    return bad


@pytest.mark.parametrize("fault", [None, unseekable], ids=["stores that seek", "stores that do not"])
async def test_a_file_whose_every_copy_is_damaged_is_rebuilt(world, fault):
    world.faults |= {"one": fault, "two": fault}
    bad = await damaged(world, one=[0, 2 * MIB, len(DATA) - 1], two=[MIB, 4 * MIB - 1])
    result = await world.archive.repair()
    assert (result.repaired, result.lost, result.exit_code) == (2, 0, 0)
    for store in bad:
        assert (world.held(store), world.quarantined(store)) == (BIG, [bad[store]])
    (message,) = world.events("rebuilt")
    assert '3 blocks from "two"' in message and '2 blocks from "one"' in message


@pytest.mark.slow
async def test_an_adopted_file_has_block_digests_and_short_and_long_copies_give_their_blocks(world):
    await world.add("one", "two")
    write_tree(world.at("one"), BIG)
    await world.archive.adopt("c", store="one")
    assert await world.engine.read(lambda tx: blocks.of(tx, 1)) == digests_of(DATA)
    await world.archive.replicate()
    cut_short(world.at("one", "big"), MIB + 5)
    edit(world.at("two", "big"), b"x" + DATA[1:] + b"and more")
    await world.archive.audit(all=True)
    assert (await world.archive.repair()).repaired == 2
    assert world.held("one") == world.held("two") == BIG


@pytest.mark.slow
async def test_a_block_that_survives_nowhere_leaves_the_lost_files_bytes_where_they_are(world):
    await damaged(world, one=[0, 3 * MIB], two=[3 * MIB + 9])
    before = [read_store(world.root / store) for store in ("one", "two")]
    result = await world.archive.repair()
    assert (result.repaired, result.lost, result.exit_code) == (0, 1, 1)
    assert "bytes 3,145,728-4,194,303 survive in none" in result.problems[0].reason
    assert [read_store(world.root / store) for store in ("one", "two")] == before


async def test_the_whole_files_digest_is_the_final_judge_of_a_rebuild(world):
    bad = await damaged(world, one=[0], two=[MIB])
    world.sql("UPDATE blocks SET digests = ?", b"".join(digests_of(bad["one"])[1]))
    result = await world.archive.repair()
    assert (result.repaired, result.lost) == (0, 1)
    assert "do not match its digest" in result.problems[0].reason
    for store in bad:
        assert (world.held(store), world.quarantined(store)) == ({"big": bad[store]}, [])


@pytest.mark.slow
async def test_a_block_in_a_store_that_is_away_is_not_given_up(world):
    await damaged(world, one=[0], two=[MIB])
    world.unmount("two")
    result = await world.archive.repair(store="one")
    assert result.repaired == 0 and "unreachable" in result.problems[0].reason
    world.mount("two")
    assert (await world.archive.repair()).repaired == 2
    assert world.held("one") == BIG


@pytest.mark.slow
async def test_a_rebuild_that_fails_after_a_copy_went_to_quarantine_finds_its_blocks_there(world):
    bad = await damaged(world, one=[0], two=[MIB])
    write_tree(world.root / "one/.archops/quarantine", {"0.big": DATA[::-1]})
    world.faults["*"] = failing("rename", StoreError("cut off"), lambda key: key.startswith(PARTIAL))
    assert (await world.archive.repair()).repaired == 0
    assert world.held("one") == world.held("two") == {}
    world.faults.clear()
    assert (await world.archive.repair()).repaired == 2
    assert world.held("one") == world.held("two") == BIG
    assert world.quarantined("two") == [bad["two"]]
    assert "quarantine" in world.events("rebuilt")[-1]


@pytest.mark.slow
async def test_a_bad_sector_costs_its_copy_one_block(world, monkeypatch):
    await world.stock(BIG)
    sectors = {
        world.at(store, "big").stat().st_ino: at for store, at in (("one", MIB + 512), ("two", 2 * MIB))
    }
    preadv = os.preadv

    def scratched(fd, buffers, offset):
        if offset <= sectors.get(os.fstat(fd).st_ino, -1) < offset + len(buffers[0]):
            raise OSError(errno.EIO, "")
        return preadv(fd, buffers, offset)

    monkeypatch.setattr(os, "preadv", scratched)
    for _ in range(2):
        assert (await world.archive.audit(all=True)).unchecked == 2
    assert (await world.archive.repair()).repaired == 2
    assert (await world.archive.audit(all=True)).ok == 2
    assert world.held("one") == world.held("two") == BIG


@pytest.mark.slow
async def test_a_store_that_cannot_rename_gets_the_rebuilt_copy_beside_the_damaged_one(world):
    world.abilities["one"] = frozenset({Ability.LIST})
    bad = await damaged(world, one=[0], two=[MIB])
    assert (await world.archive.repair()).repaired == 2
    assert world.held("one") == {"big": bad["one"]} and world.sound_copies() == {1: 2}


@pytest.mark.slow
async def test_the_worker_rebuilds_a_lost_file_whose_blocks_survive_and_leaves_another_alone(world):
    await world.stock(BIG | {"hopeless": DATA[1:]})
    for store, offset in (("one", 0), ("two", MIB)):
        rot_at(world.at(store, "big"), offset)
        left = rot_at(world.at(store, "hopeless"), 7)
    await world.archive.audit(all=True)
    await world.work()
    assert world.held("one") == world.held("two") == BIG | {"hopeless": left}
    assert world.events("lost") == []
