"""Chunked stores and rebuilt files, with real processes, kills and disks."""

import itertools
import random
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import anyio
import pytest

from archops.core import ArchopsError
from archops.core.recovery.scribe import Scribe
from archops.storage.wrappers import WRITES
from tests.chunked import PoolWorld, all_chunks, chunks_of, files_in, misnamed, unused
from tests.conftest import ARCHOPS
from tests.core.large import DATA, MIB, rot_at
from tests.faults import churn
from tests.faults.test_every_stop import Crash
from tests.faults.test_real_faults import FILES, home, mounts, need, stock  # noqa: F401
from tests.places import flags, reasons, stocked
from tests.processes import archops, until
from tests.world import read_tree, sql, write_tree

# ruff: noqa: F811
pytestmark = pytest.mark.slow

POOL = "store", "add", "pool", "pool", "--set", "type=chunked"


def test_writers_and_collectors_in_many_processes_are_killed_and_no_file_loses_a_chunk(tmp_path):
    rng = random.Random(0)
    for _ in range(2):
        with ExitStack() as stack:
            children = []
            for role in ("a", "b", "collect", "collect"):
                command = [sys.executable, "-m", churn.__name__, tmp_path, role, str(rng.random())]
                child = subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2])
                children.append(stack.enter_context(child))
                stack.callback(child.kill)
            for child in children:
                for _ in range(rng.randrange(3, 8)):
                    assert child.stdout.readline(), "it found a file damaged, or failed"
            assert [child.poll() for child in children] == [None] * 4
        for key, data in files_in(tmp_path).items():
            assert data == churn.content(int(key.rpartition(".")[2]))
    subprocess.run([*command[:4], "once", "0"], check=True, cwd=Path(__file__).parents[2])
    assert not unused(tmp_path) and not misnamed(tmp_path)


def test_an_ingest_that_is_killed_leaves_only_what_a_collection_removes(tmp_path, home):
    archops(*POOL)
    write_tree(tmp_path / "other", {"big": random.Random(1).randbytes(40 * MIB)})
    with subprocess.Popen([ARCHOPS, "ingest", "other", "--collection", "x", "--bwlimit", "8MB/s"]) as victim:
        until(victim, lambda: len(all_chunks(tmp_path / "pool")) > 10)
        victim.kill()
    archops("ingest", "source", "--collection", "c")
    assert archops("store", "collect", "pool", "--yes")["chunks"] >= 10
    assert not unused(tmp_path / "pool")
    assert files_in(tmp_path / "pool", "c") == FILES


def test_a_power_cut_takes_no_chunk_of_a_file_whose_source_is_gone(tmp_path, home, mounts):
    need("mkfs.ext4", "xfs_io")
    stock(mounts.archops)
    try:
        mounts.sh("truncate -s 64M disk; mkfs.ext4 -q disk; mkdir pool; mount -o loop,commit=600 disk pool")
    except subprocess.CalledProcessError:
        pytest.skip("needs a loop device")
    mounts.archops(*POOL)
    mounts.archops("migrate", "old", "pool", "--yes")
    mounts.sh("xfs_io -x -c shutdown pool; umount pool; mount -o loop disk pool")
    assert (files_in(mounts.root / "pool", "c"), read_tree(tmp_path / "old/c")) == (FILES, {})

    with (tmp_path / "disk").open("r+b") as disk:  # the cache has the right bytes now
        disk.seek(disk.read().index(FILES["d0/f0"][:64]))
        disk.write(b"rot!")
    assert chunks_of(mounts.root / "pool", "c/d0/f0")[0].read_bytes() == FILES["d0/f0"]
    write_tree(tmp_path / "again", {"twin": FILES["d0/f0"]})
    mounts.archops("ingest", "again", "--collection", "again", "--prefer", "pool")
    (aside,) = read_tree(mounts.root / "pool/.archops/quarantine").values()
    assert aside.startswith(b"rot!")


def test_a_full_chunked_store_loses_nothing_and_a_rerun_finishes(tmp_path, home, mounts):
    stock(mounts.archops)
    mounts.sh("mkdir pool; mount -t tmpfs -o size=7m tmpfs pool")
    mounts.archops(*POOL)
    assert mounts.archops("migrate", "old", "pool", "--yes", code=3)["failed"] > 0
    assert read_tree(tmp_path / "old/c") | files_in(mounts.root / "pool", "c") == FILES
    mounts.archops("store", "collect", "pool", "--yes")
    mounts.sh("mount -o remount,size=50m pool")
    mounts.archops("migrate", "old", "pool", "--yes")
    assert files_in(mounts.root / "pool", "c") == FILES


def test_a_rebuild_that_is_killed_loses_no_block_and_a_rerun_finishes(tmp_path, blank, monkeypatch):
    monkeypatch.chdir(tmp_path)
    archops("init")
    for store in ("one", "two"):
        archops("store", "add", store, store)
    archops("ingest", write_tree(tmp_path / "source", {"big": DATA}), "--collection", "c")
    bad = {"one": rot_at(tmp_path / "one/c/big", 0), "two": rot_at(tmp_path / "two/c/big", 3 * MIB)}
    archops("audit", "--all", code=1)
    assert archops("show", "c", "big")["versions"][0]["copies"][1]["damaged"] == [[3 * MIB, 4 * MIB]]
    with subprocess.Popen([ARCHOPS, "repair", "--bwlimit", "2MB/s"]) as victim:
        until(victim, lambda: MIB in map(_size, tmp_path.glob("*/.archops/partial/*/*/*")))
        victim.kill()
    assert {store: (tmp_path / store / "c/big").read_bytes() for store in bad} == bad
    assert archops("repair")["repaired"] == 2
    for store in bad:
        assert (tmp_path / store / "c/big").read_bytes() == DATA
        assert list(read_tree(tmp_path / store / ".archops/quarantine").values()) == [bad[store]]
    assert sql(tmp_path / "archive", "SELECT count(*) FROM event WHERE kind = 'rebuilt'") == [(1,)]


async def test_a_rebuild_into_a_chunked_store_that_stops_at_any_write_is_finished_by_the_next(
    tmp_path, blank, monkeypatch
):
    monkeypatch.setattr(Scribe, "finish", lambda _: anyio.lowlevel.checkpoint())
    files, seed = {"a": b"0123456789", "twin": b"0123456789"}, tmp_path / "seed"
    await (world := PoolWorld(root := tmp_path / "world", blank)).open(block=4)
    await world.stock(files, ["pool", "two"])
    bad = [rot_at(chunks_of(root / "pool", "c/a")[0], 0), *(rot_at(world.at("two", n), 5) for n in files)]
    await world.archive.audit(all=True)
    await world.close()
    shutil.copytree(root, seed)
    for at in itertools.count():
        shutil.rmtree(root)
        await (world := PoolWorld(shutil.copytree(seed, root), blank)).open(block=4)
        try:
            world.faults["*"] = stopper = _StopAtWrite(at)
            with suppress(Crash, ArchopsError):
                await world.archive.repair(store="two")
                await world.archive.repair()
            world.faults.clear()
            world.roster.holders.clear()
            await world.open(block=4)
            assert (await world.archive.repair()).exit_code == 0, f"after call {at}"
            assert world.held("pool") == world.held("two") == files, f"after call {at}"
            assert world.quarantined("pool") + world.quarantined("two") == bad, f"after call {at}"
        finally:
            await world.close()
        if stopper.left >= 0:
            assert at > 6
            return


def test_an_audit_takes_block_digests_from_a_server_and_its_damaged_copy_gives_blocks(cli, tmp_path, sshd):
    stocked(cli, tmp_path, place := sshd.place(), {"big": DATA}, copies=2)
    sql(tmp_path / "archive", "DELETE FROM blocks")
    cli("audit", "--all", "--store", "far")
    rot_at(far := sshd.directory(place[0]) / "c/big", 0, 2 * MIB)
    rot_at(tmp_path / "disk/c/big", MIB, 4 * MIB)
    assert "bytes 0-1,048,575 and 2,097,152-3,145,727" in reasons(cli("audit", "--all", code=1))
    assert "Each block survives" in cli("show", "c", "big", text=True)
    assert cli("repair", "--store", "far")["repaired"] == 1
    assert far.read_bytes() == DATA


def test_a_chunked_store_around_one_that_is_reached_by_sftp_is_refused(cli, tmp_path, sshd):
    location, settings = sshd.place()
    (tmp_path / "outer").mkdir()
    cli("init")
    cli(
        "store",
        "add",
        "far",
        *flags((f"{location.partition(str(sshd.data))[0]}{tmp_path}/outer/in", settings)),
    )
    refusal = cli("store", "add", "pool", "outer", "--set", "type=chunked", code=2)
    assert '"far" lies inside' in refusal["error"]["message"]


class _StopAtWrite:
    def __init__(self, left):
        self.left = left

    async def __call__(self, operation, items, call):
        self.left -= operation in WRITES
        if self.left < 0:
            raise Crash
        return await call(items)


def _size(path):
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
