import anyio
import pytest

from archops.config.units import DAY
from archops.core import decisions
from archops.storage import NotFound, Unreadable
from tests.world import FILES, Gate, failing, read_tree, rot, write_tree

MANY = {f"f{n:03}": b"%d" % n for n in range(24)}


def totals(r):
    return r.checked, r.ok, r.corrupt, r.missing, r.unchecked, r.exit_code


def verdicts(world):
    return {row[0] for row in world.sql("SELECT verdict FROM copy")}


async def test_one_changed_one_deleted_one_added_get_one_verdict_each(world):
    await world.stock()
    rot(world.at("one", "a.txt"))
    world.at("one", "d/b.txt").unlink()
    write_tree(world.at("one"), {"new": b"?"})
    result = await world.archive.audit(all=True, unknown=True)
    assert totals(result) == (6, 4, 1, 1, 0, 1)
    found = {(p.store, p.path, p.verdict) for p in (*result.problems, *result.unknown)}
    assert found == {
        ("one", b"a.txt", "corrupt"),
        ("one", b"d/b.txt", "missing"),
        ("one", b"c/new", "unknown"),
    }


async def test_an_audit_changes_no_byte_in_any_store(world):
    await world.stock()
    rot(world.at("one", "a.txt"))
    before = [read_tree(world.root / name) for name in ("one", "two")]
    assert (await world.archive.audit(all=True)).corrupt == 1
    assert [read_tree(world.root / name) for name in ("one", "two")] == before


async def test_known_damage_gives_exit_1_even_when_nothing_is_due(world):
    await world.stock()
    rot(world.at("one", "a.txt"))
    await world.archive.audit(all=True)
    assert totals(await world.archive.audit()) == (0, 0, 0, 0, 0, 1)
    assert (await world.archive.audit(store="two")).exit_code == 0


@pytest.mark.parametrize("everything", [True, False])
async def test_an_empty_mount_point_is_unreachable_and_nothing_is_written_there(world, everything):
    await world.stock()
    world.unmount("one")
    result = await world.archive.audit(all=everything)
    assert (result.missing, result.unchecked, result.exit_code) == (0, 3, 3)
    assert verdicts(world) == {"ok"}
    status = await world.archive.status()
    assert (status.exit_code, status.stores[0].state) == (3, "unreachable")
    assert not list((world.root / "one").iterdir())


async def test_a_swapped_disk_is_unreachable(world):
    await world.stock()
    (world.root / "one/.archops/store.json").write_bytes(
        (world.root / "two/.archops/store.json").read_bytes()
    )
    world.at("one", "a.txt").unlink()
    assert totals(await world.archive.audit(all=True)) == (3, 3, 0, 0, 3, 3)


async def test_a_store_that_vanishes_in_the_middle_leaves_the_rest_unchecked(world):
    await world.stock(MANY)
    await world.set("one", concurrency="1")
    await world.open(items=6)
    batches = []

    async def vanish(operation, items, call):
        batches.append(operation)
        if batches.count("checksum") == 2 and operation == "checksum":
            world.unmount("one")
        return await call(items)

    world.faults["one"] = vanish
    assert totals(await world.archive.audit(all=True, store="one")) == (6, 6, 0, 0, 18, 3)
    assert verdicts(world) == {"ok"}


async def test_absence_is_not_believed_unless_the_marker_is_there_afterwards(world):
    """As in a store that checks its marker only when probed."""
    await world.stock()
    gone = []

    async def vanish(operation, items, call):
        gone.extend(items if operation == "checksum" else ())
        return [NotFound("no such key")] * len(items) if gone else await call(items)

    world.faults["one"] = vanish
    assert totals(await world.archive.audit(all=True, store="one")) == (0, 0, 0, 0, 3, 3)
    assert verdicts(world) == {"ok"}


async def test_an_unreadable_copy_is_unchecked_and_stops_counting_if_it_stays_so(world):
    await world.stock()
    world.faults["one"] = failing("checksum", Unreadable("Input/output error"), lambda key: key == b"c/a.txt")
    assert totals(await world.archive.audit(all=True)) == (5, 5, 0, 0, 1, 3)
    assert "Input/output error" in world.events("unchecked")[0]
    assert (await world.archive.status()).at_risk == 0
    assert (await world.archive.audit()).unchecked == 1
    assert (await world.archive.status()).at_risk == 1
    assert (await world.archive.repair()).repaired == 1
    assert world.quarantined("one") == [b"alpha"]


async def test_a_copy_whose_first_read_alone_is_wrong_is_ok_with_an_event(world):
    await world.stock({"a": b"a"})
    wrong = [True]

    async def once(operation, items, call):
        results = await call(items)
        return (
            [results[0]._replace(digest=b"x")]
            if operation == "checksum" and wrong and wrong.pop()
            else results
        )

    world.faults["one"] = once
    assert totals(await world.archive.audit(all=True)) == (2, 2, 0, 0, 0, 0)
    assert len(world.events("flaky")) == 1


async def test_segments_spread_a_mass_ingest_and_read_every_copy_once_a_cycle(world):
    await world.levels("default: {copies: 1, audit: {every: 4d, segments: 4}}")
    await world.stock(MANY, ["one"])
    for _ in range(2):
        start, checked = world.clock.now(), []
        for _ in range(4):
            world.clock.advance(DAY)
            checked += [(await world.archive.audit()).checked, (await world.archive.audit()).checked]
        assert checked == [6, 0] * 4
        assert world.sql("SELECT min(verdict_at) > ? FROM copy", start) == [(1,)]


async def test_the_most_overdue_go_first_and_a_time_limit_leaves_the_rest_due(world):
    await world.stock(FILES)
    world.sql("UPDATE copy SET verdict_at = verdict_at - 1000 WHERE key = ?", b"c/d/b.txt")
    await world.set("one", concurrency="1")
    await world.open(items=1)
    world.clock.advance(400 * DAY)
    assert (await world.archive.status()).exit_code == 3
    read = []

    async def slow(operation, items, call):
        if operation == "checksum":
            read.append(items[0][0])
            world.clock.advance(20)
        return await call(items)

    world.faults["one"] = slow
    result = await world.archive.audit(store="one", time_limit=10)
    assert (read, result.remaining, result.exit_code) == ([b"c/d/b.txt"], 2, 3)


async def test_a_finding_is_dropped_if_the_copy_was_repaired_meanwhile(world):
    await world.stock({"a": b"a"})
    world.at("one", "a").unlink()
    await world.archive.audit(all=True)
    reads, gate = [], Gate("checksum", after=True)

    async def hold_second_read(operation, items, call):
        reads.extend([operation] * (operation == "checksum"))
        return await (gate(operation, items, call) if len(reads) == 2 else call(items))

    world.faults["one"] = hold_second_read
    async with anyio.create_task_group() as group:
        group.start_soon(lambda: world.archive.audit(all=True, store="one"))
        await gate.reached.wait()
        assert (await world.archive.repair()).repaired == 1
        gate.open()
    assert verdicts(world) == {"ok"}


@pytest.mark.parametrize(
    ("files", "bad", "state"),
    [(12, 12, "suspect"), (9, 9, "online"), (24, 12, "online"), (130, 101, "suspect")],
)
async def test_mass_damage_makes_a_store_suspect(world, files, bad, state):
    await world.stock({f"f{n}": b"%d" % n for n in range(files)})
    for n in range(bad):
        world.at("one", f"f{n}").unlink()
    await world.archive.audit(all=True)
    assert [store.state for store in (await world.archive.status()).stores] == [state, "online"]


async def test_the_worker_leaves_a_suspect_store_alone_and_copies_elsewhere(world):
    await world.stock(MANY)
    await world.add("three")
    scrambled = {name: rot(world.at("one", name)) for name in MANY}
    await world.archive.audit(all=True)
    assert [job.kind for job in await world.work()] == ["replicate"]
    assert (world.held("one"), world.held("three")) == (scrambled, MANY)
    await world.engine.write(lambda tx: decisions.clear_suspect(tx, "one"))
    await world.work()
    assert world.held("one") == MANY
    assert (await world.archive.status()).exit_code == 0


async def test_repairs_do_not_hide_a_store_that_keeps_dying(world):
    await world.levels("default: {}\nsuspect: {copies: 10}")
    await world.stock(MANY)
    for start in (0, 6):
        assert (await world.archive.status()).stores[0].state == "online"
        for name in list(MANY)[start : start + 6]:
            world.at("one", name).unlink()
        await world.archive.audit(all=True)
        await world.archive.repair()
    assert (await world.archive.status()).stores[0].state == "suspect"
