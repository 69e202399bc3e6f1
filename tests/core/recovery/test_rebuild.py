import hashlib
import os
import shutil

import pytest

from archops.core import Refused
from archops.core.recovery import upkeep
from archops.core.recovery.rebuild import rebuild
from tests.core.recovery.losing import (
    contents,
    lose_and_rebuild,
    refusing_manifests,
    segments,
    with_a_history,
)
from tests.tapes import Shelf, with_tape
from tests.world import FILES, edit, read_tree, rot, write_tree


async def test_a_rebuild_gives_back_ids_versions_digests_copies_and_policy_and_writes_nothing(world):
    await world.levels("default: {copies: 2, audit: {every: 10d}, repair: manual}")
    before, files = await with_a_history(world), read_tree(world.source)
    levels, stores = world.engine.config.archive.levels, world.engine.config.stores
    on_disk = [read_tree(world.root / store) for store in stores]
    found = await lose_and_rebuild(world, "one", "two", "old")
    assert (found.gaps, found.warnings, contents(world.home)) == ([], [], before)
    assert (world.engine.config.archive.levels, world.engine.config.stores) == (levels, stores)
    assert [read_tree(world.root / store) for store in stores] == on_disk
    assert (await world.archive.status()).exit_code == 3  # no copy has been read yet
    audit = await world.archive.audit()
    assert (audit.ok, audit.exit_code) == (len(before["copies"]), 0)  # every copy is due
    assert (await world.archive.status()).exit_code == 0
    assert await world.restored() == files
    assert (os.readlink(world.root / "out/link"), (world.root / "out/hollow").is_dir()) == ("nowhere", True)
    assert (await world.restored(as_of=world.clock.now() - 30))["a"] == b"first"


def spoil_a_digest(world):
    """So that the manifest, but for its checksum, vouches for the rotten bytes."""
    right, wrong = (hashlib.sha256(world.at(s, "d/b").read_bytes()).hexdigest() for s in ("two", "one"))
    for path in segments(world, "one"):
        path.write_text(path.read_text().replace(right, wrong))


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda world: None, marks=pytest.mark.slow),
        spoil_a_digest,
        pytest.param(
            lambda world: shutil.rmtree(world.root / "one/.archops/manifests"), marks=pytest.mark.slow
        ),
        pytest.param(lambda world: os.truncate(segments(world, "one")[-1], 900), marks=pytest.mark.slow),
    ],
    ids=["copies", "forged_digest", "no_manifests", "cut_short"],
)
async def test_a_damaged_store_is_never_taken_as_the_truth(world, damage):
    before, files = await with_a_history(world), read_tree(world.source)
    rot(world.at("one", "d/b"))
    damage(world)
    await lose_and_rebuild(world, "one", "two")
    assert contents(world.home) == before
    await world.archive.audit(all=True)
    assert (await world.archive.repair()).repaired == 1
    assert world.held("one") == await world.restored() == files
    await upkeep.update_all(world.engine)
    await lose_and_rebuild(world, "one")  # its manifests are whole again
    assert contents(world.home)["versions"] == before["versions"]


@pytest.mark.slow
async def test_a_file_whose_every_copy_is_damaged_comes_back_as_lost(world):
    await world.stock()
    for store in ("one", "two"):
        rot(world.at(store, "a.txt"))
    await lose_and_rebuild(world, "one", "two")
    await world.archive.audit()
    assert (await world.archive.status()).lost == 1
    assert "a.txt" not in await world.restored()


@pytest.mark.slow
async def test_a_store_that_was_left_out_is_named_and_its_copies_do_not_count(world):
    await world.stock()
    await world.add("spare")
    await upkeep.update_all(world.engine)
    found = await lose_and_rebuild(world, "two")
    assert ['"spare"' in each for each in found.warnings] == [True]
    assert f'store "one" ({world.root / "one"}) was not read' in found.gaps[0]
    assert (await world.archive.status()).at_risk == len(FILES)


@pytest.mark.slow
async def test_a_store_that_was_away_for_a_change_does_not_bring_back_the_old_version(world):
    await world.stock()
    world.unmount("one")
    world.clock.advance(60)
    edit(world.source / "a.txt", b"newer")
    (world.source / "d/b.txt").chmod(0o600)
    await world.archive.ingest(world.source, "c")
    world.mount("one")
    before = contents(world.home)
    await lose_and_rebuild(world, "two", "one")
    assert contents(world.home) == before
    assert (await world.restored())["a.txt"] == b"newer"


async def test_files_that_no_manifest_tells_of_are_listed_and_not_vouched_for(world):
    await world.stock()
    world.faults["*"] = refusing_manifests()
    await world.archive.ingest(write_tree(world.source, {"late": b"late"}), "c")
    found = await lose_and_rebuild(world, "one", "two")
    assert (found.files, found.unknown, {p.path for p in found.problems}) == (len(FILES), 2, {b"c/late"})
    assert "archops adopt" in found.gaps[0]
    assert world.held("one")["late"] == b"late"


@pytest.mark.slow
async def test_an_archive_goes_on_after_a_rebuild_and_survives_a_second(world):
    await world.stock()
    await lose_and_rebuild(world, "one", "two")
    world.clock.advance(60)
    edit(world.source / "a.txt", b"after")
    result = await world.archive.ingest(world.source, "c")
    assert (result.added, result.unchanged, result.exit_code) == (1, 2, 0)
    before = contents(world.home)
    assert (await lose_and_rebuild(world, "one", "two")).gaps == []
    assert contents(world.home) == before


@pytest.mark.slow
async def test_a_store_without_rename_or_listing_is_rebuilt_from_too(world):
    world.abilities["one"] = frozenset()
    await world.levels("default: {copies: 1}")
    await world.stock(stores=["one"])
    edit(world.source / "a.txt", b"second")
    await world.archive.ingest(world.source, "c")
    before = contents(world.home)
    world.abilities[str(world.root / "one")] = frozenset()
    await lose_and_rebuild(world, "one")
    assert contents(world.home) == before


@pytest.mark.sqlite
async def test_a_rebuild_refuses_a_living_catalogue_one_store_twice_and_a_mere_directory(world):
    await world.stock()
    one, before = str(world.root / "one"), contents(world.home)
    os.symlink(one, world.root / "alias")
    for home, locations, says in (
        (world.home, [one], "was left alone"),
        (world.root / "new", [one, str(world.root / "alias")], "never its own backup"),
        (world.root / "new", [str(world.source)], "no store was found"),
    ):
        with pytest.raises(Refused, match=says):
            await rebuild(home, locations, {}, world.around)
    assert (contents(world.home), (world.root / "new").exists()) == (before, False)


@pytest.mark.slow
async def test_manifests_on_tape_are_recalled_for_a_rebuild_and_never_taken_for_damaged(world):
    shelf = await with_tape(world, Shelf())
    await world.levels("default: {copies: 1, audit: {every: 100y}}")
    await world.stock(stores=["tape"])
    before, (first,) = contents(world.home), segments(world, "tape")
    shelf.write(b".archops/manifests/" + first.name.encode(), "T1", 7)
    world.clock.advance(31 * 86400)
    await world.work()
    assert (segments(world, "tape"), shelf.recalls) == ([first], [])
    wrap = world._wrap
    world._wrap = lambda name, spec: wrap(name.rpartition("/")[2], spec)
    assert (await lose_and_rebuild(world, "tape")).gaps == []
    assert (contents(world.home), shelf.recalls) == (before, [("T1", [7])])


@pytest.mark.slow
async def test_a_store_that_has_lost_its_marker_still_tells_and_is_trusted_only_once_it_has_it_again(world):
    await world.stock()
    before, marker = contents(world.home), world.root / "one/.archops/store.json"
    marker.write_bytes(b"\0" * 100)
    (gap,) = (await lose_and_rebuild(world, "one", "two")).gaps
    assert (contents(world.home), (await world.archive.audit()).unchecked) == (before, len(FILES))
    marker.write_text(gap.partition("there holds: ")[2])
    assert (await world.archive.audit()).exit_code == 0


async def test_a_checksum_list_gives_away_that_the_last_segment_is_gone(world):
    await world.levels("default: {copies: 1}")
    await world.stock(stores=["one"])
    await world.archive.ingest(write_tree(world.source, {"late": b"late"}), "c")
    world.at("one", "late").unlink(), max(segments(world, "one")).unlink()
    assert "end at segment 1 of at least 2" in (await lose_and_rebuild(world, "one")).gaps[0]
