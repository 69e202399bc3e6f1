import sqlite3
from contextlib import closing

import anyio
import pytest

from archops.core import Archive, ArchopsError, Refused
from archops.core.jobs import dispatch, queue
from archops.core.operations import audit, migrate
from archops.core.scope import Selection
from tests.stores import QuickStore
from tests.world import FILES, Gate, read_tree, rot, write_tree

MANY = {f"f{n}": b"%d" % n * 1000 for n in range(10)}


async def stop_in_second_batch(world, command, stop):
    """Run `command` one file a batch, and call `stop` with its cancel scope while the second is read."""
    await world.set("one", concurrency="1")
    await world.open(items=1)
    gate, seen, results = Gate("checksum"), [], []

    async def second(operation, items, call):
        seen.extend([operation] * (operation == "checksum"))
        return await (gate(operation, items, call) if len(seen) > 1 else call(items))

    async def run():
        results.append(await command(world.archive))

    world.faults["one"] = second
    async with anyio.create_task_group() as group:
        group.start_soon(run)
        await gate.reached.wait()
        await stop(group.cancel_scope)
    del world.faults["one"]
    return results


async def test_an_interrupted_command_is_paused_and_a_rerun_resumes_the_same_job(world):
    async def interrupt(scope):
        scope.cancel()

    await world.stock(MANY)
    rot(world.at("one", "f9"))
    await stop_in_second_batch(world, lambda archive: archive.audit(all=True, store="one"), interrupt)
    paused = (await world.archive.jobs())[0]
    assert (paused.state, paused.items_done) == ("paused", 1)
    result = await world.archive.audit(all=True, store="one")
    assert (result.job, result.ok, result.corrupt) == (paused.id, 9, 1)


@pytest.mark.parametrize(
    ("order", "state", "again"),
    [(queue.pause, "paused", queue.resume), (queue.cancel, "cancelled", queue.retry)],
)
async def test_a_running_job_obeys_another_process_and_a_worker_takes_it_up_again(world, order, state, again):
    async def steer(_):
        await world.engine.write(lambda tx: order(tx, 2))
        await world.until(lambda: world.sql("SELECT 1 FROM job WHERE id = 2 AND holder IS NULL"))

    await world.stock(MANY)
    (result,) = await stop_in_second_batch(world, lambda archive: archive.audit(all=True, store="one"), steer)
    assert (result.state, result.exit_code) == (state, 3)
    assert await world.work() == []
    await dispatch.steer(world.engine, again, 2)
    assert world.launches == 1
    await world.work()
    result = await world.archive.wait(2)
    assert (result.state, result.ok, result.exit_code) == ("done", 10, 0)


async def test_a_second_ingest_waits_for_the_first_and_takes_what_arrived_meanwhile(world):
    await world.add("one", "two")
    world.faults["one"] = gate = Gate("checksum")
    results = []

    async def run(archive):
        results.append(await archive.ingest(world.source, "c"))

    async with anyio.create_task_group() as group:
        write_tree(world.source, FILES)
        group.start_soon(run, world.archive)
        await gate.reached.wait()
        write_tree(world.source, {"late": b"late"})
        group.start_soon(run, await world.open())
        await world.until(lambda: world.sql("SELECT 1 FROM job WHERE waits_for = 'job 1'"))
        gate.open()
        await world.until(lambda: len(results) == 2)
    assert [(result.job, result.added) for result in results] == [(1, 3), (2, 1)]
    assert world.held("two") == read_tree(world.source)


async def test_a_write_that_cannot_be_stopped_keeps_its_names_held(world, monkeypatch):
    await world.stock()
    await world.add("new")
    world.faults["one"] = gate = Gate("delete")
    monkeypatch.setattr(QuickStore, "lingering", True)
    async with anyio.create_task_group() as group:
        group.start_soon(world.archive.migrate, "one", "new")
        await gate.reached.wait()
        group.cancel_scope.cancel()
    assert "stalled process" in (await world.archive.migrate("new", "one")).problems[0].reason


@pytest.mark.parametrize("where", ["job", "store"])
async def test_a_bandwidth_limit_spreads_the_reads_over_virtual_time(world, where):
    await world.stock(MANY)
    if where == "store":
        await world.set("one", bwlimit="1kB/s")
    await world.open(pulse=10**6, lease=10**7)
    start, done = world.clock.now(), []

    async def run():
        done.append(
            await world.archive.audit(all=True, store="one", bwlimit=1000 if where == "job" else None)
        )

    async with anyio.create_task_group() as group:
        group.start_soon(run)
        await world.until(lambda: done)
    assert done[0].ok == 10
    assert world.clock.now() - start >= 10


async def test_a_limit_that_is_lifted_takes_effect_in_a_running_job(world):
    await world.stock(MANY)
    done = []

    async def run():
        done.append(await world.archive.audit(all=True, bwlimit=1))

    start = world.clock.now()
    async with anyio.create_task_group() as group:
        group.start_soon(run)
        await world.until(lambda: world.sql("SELECT 1 FROM lane WHERE running > 0"))
        await world.engine.write(lambda tx: queue.tune(tx, 2, bwlimit=None, concurrency=2))
        await world.until(lambda: done)
    assert (done[0].ok, world.clock.now() - start < 10_000) == (20, True)


async def test_progress_is_reported_in_bytes(world):
    await world.stock(MANY)
    seen = []
    await world.archive.audit(all=True, progress=seen.append)
    assert (seen[-1].bytes_done, seen[-1].bytes, seen[-1].fraction) == (20_000, 20_000, 1)


async def test_detaching_queues_the_job_and_starts_a_worker(world):
    await world.stock()
    await world.add("new")
    job = await dispatch.detach(world.engine, await migrate.request(world.engine, "one", "new"))
    assert (world.launches, world.held("new")) == (1, {})
    await world.work()
    assert ((await world.archive.wait(job)).moved, world.held("new")) == (3, FILES)
    assert {event.actor for event in await world.archive.log(job=job)} == {"tester"}


async def test_a_read_only_archive_changes_nothing(world):
    await world.stock()
    await world.add("new")
    before = world.sql("SELECT count(*) FROM event"), read_tree(world.root / "one")
    async with Archive.open(world.home, read_only=True) as archive:
        for change in (
            archive.migrate("one", "new"), archive.audit(), archive.ingest(world.source, "d"), archive.pause(1),
            archive.add_store("x", world.root / "x"), archive.restore("c", world.root / "x"),
            archive.retire_store("new"),
        ):  # fmt: skip
            with pytest.raises(Refused, match="read-only"):
                await change
        world.unmount("two")
        assert (await archive.status()).stores[1].state == "unreachable"
    assert (world.sql("SELECT count(*) FROM event"), read_tree(world.root / "one")) == before
    assert not (world.root / "x").exists()


@pytest.mark.sqlite
async def test_a_locked_catalogue_is_named_as_the_cause(world):
    await world.stock()
    await world.levels("default: {}\nlock_timeout: 0.05s")
    await world.open()
    with closing(sqlite3.connect(world.home / "catalogue.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(ArchopsError, match="locked by another program"):
            await world.run(audit.request(world.engine, Selection()))
    assert (await world.archive.audit(all=True)).ok == 6
