import pytest

from archops.storage import Full
from tests.core.test_ingest import BIG
from tests.world import FILES, edit, failing, rot


@pytest.mark.parametrize("data", [b"small", BIG], ids=["small", "streamed"])
async def test_repair_replaces_bad_copies_and_keeps_their_bytes_in_quarantine(world, data):
    await world.stock({"a": data, "b": b"b"})
    bad = rot(world.at("one", "a"))
    world.at("two", "b").unlink()
    await world.archive.audit(all=True)
    result = await world.archive.repair()
    assert (result.repaired, result.lost, result.exit_code) == (2, 0, 0)
    assert world.held("one") == world.held("two") == {"a": data, "b": b"b"}
    assert world.quarantined("one") == [bad]
    assert world.at("one", "a").stat().st_mtime_ns == (world.source / "a").stat().st_mtime_ns


@pytest.mark.parametrize("data", [b"small", BIG], ids=["small", "streamed"])
async def test_a_source_that_has_rotted_unnoticed_is_not_copied_and_the_bytes_of_a_lost_file_stay(
    world, data
):
    await world.stock({"a": data})
    bad = rot(world.at("one", "a"))
    await world.archive.audit(all=True)
    world.at("two", "a").write_bytes(worse := b"?" + data[1:])
    result = await world.archive.repair()
    assert (result.repaired, result.lost, result.exit_code) == (0, 1, 1)
    assert (world.held("one"), world.held("two"), world.quarantined("one")) == ({"a": bad}, {"a": worse}, [])


async def test_repair_tries_the_next_source_and_records_the_bad_one(world):
    await world.levels("default: {copies: 3}")
    await world.stock(stores=("one", "two", "three"))
    world.at("three", "a.txt").unlink()
    await world.archive.audit(all=True)
    rot(world.at("one", "a.txt"))
    result = await world.archive.repair()
    assert world.held("three") == FILES
    assert world.events("corrupt") == ["its bytes do not match the digest"]
    assert (result.repaired, result.exit_code, world.held("one")) == (2, 0, FILES)


async def test_damaged_bytes_stay_in_place_until_their_replacement_is_verified(world):
    await world.stock()
    bad = rot(world.at("one", "a.txt"))
    await world.archive.audit(all=True)
    world.faults["one"] = failing("save", Full("No space left on device"))
    result = await world.archive.repair()
    assert (result.failed, result.exit_code, world.held("one")["a.txt"]) == (1, 1, bad)


async def test_the_worker_leaves_what_may_be_an_edit_and_an_operator_may_replace_it(world):
    await world.stock()
    edit(world.at("one", "a.txt"), b"my edit")
    await world.archive.audit(all=True)
    (job,) = await world.work()
    assert (job.counts["blocked"], world.held("one")["a.txt"]) == (1, b"my edit")
    assert (await world.archive.repair()).repaired == 1
    assert (world.held("one"), world.quarantined("one")) == (FILES, [b"my edit"])


async def test_a_lost_file_comes_back_with_one_of_its_copies(world):
    await world.stock()
    for store in ("one", "two"):
        world.at(store, "a.txt").unlink()
    await world.archive.audit(all=True)
    assert (await world.archive.repair()).lost == 1
    world.at("two", "a.txt").write_bytes(b"alpha")
    assert (await world.archive.repair()).exit_code == 0
    assert world.held("one") == FILES


async def test_a_link_in_a_copys_place_is_missing_and_its_target_is_not_written(world):
    await world.stock()
    (elsewhere := world.root / "elsewhere").write_bytes(b"alpha")
    world.at("one", "a.txt").unlink()
    world.at("one", "a.txt").symlink_to(elsewhere)
    assert (await world.archive.audit(all=True)).missing == 1
    elsewhere.write_bytes(b"not ours")
    assert (await world.archive.repair()).repaired == 1
    assert (world.held("one"), elsewhere.read_bytes()) == (FILES, b"not ours")


async def test_the_file_with_the_fewest_good_copies_goes_first(world):
    await world.levels("default: {copies: 3}")
    await world.stock({"a": b"a", "z": b"z"}, ("one", "two", "three"))
    for store, name in (("one", "a"), ("one", "z"), ("two", "z")):
        world.at(store, name).unlink()
    await world.archive.audit(all=True)
    await world.set("one", concurrency="1")
    await world.open(items=1)
    await world.archive.repair(store="one")
    assert world.sql("SELECT path FROM event WHERE kind = 'repaired' ORDER BY id") == [(b"z",), (b"a",)]


async def test_replication_says_why_a_level_cannot_be_met(world):
    await world.stock()
    await world.levels("default: {copies: 3}")
    result = await world.archive.replicate()
    assert (result.copied, result.failed, result.exit_code) == (0, 3, 3)
    assert "archops store add" in result.problems[0].reason
    await world.add("three", "four")
    assert (await world.archive.replicate(to="four")).copied == 3
    assert (world.held("three"), world.held("four")) == ({}, FILES)
