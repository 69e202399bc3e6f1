"""Snapshots, batches, undelete and purge, on the engine."""

import hashlib
import shutil

import anyio
import pytest

from archops.core.errors import Refused, Stale, Unavailable
from archops.core.history import commit, snapshots
from archops.core.history.changes import Change, Source
from archops.core.operations import audit, purge, undelete
from archops.core.scope import Selection
from archops.core.tasks import together
from archops.storage import Info, Spec
from archops.storage.errors import StoreError
from tests.core.recovery.losing import segments, told
from tests.stores import QuickStore
from tests.world import FILES, Gate, edit, failing, read_tree, rot, write_tree


async def apply(world, changes, base=None):
    tree = QuickStore(Spec("in", str(write_tree(world.root / "in", {p: d for p, d in changes.items() if d}))))
    batch = [
        Change(
            path.encode(),
            data and Source(tree, path.encode(), Info(len(data)), {"sha256": hashlib.sha256(data).digest()}),
            base,
        )
        for path, data in changes.items()
    ]
    return await commit.apply(world.engine, "alice", "c", batch)


async def purged(world, *paths, **options):
    return await world.run(_first(purge.request(world.engine, Selection(None, "c", paths), **options)))


async def _first(pair):
    return (await pair)[0]


def everything(world, store):
    return sorted(
        data
        for key, data in read_tree(world.root / store).items()
        if key.startswith(("c/", ".archops/versions", ".archops/partial"))
    )


async def test_each_snapshot_restores_its_tree_though_the_clock_stands_still(world):
    await world.stock()
    await apply(world, {"a.txt": b"two", "d/b.txt": None})
    await apply(world, {"a.txt": b"three"})
    await world.run(undelete.request(world.engine, Selection(None, "c", ["d"])))
    found = await world.engine.read(lambda tx: snapshots.page(tx, "c", 9))
    assert [(s.number, s.author) for s in found] == [(4, "tester"), (3, "alice"), (2, "alice"), (1, "tester")]
    without = {"d/e/c.bin": FILES["d/e/c.bin"]}
    trees = [FILES | {"a.txt": b"three"}, without | {"a.txt": b"three"}, without | {"a.txt": b"two"}, FILES]
    assert [await world.restored(as_of=s.at) for s in found] == trees
    assert world.held("one") == trees[0] and (await world.archive.audit(all=True)).ok == 12


@pytest.mark.parametrize("operation", ["save", "checksum", "rename"])
async def test_a_batch_that_a_store_fails_is_taken_back(world, operation):
    await world.stock()
    await world.open(items=1)
    calls = iter(range(99))
    world.faults["two"] = failing(
        operation, StoreError("broken"), lambda key: b"partial" in key and next(calls) >= 2
    )
    with pytest.raises(Unavailable, match="broken"):
        await apply(world, {"a.txt": b"new", "d/b.txt": None, "fresh": b"fresh", "d/e/c.bin": b"last"})
    assert world.held("one") == world.held("two") == await world.restored() == FILES
    assert everything(world, "one") == everything(world, "two") == sorted(FILES.values())
    assert set(world.sound_copies().values()) == {2}


async def test_what_a_batch_wrote_before_its_process_died_is_set_aside(world, monkeypatch):
    async def nothing(*_):
        pass

    await world.stock()
    with monkeypatch.context() as dying:
        dying.setattr(commit._Commit, "_record", lambda *_: 1 / 0)
        dying.setattr(commit._Commit, "_take_back", nothing)
        with pytest.raises(ZeroDivisionError):
            await apply(world, {"a.txt": b"new", "d/b.txt": None, "fresh": b"fresh"})
    world.sql("UPDATE job SET state = 'running', holder = 'dead', lease_until = 1e12 WHERE kind = 'change'")
    assert world.held("one")["a.txt"] == b"new"
    await apply(world, {"other": b"other"})
    assert world.held("one") == world.held("two") == await world.restored() == FILES | {"other": b"other"}
    assert (world.quarantined("one"), world.sql("SELECT * FROM intent")) == ([b"fresh", b"new"], [])


async def test_an_ingest_does_not_take_another_writers_version_for_its_own(world):
    await world.stock()
    await apply(world, {"a.txt": b"omega"})
    assert (await world.archive.ingest(world.source, "c")).added == 1 and world.held("one") == FILES


async def test_of_two_changes_to_one_version_the_second_is_stale(world):
    await world.stock()
    world.faults["one"] = gate = Gate("save")
    outcomes = []

    async def change(changes):
        try:
            outcomes.append((await apply(world, changes, base=1)).snapshot)
        except Stale:
            outcomes.append("stale")

    async with anyio.create_task_group() as group:
        group.start_soon(change, {"a.txt": b"first"})
        await gate.reached.wait()
        group.start_soon(change, {"a.txt": None})
        await world.until(lambda: len(world.sql("SELECT 1 FROM job WHERE kind = 'change'")) == 2, 0)
        gate.open()
        await world.until(lambda: len(outcomes) == 2, 0.2)
    assert (outcomes, world.held("one")["a.txt"]) == ([2, "stale"], b"first")


async def test_an_earlier_version_is_audited_and_repaired(world):
    await world.stock()
    await apply(world, {"a.txt": None})
    rot(next((world.root / "one/.archops/versions").glob("*/*")))
    assert ((await world.archive.audit(all=True)).corrupt, (await world.archive.repair()).repaired) == (1, 1)
    assert everything(world, "one") == sorted(FILES.values()) and "a.txt" not in world.held("one")


async def test_a_purge_takes_only_what_was_confirmed_and_never_a_current_version(world):
    await world.stock()
    await apply(world, {"a.txt": b"two", "d/b.txt": None})
    request, plan = await purge.request(world.engine, Selection(None, "c"))
    await apply(world, {"a.txt": b"three"})
    waiting = await world.submit(audit.request(world.engine, Selection(), all=True))
    assert (plan.versions, (await world.run(_first(_ready(request)))).purged) == (2, 2)
    assert (
        everything(world, "one") == everything(world, "two") == sorted([b"two", b"three", FILES["d/e/c.bin"]])
    )
    status = await world.archive.status()
    assert (status.files, status.healthy, status.bytes, status.stores[0].copies) == (2, 2, 261, 3)
    assert (await purged(world, "a.txt", version=3)).purged == 0
    assert [job.counts for job in await world.work() if job.id == waiting] == [{"ok": 6, "remaining": 0}]
    with pytest.raises(Refused, match="nothing at"):
        await undelete.request(world.engine, Selection(None, "c", ["d/b.txt"]))


async def _ready(request):
    return request, None


async def test_a_purge_leaves_a_version_whole_while_a_store_is_away_and_spares_an_edited_copy(world):
    await world.stock()
    await apply(world, {"a.txt": None})
    world.unmount("two")
    assert (await purged(world)).failed == 1 and everything(world, "one") == sorted(FILES.values())
    world.mount("two")
    edit(copy := next((world.root / "two/.archops/versions").glob("*/*")), b"somebody's work")
    assert (await purged(world)).failed == 1 and copy.read_bytes() == b"somebody's work"
    assert everything(world, "one") == sorted(FILES.values())
    copy.unlink()
    assert (await purged(world)).purged == 1 and (await world.archive.status()).exit_code == 0


@pytest.mark.slow
def test_a_rebuild_keeps_deletions_and_does_not_miss_what_was_purged(cli, tmp_path):
    cli("init")
    cli("store", "add", "one", "one"), cli("store", "add", "two", "two")
    source = write_tree(tmp_path / "in", FILES)
    cli("sync", source, "--collection", "c")
    cli("token", "create", "bob"), cli("backup", "create")
    (source / "d/b.txt").unlink(), (source / "d/e/c.bin").unlink(), (source / "a.txt").write_text("two")
    cli("sync", source, "--collection", "c", "-m", "tidy")
    assert [s["message"] for s in cli("history", "list", "c")["snapshots"]] == ["tidy", "sync"]
    assert [d["change"] for d in cli("history", "compare", "c", "1")["differences"]] == [
        "changed",
        "deleted",
        "deleted",
    ]
    paths = "--path", "a.txt", "--path", "d/b.txt"
    assert "--yes" in cli("purge", "c", *paths, code=2)["error"]["message"]
    assert (
        cli("purge", "c", *paths, "--dry-run")["plan"]["versions"]
        == cli("purge", "c", *paths, "--yes")["purged"]
        == 2
    )
    for recovery in (["rebuild"], ["backup", "restore"]):
        shutil.rmtree(tmp_path / "archive")
        found = cli(*recovery, "one", "two")
        assert (found["files"], found["versions"], found["forgotten"]) == (2, 2, 0)
        assert cli("audit", "--all")["ok"] == 4
    assert cli("token", "list")["tokens"][0]["revoked_at"]
    cli("undelete", "c", ".")
    cli("restore", "c", "out")
    assert read_tree(tmp_path / "out") == {"a.txt": b"two", "d/e/c.bin": FILES["d/e/c.bin"]}


async def test_changes_that_end_together_share_segments_and_each_is_in_one_when_it_returns(world):
    await world.stock()
    before = len(segments(world, "one"))

    async def store(name):
        await apply(world, {name: b"new"})
        assert f"c/{name}" in told(world, "one")

    await together([store(f"f{n}") for n in range(12)])
    assert len(segments(world, "one")) - before < 12
