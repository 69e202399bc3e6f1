from contextlib import asynccontextmanager
from datetime import datetime
from itertools import pairwise

import anyio

from archops.config.units import DAY, HOUR
from archops.core import decisions
from archops.core.estate import Mode
from archops.core.jobs import queue
from archops.core.jobs.queue import Request
from archops.core.operations import audit, migrate, repair
from archops.core.scope import Selection
from archops.core.worker import Worker
from archops.storage import Full
from tests.world import FILES, Gate, edit, failing, rot, write_tree


@asynccontextmanager
async def running(world, **options):
    async with anyio.create_task_group() as group:
        group.start_soon(Worker(world.engine, **options).run)
        yield
        group.cancel_scope.cancel()


def jobs(world, kind):
    return [row[0] for row in world.sql("SELECT state FROM job WHERE kind = ?", kind)]


async def test_due_audits_find_rot_and_it_is_repaired_with_nobody_asking(world):
    await world.stock()
    rot(world.at("one", "a.txt"))
    assert await world.work() == []
    world.clock.advance(100 * DAY)
    assert sorted(job.kind for job in await world.work()) == ["audit", "audit", "repair"]
    assert world.held("one") == FILES
    assert world.sql("SELECT actor FROM event WHERE kind = 'repaired'") == [("worker",)]


async def test_a_manual_level_leaves_damage_to_the_operator(world):
    await world.levels("default: {copies: 2, repair: manual}")
    await world.stock()
    await world.add("three")
    bad = rot(world.at("one", "a.txt"))
    await world.archive.audit(all=True)
    assert (await world.work(), world.held("one")["a.txt"]) == ([], bad)


async def test_copies_are_made_elsewhere_when_a_store_is_declared_lost_but_not_while_it_is_only_down(world):
    await world.stock()
    await world.add("three")
    world.unmount("one")
    assert await world.work() == []
    await world.mode("one", Mode.LOST)
    await world.work()
    assert world.held("three") == FILES
    assert (await world.archive.status()).exit_code == 0


async def test_a_raised_level_brings_copies_and_a_lowered_one_trims_them(world):
    await world.stock()
    await world.add("three")
    await world.levels("default: {copies: 3}")
    await world.work()
    assert world.held("three") == FILES
    await world.levels("default: {copies: 2}")
    assert [job.kind for job in await world.work()] == ["trim"]
    assert [world.held(name) for name in ("one", "two", "three")] == [FILES, FILES, {}]


async def test_extra_copies_made_on_purpose_are_not_trimmed(world):
    await world.stock()
    await world.add("three")
    await world.archive.migrate("one", "three", keep_source=True)
    assert await world.work() == []


async def test_one_copy_of_an_archivable_collection_goes_cold_after_its_time(world):
    await world.levels(
        "default: {copies: 2, cold: {store: tape, after: 5d}, audit: {every: 100y, segments: 1}}"
    )
    await world.add("tape", cold="true")
    await world.stock()
    world.clock.advance(6 * DAY)
    assert await world.work() == []
    await world.archive.ingest(write_tree(world.source, {"late": b"l"}), "c")
    await world.engine.write(lambda tx: decisions.set_collection(tx, "c", archivable=True))
    assert await world.work() == []
    world.clock.advance(5 * DAY)
    await world.work()
    assert [len(world.held(name)) for name in ("one", "two", "tape")] == [0, 4, 4]


async def test_a_job_waits_for_a_stores_time_window(world):
    await world.stock()
    await world.add("new")
    hour = datetime.fromtimestamp(world.clock.now()).hour
    await world.set("new", windows=f"{(hour + 2) % 24}:00-{(hour + 4) % 24}:00")
    await world.submit(migrate.request(world.engine, "one", "new"))
    (job,) = await world.work()
    assert (job.state, job.waits_for, world.held("new")) == ("waiting", '"new"', {})
    world.clock.advance(HOUR)
    assert await world.work() == []
    world.clock.advance(HOUR)
    assert [job.state for job in await world.work()] == ["done"]
    assert (world.held("one"), world.held("new")) == ({}, FILES)


async def test_a_campaign_waits_out_an_outage_and_an_on_demand_worker_then_ends(world):
    await world.stock()
    await world.add("new")
    await world.submit(migrate.request(world.engine, "one", "new"))
    world.unmount("new")
    async with anyio.create_task_group() as group:
        group.start_soon(Worker(world.engine, on_demand=True).run)
        await world.until(lambda: jobs(world, "migrate") == ["waiting"])
        world.mount("new")
        await world.until(lambda: not world.sql("SELECT 1 FROM worker"), step=10)
    assert (jobs(world, "migrate"), world.held("new")) == (["done"], FILES)


async def test_probes_notice_an_outage_between_audits_and_write_nothing_while_all_is_well(world):
    await world.stock()
    probes = []

    async def count(operation, items, call):
        probes.append(operation)
        return await call(items)

    world.faults["one"] = count
    async with running(world):
        await world.until(lambda: probes)
        events = world.sql("SELECT count(*) FROM event")
        await world.until(lambda: len(probes) > 3, step=30)
        assert (set(probes), world.sql("SELECT count(*) FROM event")) == ({"get"}, events)
        world.unmount("one")
        await world.until(lambda: world.events("unreachable"), step=30)
    assert jobs(world, "audit") == []


async def test_work_that_keeps_failing_is_retried_ever_more_seldom_until_it_works(world):
    await world.stock()
    world.at("one", "a.txt").unlink()
    await world.archive.audit(all=True)
    world.faults["one"] = failing("save", Full("No space left on device"))
    async with running(world):
        await world.until(lambda: jobs(world, "repair") == ["failed"] * 5, step=10)
        del world.faults["one"]
        await world.until(lambda: world.held("one") == FILES, step=60)
    times = [row[0] for row in world.sql("SELECT created_at FROM job WHERE kind = 'repair' ORDER BY id")]
    assert all(later - earlier >= 60 * 2**n for n, (earlier, later) in enumerate(pairwise(times)))


async def test_a_hung_store_holds_up_no_other_and_a_stopped_worker_gives_its_jobs_back(world):
    await world.stock()
    world.at("two", "a.txt").unlink()
    world.clock.advance(100 * DAY)
    world.faults["one"] = Gate("checksum")
    async with running(world):
        await world.until(lambda: jobs(world, "repair") == ["done"])
    assert world.held("two") == FILES
    assert sorted(jobs(world, "audit")) == ["done", "queued"]
    assert world.sql("SELECT * FROM worker") == world.sql("SELECT * FROM hold") == []


async def test_the_more_urgent_job_goes_first(world):
    await world.levels("default: {}\nworker: {jobs: 1}")
    await world.stock()
    await world.submit(audit.request(world.engine, Selection(), all=True))
    await world.submit(repair.request(world.engine, Selection()))
    assert [job.kind for job in await world.work()] == ["repair", "audit"]


async def test_a_worker_for_one_store_takes_only_its_work(world):
    await world.stock()
    world.clock.advance(100 * DAY)
    assert [job.params for job in await world.work("two")] == [{"store": "two"}]


async def test_a_broken_configuration_is_an_alert_and_the_last_good_one_stays_in_force(world):
    await world.stock()
    (world.home / "archive.yaml").write_text("levels: [")
    status = await world.archive.status()
    assert status.healthy == 3
    assert "archive.yaml, line" in status.alerts[0].message


async def test_when_a_repair_cannot_be_done_a_copy_is_made_elsewhere(world):
    await world.stock()
    await world.add("three")
    edit(world.at("one", "a.txt"), b"my edit")
    await world.archive.audit(all=True)
    await world.work()
    assert (world.held("one")["a.txt"], world.held("three")) == (b"my edit", {"a.txt": b"alpha"})


async def test_an_on_demand_worker_leaves_the_jobs_that_nobody_asked_for(world):
    await world.stock()
    request = Request("audit", "due", {"store": "one"}, automatic=True)
    job = await world.engine.write(lambda tx: queue.submit(tx, request, world.roster.alive), queue.WORKER)
    await Worker(world.engine, on_demand=True).run()
    assert jobs(world, "audit") == ["queued"]
    await world.archive.resume(job)
    await Worker(world.engine, on_demand=True).run()
    assert jobs(world, "audit") == ["done"]


async def test_a_level_raised_and_lowered_while_no_worker_ran_is_still_trimmed(world):
    await world.stock()
    await world.add("three")
    await world.levels("default: {copies: 3}")
    await world.archive.replicate()
    await world.levels("default: {copies: 2}")
    await world.work()
    assert world.held("three") == {}
