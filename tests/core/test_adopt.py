import os
import shutil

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


async def test_a_link_or_a_directory_in_a_store_does_not_supersede_a_catalogued_file(world):
    (write_tree(world.source, {"x/y": b"inner", "f": b"f"}) / "x").chmod(0o700)
    await world.stock({"x/y": b"inner", "f": b"f"})
    shutil.rmtree(world.source / "x")
    await world.archive.ingest(write_tree(world.source, {"x": b"precious"}), "c")
    world.at("one", "f").unlink()
    world.at("one", "f").symlink_to("nowhere")
    result = await world.archive.adopt("c", "one")
    assert (result.exit_code, [(p.path, p.verdict) for p in result.problems]) == (1, [(b"f", "missing")])
    assert await world.restored() == {"x": b"precious", "f": b"f"}


async def test_another_store_inside_the_folder_is_left_out(world):
    write_tree(world.at("one"), {"mine": b"m", "theirs/.archops/store.json": b"{}", "theirs/c/f": b"t"})
    await world.add("one")
    result = await world.archive.adopt("c", "one")
    assert (result.added, result.failed, world.sql("SELECT path FROM file")) == (1, 2, [(b"mine",)])


async def test_the_archives_own_directory_cannot_be_adopted(world):
    await world.archive.add_store("home", world.root)
    with pytest.raises(Refused, match="own catalogue"):
        await world.archive.adopt("archive", "home")
