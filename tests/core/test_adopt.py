import os

import pytest

from archops.core import Refused
from tests.world import FILES, edit, read_tree, rot, write_tree


@pytest.fixture
async def adopted(world):
    write_tree(world.at("one"), FILES)
    await world.add("one", "two")
    return await world.archive.adopt("c", "one")


async def test_adoption_moves_nothing_and_replication_makes_the_second_copy(world, adopted):
    assert (adopted.added, adopted.exit_code, world.held("two")) == (3, 0, {})
    assert (await world.archive.status()).at_risk == 3
    assert (await world.archive.replicate()).copied == 3
    assert world.held("one") == world.held("two") == FILES
    assert (await world.archive.status()).exit_code == 0
    assert (await world.archive.adopt("c", "one")).unchanged == 3


async def test_a_second_store_with_other_bytes_does_not_change_the_truth(world, adopted):
    write_tree(world.at("two"), {**FILES, "a.txt": b"OTHER"})
    result = await world.archive.adopt("c", "two")
    assert (result.unchanged, result.failed, result.exit_code) == (2, 1, 1)
    assert world.held("two")["a.txt"] == b"OTHER"
    assert await world.restored() == FILES


async def test_adopting_again_does_not_take_rot_for_a_new_version(world, adopted):
    rot(world.at("one", "a.txt"))
    result = await world.archive.adopt("c", "one")
    assert (result.added, result.exit_code, result.problems[0].verdict) == (0, 1, "corrupt")
    assert world.sql("SELECT count(*) FROM version") == [(3,)]


async def test_an_edit_in_place_becomes_a_version_and_repair_brings_the_old_one_back(world, adopted):
    await world.archive.replicate()
    edit(world.at("one", "a.txt"), b"edited")
    assert (await world.archive.adopt("c", "one")).added == 1
    await world.archive.repair()
    await world.archive.replicate()
    assert world.held("one")["a.txt"] == world.held("two")["a.txt"] == b"edited"
    assert list(read_tree(world.root / "one/.archops/versions").values()) == [b"alpha"]
    assert (await world.archive.audit(all=True)).ok == 8


async def test_one_inode_under_two_names_counts_once_until_it_is_really_copied(world, adopted):
    world.at("two").mkdir()
    os.link(world.at("one", "a.txt"), world.at("two", "a.txt"))
    await world.archive.adopt("c", "two")
    assert (await world.archive.status()).at_risk == 3
    assert (await world.archive.replicate()).exit_code == 0
    assert not world.at("one", "a.txt").samefile(world.at("two", "a.txt"))
    assert (await world.archive.status()).healthy == 3


async def test_a_folder_that_is_absent_or_a_link_is_refused(world, adopted):
    (world.root / "one/link").symlink_to("c")
    for name in ("absent", "link"):
        with pytest.raises(Refused, match="not a directory"):
            await world.archive.adopt(name, "one")
