"""Several hosts on one catalogue in PostgreSQL, in this process."""

import shutil

import pytest

from archops.core.catalogue import fleet as f
from archops.core.errors import BadConfig, LeaseLost, Refused
from archops.core.fleet import errands, hosts, roll, routing
from archops.core.tasks import task_group
from archops.core.worker import Worker
from tests.world import FILES, Gate, World

pytestmark = pytest.mark.postgresql


@pytest.fixture
async def abroad(world):
    """Gives another host with the same configuration, stores and clock. Its lock files are its own."""
    made = []

    async def host():
        made.append(other := World(world.root / f"host{len(made)}", world.home))
        other.clock.now = world.clock.now
        await other.open()
        return other

    yield host
    for other in made:
        await other.close()


@pytest.mark.parametrize(
    ("workers", "needs", "wants", "chosen"),
    [
        ([[1], [2]], [1], [], [1]),
        ([[1], [2]], [1, 2], [], None),
        ([[1], [1, 2, 3]], [1, 2], [], [1, 2]),
        ([[1, 2], [1, 3]], [1], [[3, 4]], [1, 3]),
        ([[1, 2], [1, 2, 3, 4]], [1], [[2], [3]], [1, 2, 3, 4]),
    ],
)
def test_a_batch_goes_to_a_queue_that_only_workers_with_its_stores_serve(workers, needs, wants, chosen):
    queue = routing.choose(workers, needs, wants)
    assert queue == (chosen and routing.name(chosen))
    serving = [each for each in workers if queue in routing.queues(each)]
    assert bool(serving) == bool(chosen) and all(set(each) >= set(needs) for each in serving)


async def test_a_worker_does_the_work_of_its_own_store_and_no_other(world):
    await world.stock()
    world.clock.advance(100 * 86400)
    read = []

    async def note(name, items, call):
        read.append(name)
        return await call(items)

    world.faults["two"] = note
    (job,) = await world.work("one")
    assert (job.title, job.counts["ok"], read) == ("audit due copies in one", len(FILES), [])
    assert world.sql("SELECT count(*) FROM procrastinate_jobs_id_seq WHERE is_called") == [(1,)]


async def test_an_errand_that_went_to_another_worker_takes_nothing_more_from_the_first(world):
    await world.stock()
    job, lane = world.sql("SELECT job_id, id FROM lane")[0]
    new = f.errand.insert().values(job_id=job, lane_id=lane, after=0, unattended=True, lease_until=0)
    number = await world.engine.write(lambda tx: tx.value(new.returning(f.errand.c.id)))

    async def take(holder):
        return await world.engine.write(
            lambda tx: errands.take(tx, number, holder, holder, 30, lambda _: True)
        )

    assert await take("first") and not await take("second")
    world.clock.advance(31)
    assert await take("second")
    with pytest.raises(LeaseLost):
        await world.engine.write(lambda tx: errands.fence(tx, number, "first", outcome={}))


async def test_only_an_operator_can_say_that_another_hosts_process_is_dead(world, abroad):
    await world.stock()
    await world.add("new")
    far = await abroad()
    far.faults["one"] = gate = Gate("delete")

    async def stall():
        with pytest.raises(LeaseLost):
            await far.archive.migrate("one", "new")

    async with task_group() as group:
        group.start_soon(stall)
        await gate.reached.wait()
        with pytest.raises(Refused, match="has answered within its lease"):
            await world.engine.write(lambda tx: hosts.forget(tx, far.engine.host))
        world.clock.advance(3600)
        await world.open()
        result = await world.archive.migrate("one", "new")
        assert result.exit_code == 3 and "a stalled process" in result.problems[0].reason
        assert world.held("one") == FILES
        await world.engine.write(lambda tx: hosts.forget(tx, far.engine.host))
        assert (await world.archive.migrate("one", "new")).exit_code == 0
        assert (world.held("one"), world.held("new")) == ({}, FILES)
        group.cancel_scope.cancel()


async def test_a_host_with_yesterdays_levels_does_nothing_until_it_has_todays(world, abroad):
    await world.stock()
    far = await abroad()
    await world.levels("default: {copies: 3}")
    await far.engine.refresh()
    assert (
        "differ from those in force"
        in (await far.archive.status()).alerts[0].message + far.engine.out_of_step
    )
    with pytest.raises(BadConfig, match=f"Copy archive.yaml and stores/ from .*{world.home}"):
        await far.open()
    shutil.copy(world.home / "archive.yaml", far.home)
    assert (await (await far.open()).status()).at_risk == len(FILES)


async def test_a_host_that_takes_tape_for_a_directory_does_nothing(world, abroad):
    await world.stock()
    far = await abroad()
    with (world.home / "stores/two.yaml").open("a") as settings:
        settings.write("type: hsm\n")
    await world.engine.refresh()
    with pytest.raises(BadConfig, match="differ from those in force"):
        await far.open()


async def test_a_worker_of_another_version_is_refused_with_the_cause(world):
    world.sql(
        "INSERT INTO worker (holder, host, pid, started_at, stores, version, lease_until)"
        " VALUES ('aatb', 'far', 7, 0, '[]', '0.0.1', 1e12)"
    )
    with pytest.raises(Refused, match=r"the worker 7 on far is 0\.0\.1"):
        await Worker(world.engine, until_idle=True).run()


async def test_status_names_a_silent_worker_and_a_store_that_none_reaches(world):
    await world.stock()
    for holder, pid, stores, left in (("aatb", 7, "[1]", 60), ("catd", 8, "[2]", -1)):
        world.sql(
            "INSERT INTO worker (holder, host, pid, started_at, stores, reaches, lease_until)"
            " VALUES (?, 'far', ?, 0, '[]', ?, ?)", holder, pid, stores, world.clock.now() + left,
        )  # fmt: skip
    alerts = [alert.message for alert in (await world.archive.status()).alerts]
    assert alerts == ["the worker 8 on far is silent", 'no worker can reach "two"']
    views = await world.engine.read(lambda tx: roll.views(tx, world.engine.presence.alive))
    assert {view.pid: (view.state, view.stores) for view in views} == {
        7: ("idle", ["one"]),
        8: ("silent", ["two"]),
    }
