"""Stops a job at each of its store and catalogue calls in turn, and then resumes it."""

import itertools
import shutil
from contextlib import suppress

import anyio
import pytest

from archops.core import ArchopsError
from archops.core.errors import CatalogueError
from archops.core.recovery import upkeep
from archops.core.recovery.scribe import Scribe
from archops.storage import StoreError
from tests.core.recovery.losing import contents, lose_and_rebuild, told
from tests.world import World, edit, read_tree, rot, write_tree

FILES = {"a": b"alpha", "d/b": b"bravo"}


class Crash(Exception):
    """The process is gone: this call and all later ones do nothing, so nothing gets cleaned up."""


class Stopper:
    def __init__(self, world, at, how):
        self.left, self.how = at, how
        transact = world.engine.catalogue.transact
        world.faults["*"] = lambda _, items, call: self.call(lambda: call(items), StoreError("injected"))
        world.engine.catalogue.transact = lambda work, write: self.call(
            lambda: transact(work, write=write), CatalogueError("injected")
        )

    async def call(self, proceed, error):
        self.left -= 1
        if self.how == "crash" and self.left < 0:
            raise Crash
        if self.left != -1:
            return await proceed()
        if self.how == "error after the effect":
            await proceed()
        raise error


async def ingest(world):
    """A new file, and a new version of an old one."""
    await world.stock({"a": b"old"})
    edit(write_tree(world.source, FILES) / "a", FILES["a"])
    return lambda: world.archive.ingest(world.source, "c"), {"one": FILES, "two": FILES}, []


async def repair(world):
    await world.stock(FILES)
    bad = rot(world.at("one", "a"))
    world.at("one", "d/b").unlink()
    await world.archive.audit(all=True)
    return lambda: world.archive.repair(), {"one": FILES, "two": FILES}, [bad]


async def migration(world):
    """Of a file's only copy, and of one that has rotted unnoticed."""
    await world.levels("default: {copies: 1}")
    await world.stock({"a": FILES["a"]}, ["one"])
    await world.add("two", "new")
    await world.archive.migrate("one", "two", keep_source=True)
    await world.mode("two", "draining")
    await world.mode("new", "draining")
    await world.archive.ingest(write_tree(world.source, FILES), "c")
    await world.mode("new", "online")
    bad = rot(world.at("one", "a"))
    return lambda: world.archive.migrate("one", "new"), {"one": {}, "new": FILES}, [bad]


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [migration, ingest, repair])
@pytest.mark.parametrize("how", ["crash", "error", "error after the effect"])
async def test_no_file_is_ever_without_a_good_copy_and_the_job_finishes(
    tmp_path, blank, scenario, how, monkeypatch
):
    monkeypatch.setattr(
        Scribe, "finish", lambda _: anyio.lowlevel.checkpoint()
    )  # the next test stops in that
    for at in itertools.count():
        (root := tmp_path / str(at)).mkdir()
        world = World(root, blank)
        try:
            await world.open()
            command, expected, damaged = await scenario(world)
            stopper = Stopper(world, at, how)
            with suppress(Crash, ArchopsError):
                await command()
            assert all(world.sound_copies().values()), f"after call {at}"

            world.faults.clear()
            world.roster.holders.clear()
            await world.open()
            result = await command()
            assert (result.state, result.exit_code) == ("done", 0), f"after call {at}: {result}"
            assert {store: world.held(store) for store in expected} == expected, f"after call {at}"
            assert world.quarantined("one") == damaged, f"after call {at}"
            assert sum(world.sound_copies().values()) == world.sql("SELECT count(*) FROM copy")[0][0]
            assert (await world.archive.status()).exit_code == 0, f"after call {at}"
            if how == "crash":  # an error may hit the very call that clears them away
                assert not any(read_tree(root / s / ".archops/partial") for s in expected), f"after call {at}"
        finally:
            await world.close()
        shutil.rmtree(root)
        if stopper.left >= 0:
            assert at > 20
            return


@pytest.mark.slow
@pytest.mark.parametrize("how", ["crash", "error after the effect"])
async def test_manifests_that_were_cut_off_anywhere_are_completed_and_rebuild_the_archive(
    tmp_path, blank, how, monkeypatch
):
    finish, stoppers = Scribe.finish, []

    async def stopped(scribe):
        stoppers.append(Stopper(world, len(stoppers), how))
        await finish(scribe)

    while not stoppers or stoppers[-1].left < 0:
        (root := tmp_path / str(len(stoppers))).mkdir()
        world = World(root, blank)
        try:
            await world.open()
            await world.levels("default: {copies: 1}")
            await world.stock({"a": b"old"}, ["one"])
            edit(write_tree(world.source, FILES) / "a", FILES["a"])
            with monkeypatch.context() as patch, suppress(Crash, ArchopsError):
                patch.setattr(Scribe, "finish", stopped)
                await world.archive.ingest(world.source, "c")
            world.faults.clear()
            world.roster.holders.clear()
            await world.open()
            await upkeep.update_all(world.engine)
            (listing,) = (root / "one/.archops/checksums").iterdir()
            assert len(listing.read_text().splitlines()) == len(told(world, "one")) == 3
            before = contents(world.home)
            assert ((await lose_and_rebuild(world, "one")).gaps, contents(world.home)) == ([], before)
        finally:
            await world.close()
    assert len(stoppers) > 10
