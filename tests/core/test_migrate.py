import os
import shutil

import anyio
import pytest

from archops.config.units import DAY
from archops.core import ArchopsError, Refused
from archops.core.errors import LeaseLost
from archops.core.jobs import queue
from archops.core.operations import migrate, trim
from archops.core.scope import Selection
from archops.storage import Content, Space, StoreError, Unreadable
from tests.core.test_ingest import BIG
from tests.stores import QuickStore
from tests.world import FILES, Gate, edit, failing, read_store, read_tree, rot, write_tree


@pytest.fixture
async def ready(world):
    await world.stock()
    await world.add("new")
    return world


def counts(r):
    return r.moved, r.failed, r.blocked, r.exit_code


async def test_a_migration_keeps_ids_and_mtimes_and_accounts_for_what_is_left(world):
    await world.stock({**FILES, "big": BIG})
    edit(world.source / "a.txt", b"second")
    await world.archive.ingest(world.source, "c")
    await world.add("new")
    write_tree(world.root / "one", {"c/stray": b"12345"})
    ids = world.sql("SELECT uid, path FROM file")
    plan = await world.archive.plan_migration("one", "new")
    assert (plan.copies, plan.blocked, plan.fits) == (5, 0, True)
    result = await world.archive.migrate("one", "new")
    assert counts(result) == (5, 0, 0, 0)
    assert (result.left.copies, result.left.unknown, result.unknown[0].path) == (0, 1, b"c/stray")
    assert read_store(world.root / "one").keys() == {"c/stray", ".archops/store.json"}
    assert world.held("new") == read_tree(world.source)
    assert world.at("new", "big").stat().st_mtime_ns == (world.source / "big").stat().st_mtime_ns
    assert world.sql("SELECT uid, path FROM file") == ids
    assert (await world.archive.audit(all=True)).ok == 10
    assert len(world.events("moved")) == 5


async def test_a_bad_source_copy_is_taken_from_elsewhere_and_its_bytes_are_quarantined(ready):
    bad = rot(ready.at("one", "a.txt"))
    ready.at("one", "d/b.txt").unlink()
    result = await ready.archive.migrate("one", "new")
    assert counts(result) == (3, 0, 0, 0)
    assert (ready.held("new"), ready.held("one"), ready.quarantined("one")) == (FILES, {}, [bad])
    assert result.left.quarantined == 1


async def test_an_unreadable_source_copy_stays_until_it_has_failed_twice(ready):
    async def unreadable(operation, items, call):
        fail = failing(operation, Unreadable("Input/output error"), lambda key: key == b"c/a.txt")
        return await (fail(operation, items, call) if operation in ("get", "checksum") else call(items))

    ready.faults["one"] = unreadable
    assert counts(await ready.archive.migrate("one", "new")) == (2, 1, 0, 3)
    assert (ready.held("new"), ready.held("one")) == (FILES, {"a.txt": b"alpha"})
    assert counts(await ready.archive.migrate("one", "new")) == (1, 0, 0, 0)
    assert ready.quarantined("one") == [b"alpha"]


async def test_an_edited_source_copy_is_reported_and_left(ready):
    edit(ready.at("one", "a.txt"), b"my edit")
    assert counts(await ready.archive.migrate("one", "new")) == (2, 0, 1, 1)
    assert (ready.held("one"), ready.held("new")) == ({"a.txt": b"my edit"}, FILES)


async def test_a_copy_edited_just_before_its_delete_is_left(ready):
    async def last_moment(operation, items, call):
        if operation == "delete" and items[0][0].startswith(b"c/"):
            edit(ready.at("one", "a.txt"), b"ALPHA")
        return await call(items)

    ready.faults["one"] = last_moment
    result = await ready.archive.migrate("one", "new")
    assert (result.moved, result.blocked, ready.held("one")) == (2, 1, {"a.txt": b"ALPHA"})


async def test_the_bytes_of_a_lost_file_stay_on_the_source(ready):
    bad = rot(ready.at("one", "a.txt"))
    rot(ready.at("two", "a.txt"))
    assert counts(await ready.archive.migrate("one", "new")) == (2, 1, 0, 1)
    assert ready.held("one") == {"a.txt": bad}
    assert "a.txt" not in ready.held("new")


async def test_migration_keeps_the_source_when_the_read_back_differs(ready):
    async def garble(operation, items, call):
        if operation == "save":
            items = [(key, Content(content.info, b"?" + content.data[1:])) for key, content in items]
        return await call(items)

    ready.faults["new"] = garble
    assert counts(await ready.archive.migrate("one", "new")) == (0, 3, 0, 3)
    assert (ready.held("one"), ready.held("new"), len(ready.quarantined("new"))) == (FILES, {}, 3)


async def test_the_source_stays_when_the_target_fails_until_retries_run_out(ready):
    tries = []
    ready.faults["new"] = failing(
        "save", StoreError("try again", transient=True), lambda key: not tries.append(key)
    )
    ready.clock.sleep, patient = (
        (lambda s: anyio.lowlevel.checkpoint() if s != 1 else patient(s)),
        ready.clock.sleep,
    )
    assert counts(await ready.archive.migrate("one", "new")) == (0, 3, 0, 3)
    assert (len(tries), ready.held("one")) == (3 * 4, FILES)


@pytest.mark.parametrize("stranger", [b"OTHER", b"another size"])
async def test_a_strangers_file_at_the_target_key_is_untouched(ready, stranger):
    write_tree(ready.at("new"), {"a.txt": stranger})
    assert counts(await ready.archive.migrate("one", "new")) == (2, 0, 1, 3)
    assert (ready.held("new")["a.txt"], ready.held("one")) == (stranger, {"a.txt": b"alpha"})


async def test_a_failed_delete_is_not_reported_as_done_and_a_rerun_finishes(ready):
    ready.faults["one"] = failing("delete", StoreError("Permission denied"))
    assert counts(await ready.archive.migrate("one", "new")) == (0, 3, 0, 3)
    assert ready.held("one") == ready.held("new") == FILES
    del ready.faults["one"]
    rot(ready.at("new", "a.txt"))
    assert counts(await ready.archive.migrate("one", "new")) == (3, 0, 0, 0)
    assert (ready.held("one"), ready.held("new")) == ({}, FILES)


async def test_a_move_that_would_leave_the_level_unmet_copies_keeps_and_is_blocked(world):
    await world.stock()
    await world.add("new", site="two")
    plan = await world.archive.plan_migration("one", "new")
    assert plan.blocked == 3
    assert "distinct by site" in next(iter(plan.reasons))
    assert counts(await world.archive.migrate("one", "new")) == (0, 0, 3, 3)
    assert world.held("one") == world.held("new") == FILES


async def test_a_recorded_copy_on_the_target_is_read_before_it_is_relied_on(world):
    await world.levels("default: {copies: 1}")
    await world.stock(stores=["one"])
    await world.add("new")
    assert (await world.archive.migrate("one", "new", keep_source=True)).copied == 3
    assert world.held("one") == FILES
    rot(world.at("new", "a.txt"))
    assert counts(await world.archive.migrate("one", "new")) == (3, 0, 0, 0)
    assert world.held("new") == FILES


async def test_a_hard_link_on_the_target_is_replaced_by_a_real_copy(ready):
    ready.at("new").mkdir()
    os.link(ready.at("one", "a.txt"), ready.at("new", "a.txt"))
    inode = ready.at("one", "a.txt").stat().st_ino
    assert counts(await ready.archive.migrate("one", "new")) == (3, 0, 0, 0)
    assert ready.at("new", "a.txt").stat().st_ino != inode


async def test_a_target_that_has_become_a_link_to_the_source_is_refused(ready):
    shutil.rmtree(ready.root / "new")
    (ready.root / "new").symlink_to("one")
    with pytest.raises(Refused, match="same place"):
        await ready.archive.migrate("one", "new")
    assert ready.held("one") == FILES


async def test_a_nonce_exposes_one_place_behind_two_addresses(world):
    """As through two protocols, where neither paths nor inodes tell."""
    await world.levels("default: {copies: 1}")
    await world.stock(stores=["one"])
    await world.add("new")
    source = world.engine.store((await world.engine.estate()).store("one"))

    async def alias(operation, items, call):
        if items == [b".archops/store.json"]:
            return await call(items)
        results = await getattr(source, f"{operation}_many")(items)
        return [r._replace(info=r.info._replace(place=None)) if hasattr(r, "info") else r for r in results]

    world.faults["new"] = alias
    with pytest.raises(Refused, match="same place"):
        await world.archive.migrate("one", "new")
    assert world.held("one") == FILES


async def test_an_unreachable_target_is_not_written_to(ready):
    ready.unmount("new")
    with pytest.raises(ArchopsError, match="Is the volume mounted"):
        await ready.archive.plan_migration("one", "new")
    assert counts(await ready.archive.migrate("one", "new")) == (0, 3, 0, 3)
    assert (ready.held("one"), list((ready.root / "new").iterdir())) == (FILES, [])


async def test_what_fits_is_moved_and_the_rest_stays(world, monkeypatch):
    await world.stock({"small": b"s", "big": BIG})
    await world.add("new")

    async def space(store):
        return Space(10**9, 10**6)

    monkeypatch.setattr(QuickStore, "space", space)
    assert not (await world.archive.plan_migration("one", "new")).fits
    result = await world.archive.migrate("one", "new")
    assert (counts(result), list(world.held("one"))) == ((1, 1, 0, 3), ["big"])
    assert "no room" in result.problems[0].reason


async def test_a_read_only_source_is_copied_and_kept(ready):
    await ready.set("one", read_only="true")
    assert counts(await ready.archive.migrate("one", "new")) == (0, 0, 3, 3)
    assert ready.held("one") == ready.held("new") == FILES
    assert ready.sql("SELECT count(*) FROM copy WHERE retiring") == [(0,)]


async def test_opposite_migrations_never_rely_on_each_others_copy(world):
    await world.stock()
    await world.levels("default: {copies: 1}")
    world.faults["one"] = gate = Gate("delete")
    async with anyio.create_task_group() as group:
        group.start_soon(world.archive.migrate, "one", "two")
        await gate.reached.wait()
        other = await world.open()
        group.start_soon(other.migrate, "two", "one")
        await world.until(
            lambda: world.sql("SELECT 1 FROM lane WHERE waits_for IS NOT NULL") or not world.held("two")
        )
        gate.open()
        await world.until(lambda: not world.sql("SELECT 1 FROM job WHERE state = 'running'"))
    assert (world.held("one"), world.held("two")) == (FILES, {})


async def test_a_worker_that_outlives_its_lease_commits_nothing_and_its_names_are_not_reused(ready):
    ready.faults["one"] = gate = Gate("delete")
    stalled = await ready.open(pulse=10**6)

    async def slow():
        with pytest.raises(LeaseLost):
            await stalled.migrate("one", "new")

    async with anyio.create_task_group() as group:
        group.start_soon(slow)
        await gate.reached.wait()
        ready.clock.advance(1000)
        second = await ready.open()
        assert counts(await second.migrate("one", "new")) == (0, 3, 0, 3)
        assert (await second.migrate("new", "one")).moved == 0
        gate.open()
    assert (ready.events("moved"), ready.held("new")) == ([], FILES)
    assert counts(await second.migrate("one", "new")) == (3, 0, 0, 0)
    assert len(ready.events("moved")) == 3


async def test_a_sample_copies_a_few_and_deletes_nothing(ready):
    result = await ready.run(migrate.request(ready.engine, "one", "new", sample=2))
    assert (result.copied, len(ready.held("new")), ready.held("one")) == (2, 2, FILES)


@pytest.mark.parametrize("release", ["by hand", "by time"])
async def test_a_holding_period_keeps_the_source_until_a_freshly_verified_release(ready, release):
    result = await ready.run(migrate.request(ready.engine, "one", "new", hold=DAY))
    assert (result.state, result.copied, result.exit_code) == ("holding", 3, 0)
    assert (await ready.run(trim.request(ready.engine, Selection()))).trimmed == 0
    assert (await ready.work(), ready.held("one")) == ([], FILES)
    rot(ready.at("new", "a.txt"))
    if release == "by hand":
        await ready.engine.write(lambda tx: queue.release(tx, result.job))
    else:
        ready.clock.advance(DAY)
    await ready.work()
    assert counts(await ready.archive.wait(result.job)) == (3, 0, 0, 0)
    assert (ready.held("one"), ready.held("new")) == ({}, FILES)


async def test_a_drain_sends_each_copy_where_its_level_allows(world):
    await world.stock()
    await world.add("beside-two", site="two")
    await world.add("far")
    assert counts(await world.run(migrate.request(world.engine, "one", None))) == (3, 0, 0, 0)
    assert (world.held("one"), world.held("beside-two"), world.held("far")) == ({}, {}, FILES)


async def test_a_trim_reads_the_copies_that_stay_and_keeps_the_surplus_if_one_is_bad(world):
    await world.levels("default: {copies: 3}")
    await world.stock(stores=("one", "two", "three"))
    await world.levels("default: {copies: 2}")
    rot(world.at("one", "a.txt"))
    result = await world.run(trim.request(world.engine, Selection()))
    assert (result.trimmed, result.blocked, result.exit_code) == (2, 1, 1)
    assert world.held("three") == {"a.txt": b"alpha"}


async def test_a_trim_does_not_count_a_copy_that_it_could_not_read(world):
    await world.levels("default: {copies: 3}")
    await world.stock(stores=("one", "two", "three"))
    await world.levels("default: {copies: 2}")
    world.unmount("one")
    result = await world.run(trim.request(world.engine, Selection()))
    assert (result.trimmed, result.blocked, world.held("three")) == (0, 3, FILES)


@pytest.mark.parametrize("how", ["migrate", "trim"])
async def test_a_folder_seen_through_two_stores_is_not_deleted_as_its_own_surplus(world, how):
    """As when one store has the other's collection mounted by NFS: only the folder is shared."""
    await world.levels("default: {copies: 1}")
    await world.stock(stores=["one"])
    await world.add("new")
    source = world.engine.store((await world.engine.estate()).store("one"))

    async def alias(operation, items, call):
        if not (items[0] if isinstance(items[0], bytes) else items[0][0]).startswith(b"c/"):
            return await call(items)
        results = await getattr(source, f"{operation}_many")(items)
        return [r._replace(info=r.info._replace(place=None)) if hasattr(r, "info") else r for r in results]

    world.faults["new"] = alias
    if how == "trim":
        await world.archive.migrate("one", "new", keep_source=True)
        result = await world.run(trim.request(world.engine, Selection("one")))
    else:
        result = await world.archive.migrate("one", "new")
    assert (result.blocked, result.exit_code, world.held("one")) == (3, 3, FILES)
    assert [store.copies for store in (await world.archive.status()).stores] == [3, 0]
    assert (await world.archive.audit(all=True)).ok == 3


async def test_a_release_deletes_only_what_was_held(ready):
    result = await ready.run(migrate.request(ready.engine, "one", "new", hold=DAY))
    await ready.mode("new", "draining")
    await ready.archive.ingest(write_tree(ready.source, {"late": b"late"}), "c")
    await ready.mode("new", "online")
    ready.clock.advance(DAY)
    await ready.work()
    assert (counts(await ready.archive.wait(result.job)), ready.held("one")) == (
        (3, 0, 1, 3),
        {"late": b"late"},
    )


async def test_known_damage_on_the_target_outranks_unfinished_work(ready):
    await ready.archive.migrate("one", "new", keep_source=True)
    edit(ready.at("new", "a.txt"), b"my edit")
    assert counts(await ready.archive.migrate("one", "new")) == (2, 0, 1, 1)


async def test_a_target_that_garbles_many_writes_becomes_suspect(world):
    async def garble(operation, items, call):
        return await call([(k, Content(c.info, b"?")) for k, c in items] if operation == "save" else items)

    await world.stock(files := {f"f{n}": b"x" for n in range(10)})
    await world.add("new")
    world.faults["new"] = garble
    await world.archive.migrate("one", "new")
    assert ((await world.archive.status()).stores[2].state, world.held("one")) == ("suspect", files)
