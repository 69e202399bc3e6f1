import hashlib
import shutil
import subprocess

import pytest

from archops.core.recovery import scribe, upkeep
from tests.core.recovery.losing import ODD, refusing_manifests, segments, told
from tests.world import FILES, edit, read_tree, rot, write_tree


def held(world, store="one"):
    return {f"c/{name}": hashlib.sha256(data).hexdigest() for name, data in world.held(store).items()}


def sha256sum(world, store):
    lists = sorted((world.root / store).glob(".archops/checksums/*.sha256"))
    return subprocess.run(
        ["sha256sum", "--strict", "-c", *lists], cwd=world.root / store, capture_output=True, check=False
    )


async def test_each_store_tells_of_its_copies_and_a_migration_of_their_going(world):
    await world.stock()
    assert told(world, "one") == told(world, "two") == held(world) != {}
    first = {path: path.read_bytes() for path in segments(world, "one")}
    await world.add("new")
    await world.archive.migrate("one", "new")
    assert (told(world, "one"), told(world, "new")) == ({}, held(world, "new"))
    assert all(path.read_bytes() == data for path, data in first.items())
    assert list((world.root / "one").glob(".archops/checksums/*")) == []


async def test_sha256sum_checks_a_store_with_every_name_and_version_and_finds_a_flipped_bit(world):
    await world.stock({"a": b"first", **ODD})
    edit(world.source / "a", b"second")
    await world.archive.ingest(world.source, "c")
    done = sha256sum(world, "one")
    assert (done.returncode, done.stdout.count(b": OK\n")) == (0, len(ODD) + 2)
    rot(world.at("one", "a"))
    assert b"c/a: FAILED" in sha256sum(world, "one").stdout


async def test_a_long_job_appends_as_it_goes(world, monkeypatch):
    monkeypatch.setattr(scribe, "_ITEMS", 2)
    await world.open(items=2)
    await world.add("one", "two", concurrency="1")
    await world.stock({f"f{n}": b"%d" % n for n in range(12)}, [])
    assert len(segments(world, "one")) > 1
    assert told(world, "one") == held(world)


@pytest.mark.parametrize("garble", [False, True])
async def test_a_segment_that_is_not_read_back_is_owed_until_it_is(world, garble):
    world.faults["one"] = refusing_manifests(garble)
    result = await world.stock()
    assert 'the manifests in "one" are behind' in result.notes[0]
    assert not (world.root / "one/.archops/manifests").exists()
    del world.faults["one"]
    await world.work()
    assert told(world, "one") == held(world)


async def test_no_manifest_is_written_to_an_empty_mount_point(world):
    world.faults["one"] = refusing_manifests()
    await world.stock()
    del world.faults["one"]
    world.unmount("one")
    assert "unreachable" in (await upkeep.update_all(world.engine))[0].failure
    assert list((world.root / "one").iterdir()) == []


async def test_an_audit_and_a_restore_write_nothing_to_a_store_after_settings_changed(world):
    await world.stock()
    await world.add("three")
    rot(world.at("one", "a.txt"))
    before = [read_tree(world.root / store) for store in ("one", "two", "three")]
    await world.archive.audit(all=True, unknown=True)
    assert await world.restored() == FILES
    assert [read_tree(world.root / store) for store in ("one", "two", "three")] == before
    assert world.events("unknown") == []


async def test_the_worker_finds_a_rotten_segment_and_writes_the_contents_out_again(world):
    await world.stock()
    spoilt = rot(first := segments(world, "one")[0])
    world.clock.advance(31 * 86400)
    await world.work()
    assert first.read_bytes() == spoilt
    assert "does not match its checksum" in world.events("manifests")[0]
    first.unlink()
    assert told(world, "one") == held(world)


@pytest.mark.parametrize("by_worker", [False, True])
async def test_a_wiped_store_gets_all_its_manifests_back_with_its_files(world, by_worker):
    await world.stock()
    shutil.rmtree(world.root / "one/.archops/manifests")
    world.at("one", "a.txt").unlink()
    await world.archive.audit(all=True)
    await (world.work() if by_worker else world.archive.repair())
    assert told(world, "one") == held(world, "two")


async def test_no_later_segment_hides_that_the_manifests_were_wiped(world, monkeypatch):
    await world.stock()
    shutil.rmtree(world.root / "one/.archops/manifests")
    monkeypatch.setattr(scribe, "_ITEMS", 1)
    await world.archive.ingest(write_tree(world.source, {"new": b"!"}), collection="c")
    assert told(world, "one") == held(world)
