import hashlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from archops.core import blocks, browse, damage
from archops.core.catalogue import tables as t
from archops.core.surroundings import Pace
from archops.storage import Ability, Unreadable
from archops.storage.local.digests import new_hash
from tests.core.large import DATA, MIB, cut_short, digests_of, rot_at
from tests.world import failing, write_tree

PLAIN = frozenset({Ability.LIST, Ability.RENAME})


async def recorded(world, version_id=1):
    return await world.engine.read(lambda tx: blocks.of(tx, version_id))


async def located(world):
    found = await world.engine.read(lambda tx: browse.facts(tx, "c", b"big"))
    return {copy.store: list(copy.damaged) for copy in found.versions[0].copies}


def reads_of(name, log):
    async def fault(operation, items, call):
        keys = [item if isinstance(item, bytes) else item[0] for item in items]
        if operation in ("get", "checksum"):
            log.extend(item for key, item in zip(keys, items, strict=True) if key.endswith(name))
        return await call(items)

    return fault


@settings(max_examples=40, deadline=None)
@given(st.lists(st.binary(max_size=40), max_size=6), st.integers(1, 16))
def test_block_digests_do_not_depend_on_how_the_bytes_arrive(pieces, size):
    hashed = new_hash(blocks.algorithm(size))
    for piece in pieces:
        hashed.update(piece)
    assert blocks.Blocks.split(size, hashed.digest()) == digests_of(b"".join(pieces), size)


def test_blocks_grow_with_the_file_up_to_a_size_that_memory_holds():
    sizes = [blocks.size_for(size, Pace()) // MIB for size in (0, MIB, MIB + 1, 4 << 30, 5 << 30, 1 << 44)]
    assert sizes == [0, 0, 1, 1, 2, 16]
    assert blocks.size_for(1 << 44, Pace(block=0)) == 0


def test_damage_in_common_is_what_every_copy_lacks():
    assert damage.common([[(0, 4), (6, 9)], [(2, 7)], [(0, 9)]]) == [(2, 4), (6, 7)]
    assert damage.common([[(0, 4)], [(4, 8)]]) == []


async def test_ingest_takes_block_digests_in_its_one_read_of_the_source(world):
    world.faults["tree"] = reads_of(b"big", reads := [])
    await world.stock({"big": DATA, "small": DATA[:MIB]})
    ids = dict(world.sql("SELECT size, id FROM version"))
    assert await recorded(world, ids[len(DATA)]) == digests_of(DATA)
    assert await recorded(world, ids[MIB]) is None
    assert len(reads) == 1
    assert blocks.digest(DATA[:MIB]) == digests_of(DATA)[1][0]


@pytest.mark.slow
async def test_a_file_that_ingest_finds_in_place_gets_block_digests_too(world):
    for store in ("one", "two"):
        write_tree(world.at(store), {"big": DATA})
    await world.stock({"big": DATA})
    assert await recorded(world) == digests_of(DATA)


@pytest.mark.parametrize("abilities", [None, PLAIN], ids=["hashed by the store", "fetched"])
@pytest.mark.slow
async def test_the_next_audit_takes_an_older_files_block_digests_and_later_ones_hash_once(world, abilities):
    world.abilities |= {"one": abilities, "two": abilities} if abilities else {}
    await world.stock({"big": DATA})
    world.sql("DELETE FROM blocks")
    world.faults["one"] = reads_of(b"big", reads := [])
    assert (await world.archive.audit(all=True)).ok == 2
    assert await recorded(world) == digests_of(DATA)
    await world.archive.audit(all=True)
    assert reads[1:] == [(b"c/big", "sha256")]


async def test_block_digests_are_never_taken_from_a_damaged_copy(world):
    await world.stock({"big": DATA})
    world.sql("DELETE FROM blocks")
    rot_at(world.at("one", "big"), 5)
    assert (await world.archive.audit(all=True, store="one")).corrupt == 1
    assert await recorded(world) is None


@pytest.mark.slow
async def test_a_store_that_withholds_damaged_bytes_still_gets_its_verdict(world):
    world.abilities["one"] = PLAIN
    await world.stock({"big": DATA})
    world.sql("DELETE FROM blocks")
    rot_at(world.at("one", "big"), 5)
    world.faults["one"] = failing("get", Unreadable("withheld"), lambda key: key == b"c/big")
    assert (await world.archive.audit(all=True, store="one")).corrupt == 1


@pytest.mark.slow
async def test_one_read_gives_a_new_algorithm_and_the_block_digests(world):
    await world.stock({"big": DATA})
    world.sql("DELETE FROM blocks")
    await world.levels("default: {copies: 2, digest: sha512}")
    assert (await world.archive.audit(all=True)).ok == 2
    assert world.sql("SELECT algorithm, value FROM digest") == [("sha512", hashlib.sha512(DATA).digest())]
    assert await recorded(world) == digests_of(DATA)


async def test_damage_is_located_followed_as_it_spreads_and_forgotten_once_repaired(world):
    await world.stock({"big": DATA})
    rot_at(world.at("one", "big"), MIB, 3 * MIB - 1, len(DATA) - 1)
    (problem,) = (await world.archive.audit(all=True)).problems
    where = "the damage is in bytes 1,048,576-3,145,727 and 4,194,304-4,195,537"
    assert where in problem.reason and where in world.events("corrupt")[0]
    assert await located(world) == {"one": [(MIB, 3 * MIB), (4 * MIB, len(DATA))], "two": []}

    await world.archive.audit(all=True, store="one")
    assert world.events("damage") == []
    cut_short(world.at("one", "big"), MIB + 7)
    await world.archive.audit(all=True, store="one")
    assert world.events("damage")[0].endswith("bytes 1,048,576-4,195,537")

    await world.archive.repair()
    assert world.held("one") == {"big": DATA}
    assert world.sql("SELECT * FROM damage") == []


@pytest.mark.slow
async def test_block_digests_and_damage_go_with_their_rows(world):
    await world.stock({"big": DATA})
    rot_at(world.at("one", "big"), 0)
    await world.archive.audit(all=True)
    both = "SELECT 1 FROM blocks UNION ALL SELECT 1 FROM damage"
    assert len(world.sql(both)) == 2
    await world.engine.write(lambda tx: [tx.run(table.delete()) for table in (t.copy, t.version)])
    assert world.sql(both) == []
