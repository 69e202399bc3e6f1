import errno
import os
import shutil
import sys
from functools import partial

import pytest

from archops.core import Refused, chunks, verdicts
from archops.core.jobs import dispatch
from archops.core.operations import audit, purge
from archops.core.scope import Selection
from archops.storage.layout import MARKER
from tests.chunked import PoolWorld, all_chunks, chunks_of, files_in, recipe, unused
from tests.core.large import DATA, MIB, rot_at
from tests.world import edit, read_tree, rot, write_tree

TWINS = {"a": b"the same", "b": b"the same", "d/c": b"the same", "other": b"something else"}


@pytest.fixture
async def world(tmp_path, blank):
    await (world := PoolWorld(tmp_path, blank)).open()
    yield world
    await world.close()


@pytest.fixture
def pool(tmp_path):
    return tmp_path / "pool"


def corrupt(world):
    return sorted(key.decode() for (key,) in world.sql("SELECT key FROM copy WHERE verdict = 'corrupt'"))


async def collect(world):
    return await chunks.collect(world.engine, (await world.engine.estate()).store("pool"))


async def test_a_bad_chunk_marks_every_file_that_uses_it_and_repair_mends_them_all(world, pool):
    await world.stock(TWINS, ["pool", "two"])
    bad = rot(chunks_of(pool, "c/a")[0])
    result = await world.run(audit.request(world.engine, Selection(None, "c", ("a",))))
    assert corrupt(world) == ["c/a", "c/b", "c/d/c"]
    assert "also used by 2 other copies" in result.notes[0]
    assert (await world.archive.status()).at_risk == 3

    result = await world.archive.repair()
    assert (result.repaired, result.exit_code, corrupt(world)) == (3, 0, [])
    assert world.held("pool") == TWINS
    assert world.quarantined("pool") == [bad]
    assert any("a bad chunk was replaced" in message for message in world.events("quarantined"))


@pytest.mark.slow
async def test_an_unreadable_chunk_counts_against_every_file_that_uses_it_and_is_replaced(
    world, pool, monkeypatch
):
    await world.stock(TWINS, ["pool", "two"])
    scratched = chunks_of(pool, "c/a")[0].stat().st_ino

    def failing(read, fd, *more):
        if os.fstat(fd).st_ino == scratched:
            raise OSError(errno.EIO, "")
        return read(fd, *more)

    for name in ("read", "preadv"):  # through the cache, and past it
        monkeypatch.setattr(os, name, partial(failing, getattr(os, name)))
    for at_risk in (0, 3):
        world.clock.advance(1)
        await world.run(audit.request(world.engine, Selection(None, "c", ("a",))))
        assert (await world.archive.status()).at_risk == at_risk
    assert (await world.archive.repair()).repaired == 3
    assert (await world.archive.audit(all=True)).ok == 8


@pytest.mark.slow
async def test_a_restore_that_meets_a_bad_chunk_marks_the_other_collections_files_too(world, pool):
    await world.stock({"a": b"the same"}, ["pool", "two"])
    await world.archive.ingest(world.source, "second")
    rot(chunks_of(pool, "c/a")[0])
    assert await world.restored() == {"a": b"the same"}
    assert corrupt(world) == ["c/a", "second/a"]


@pytest.mark.slow
async def test_a_lost_file_comes_back_with_the_chunk_that_another_files_repair_replaces(world, pool):
    await world.stock({"a": b"the same", "b": b"the same"}, ["pool", "two"])
    rot(chunks_of(pool, "c/a")[0])
    world.at("two", "a").unlink()
    await world.archive.audit(all=True)
    await world.open(items=1)
    result = await world.archive.repair(store="pool")
    assert (result.repaired, result.lost, corrupt(world)) == (2, 0, [])


@pytest.mark.slow
async def test_versions_share_chunks_and_a_chunked_copy_gives_its_sound_blocks(world, pool):
    await world.stock({"big": DATA}, ["pool", "two"])
    edit(world.source / "big", newer := b"in front" + DATA)
    await world.archive.ingest(world.source, "c")
    assert sum(path.stat().st_size for path in all_chunks(pool)) < 1.2 * len(DATA)

    chunks_of(pool, "c/big")[1].unlink()
    rot_at(world.at("two", "big"), 3 * MIB)
    assert (await world.archive.audit(all=True)).corrupt == 3
    assert (await world.archive.repair()).exit_code == 0
    assert world.held("pool") == world.held("two") == {"big": newer}
    assert DATA in files_in(pool, ".archops/versions").values()


@pytest.mark.slow
async def test_a_damaged_recipe_goes_to_quarantine_and_is_replaced(world, pool):
    await world.stock(TWINS, ["pool", "two"])
    bad = rot_at(recipe(pool, "c/other"), 20)
    await world.archive.audit(all=True)
    assert corrupt(world) == ["c/other"]
    assert (await world.archive.repair()).repaired == 1
    assert world.held("pool") == TWINS
    assert list(read_tree(recipe(pool, ".archops/quarantine")).values()) == [bad]
    await collect(world)
    assert world.held("pool") == TWINS


async def test_a_migration_frees_the_chunks_that_only_its_files_used(world, pool):
    await world.levels("default: {copies: 1}")
    await world.stock(TWINS, ["pool"])
    await world.archive.ingest(write_tree(world.root / "more", {"x": b"the same"}), "stays")
    await world.add("new")
    own = chunks_of(pool, "c/other")[0]
    assert (await world.archive.migrate("pool", "new", collection="c")).moved == 4
    assert not own.exists() and not unused(pool)
    assert (world.held("new"), files_in(pool, "stays")) == (TWINS, {"x": b"the same"})


@pytest.mark.slow
async def test_a_purge_frees_the_chunks_of_the_version(world, pool):
    await world.stock({"a": b"earlier"}, ["pool", "two"])
    earlier = chunks_of(pool, "c/a")[0]
    edit(world.source / "a", b"later")
    await world.archive.ingest(world.source, "c")
    request, _ = await purge.request(world.engine, Selection(None, "c"))
    await dispatch.run(world.engine, request)
    assert not earlier.exists() and world.held("pool") == {"a": b"later"}


async def test_the_chunks_of_a_vanished_recipe_are_not_collected(world, pool):
    await world.stock(TWINS, ["pool", "two"])
    only = chunks_of(pool, "c/other")[0]
    recipe(pool, "c/other").unlink()
    with pytest.raises(chunks.NotCollected, match="c/other is missing"):
        await collect(world)
    assert only.read_bytes() == b"something else"


@pytest.mark.slow
async def test_a_suspect_or_read_only_store_is_not_collected(world, pool):
    await world.stock(TWINS, ["pool", "two"])
    (litter := pool / ".archops/chunks" / f"new-{'0' * 32}").touch()
    await world.set("pool", read_only="true")
    with pytest.raises(Refused, match="read-only"):
        await collect(world)
    await world.set("pool", read_only="")
    await world.engine.write(lambda tx: verdicts.suspect(tx, 1, "a test"))
    with pytest.raises(Refused, match="suspect"):
        await collect(world)
    assert litter.exists()


@pytest.mark.slow
async def test_the_worker_collects_once_a_week(world, pool):
    await world.stock(TWINS, ["pool", "two"])
    litter = pool / ".archops/chunks" / f"new-{'0' * 32}"
    for wait, stays in ((0, False), (chunks.EVERY / 2, True), (chunks.EVERY / 2, False)):
        litter.touch()
        world.clock.advance(wait)
        await world.work()
        assert litter.exists() == stays


@pytest.mark.slow
def test_a_chunked_store_from_the_command_line_outlives_its_catalogue(cli, tmp_path, blank, pool):
    shutil.copytree(blank, home := tmp_path / "archive")
    assert (
        "no option"
        in cli("store", "add", "p", "pool", "--set=type=chunked", "--set=x=1", code=2)["error"]["message"]
    )
    cli("store", "add", "pool", "pool", "--set", "type=chunked")
    cli("store", "add", "two", "two")
    cli("ingest", write_tree(tmp_path / "source", TWINS), "--collection", "c")
    for name, kind in (("pool", ""), ("two", "chunked")):
        assert (
            "cannot change its type" in cli("store", "set", name, f"type={kind}", code=2)["error"]["message"]
        )
    assert "not chunked" in cli("store", "collect", "two", "--yes", code=2)["error"]["message"]
    cli("store", "collect", "pool", "--yes")
    (litter := pool / ".archops/chunks" / f"new-{'0' * 32}").write_bytes(b"cut off")
    cli("store", "collect", "pool", code=2)
    assert cli("store", "collect", "pool", "--dry-run")["bytes"] == 7 and litter.exists()
    assert cli("store", "collect", "pool", "--yes")["chunks"] == 1 and not litter.exists()

    shutil.rmtree(home)
    assert cli("rebuild", "pool", "two")["audit"]["ok"] == 8
    shutil.rmtree(tmp_path / "two")
    cli("restore", "c", "out")
    assert read_tree(tmp_path / "out") == TWINS

    settings = home / "stores/pool.yaml"
    settings.write_text(settings.read_text().replace("type: chunked", ""))
    assert cli("audit", "--all", "--store", "pool", code=3)["unchecked"] == 4
    assert b'"type": "chunked"' in (pool / MARKER.decode()).read_bytes()


@pytest.mark.slow
def test_without_its_extra_a_chunked_store_gives_the_install_command(cli, tmp_path, blank, monkeypatch):
    shutil.copytree(blank, tmp_path / "archive")
    for name in [name for name in sys.modules if name.startswith("archops.storage.chunked")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr("archops.storage.chunked", raising=False)
    monkeypatch.setitem(sys.modules, "pyfastcdc", None)
    refusal = cli("store", "add", "pool", "pool", "--set", "type=chunked", code=2)
    assert "pip install 'archops[chunked]'" in refusal["error"]["message"]
    assert not (tmp_path / "pool").exists()
