import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from textual import events

from archops.config.units import DAY
from archops.console.tui import actions
from archops.console.tui.drill.frame import DrillFrame
from archops.core.history import commit
from archops.core.history.changes import Change
from archops.core.jobs import queue
from archops.core.operations import audit, migrate
from archops.core.scope import Selection
from tests.console.tui.driving import console_on
from tests.world import FILES, read_tree, rot, write_tree


@pytest.fixture
async def stocked(world):
    await world.stock()
    await world.add("new")
    return world


def test_every_action_has_one_key_and_a_method_on_its_pages():
    for page in DrillFrame.PAGES:
        here = actions.on(page.NAME, drill=True)
        assert len({action.key for action in here}) == len(here)
        assert [
            a.name
            for a in here
            if not hasattr(DrillFrame if a.pages == actions.PAGES and a.drill else page, f"do_{a.name}")
        ] == []


def test_the_key_page_is_the_table_of_actions(request):
    page = Path(__file__).parents[3] / "docs/keys.md"
    if request.config.option.update_snapshots:
        page.write_text(actions.reference())
    assert page.read_text() == actions.reference()


async def test_an_audit_and_a_repair_are_filed_by_the_console_and_done_by_a_worker(stocked):
    await stocked.levels("default: {repair: manual}")
    bad = rot(stocked.at("one", "a.txt"))
    async with console_on(stocked) as console:
        assert "$ archops audit --all" in await console.press("a")
        assert "waits for a worker" in await console.press("enter")
        assert stocked.launches == 1
        await stocked.work()
        assert "1 file at risk" in await console.refresh()
        await console.press("r", "enter")
        assert stocked.held("one")["a.txt"] == bad
        await stocked.work()
        assert "healthy 100%" in await console.refresh()
    assert stocked.held("one") == FILES


async def test_a_guided_migration_with_a_sample_a_holding_period_and_a_release(stocked):
    async with console_on(stocked) as console:
        assert "is ambiguous" in await console.press("m", "down", "down", "down", "=7m", "enter")
        assert 'Move 3 copies (267 B) from "one" to "new"' in await console.press("=7d", "enter")
        await console.press("ctrl+t")
        await stocked.work()
        assert "Sample passed" in await console.refresh()
        assert "Nothing was changed" in await console.press("=yes", "enter")
        await console.press("=one", "enter")
        await stocked.work()
        assert "held until" in await console.refresh()
        assert stocked.held("one") == stocked.held("new") == FILES
        await console.press("l", "=one", "enter")
        await stocked.work()
        await console.refresh()
        assert "Left on the source: nothing" in await console.press("enter")
    assert (stocked.held("one"), stocked.held("new")) == ({}, FILES)


async def test_the_history_is_compared_and_a_deleted_file_and_a_snapshot_come_back(stocked, tmp_path):
    await commit.apply(stocked.engine, "alice", "c", [Change(b"a.txt")], "tidy [up]")
    async with console_on(stocked) as console:
        assert "deleted  c/a.txt" in await console.press("3", "/", "=a.txt", "enter")
        assert "tidy [up]" in await console.press("h")
        assert "deleted" in await console.press("enter")
        await console.press("escape", "j", "R", f"={tmp_path / 'out'}", "enter", "u", "enter")
        await stocked.work()
    assert read_tree(tmp_path / "out") == stocked.held("one") == FILES


async def test_forms_explain_a_wrong_value_in_place(stocked):
    async with console_on(stocked) as console:
        assert "is not a name" in await console.press("n", "=a b", "enter")
        assert "never its own" in await console.press("=ok", "enter", f"={stocked.root}/one/x", "enter")
        assert "No such file" in await console.press("escape", "i", "=/no/such", "enter", "=c", "enter")
        assert "is not a rate" in await console.press("up", "up", "=fast", "enter")
        assert "same store" in await console.press("escape", "m", "down", "o", "enter")
    assert stocked.sql("SELECT count(*) FROM job") == [(1,)]


async def test_a_store_is_tested_edited_taken_offline_drained_and_retired(stocked):
    async with console_on(stocked) as console:
        assert "3 at risk" in await console.press("2", "w")
        assert "passed   save never replaces" in await console.press("escape", "t")
        assert "concurrency 2" in await console.press("escape", "e", "down", "down", "=2", "enter")
        assert "is offline" in await console.press("o")
        assert "not suspect" in await console.press("o", "x")
        assert "still holds 3 copies" in await console.press("X")
        await console.press("d", "=one", "enter")
        await stocked.work()
        await console.refresh()
        assert "retired" in await console.press("2", "X", "=one", "enter")
        assert "3 files at risk" in await console.press("j", "L", "=two", "enter", "1")
    assert (stocked.held("one"), stocked.held("new")) == ({}, FILES)
    assert "concurrency: 2" in (stocked.home / "stores/one.yaml").read_text()


async def test_a_suspect_store_is_cleared(world):
    await world.stock(files := {f"f{n}": b"x" for n in range(10)})
    for name in files:
        rot(world.at("one", name))
    await world.archive.audit(all=True)
    async with console_on(world) as console:
        assert '"one" is suspect' in console.text
        await console.press("2", "x", "enter")
    await world.work()
    assert world.held("one") == files


async def test_files_come_worst_first_and_the_marked_are_audited_repaired_and_restored(stocked):
    await stocked.levels("default: {repair: manual}")
    for name in ("d/b.txt", "d/e/c.bin"):
        rot(stocked.at("two", name))
    await stocked.archive.audit(all=True)
    async with console_on(stocked) as console:
        rows = (await console.press("3")).splitlines()[4:7]
        assert ["at risk" in row for row in rows] == [True, True, False]
        assert "sha256" in await console.press("/", "=b.txt", "enter", "enter")
        assert "1 marked" in await console.press("escape", "space")
        await console.press("a", "r", "R", "down", f"={stocked.root}/out", "enter")
        jobs = await stocked.work()
    assert {job.kind: job.items for job in jobs} == {"audit": 2, "repair": 1, "restore": 1}
    assert read_tree(stocked.root / "out") == {"d/b.txt": FILES["d/b.txt"]}
    assert [name for name, data in stocked.held("two").items() if data != FILES[name]] == ["d/e/c.bin"]


async def test_files_are_filtered_and_browsed(stocked):
    async def shown(*keys):
        text = await console.press(*keys)
        return [name for name in ("a.txt", "b.txt", "c.bin") if name in text]

    digest = stocked.sql("SELECT lower(hex(digest)) FROM version WHERE size = 256")[0][0][:7]
    async with console_on(stocked) as console:
        assert await shown("/", "=path:d collection:c store:one") == ["b.txt", "c.bin"]
        assert await shown(f"=digest:{digest}") == ["c.bin"]
        assert await shown("=health:lost") == await shown("=store:new") == []
        assert "Did you mean 'one'" in await console.press("=store:onee")
        assert await shown("escape", "b", "enter") == ["a.txt"]
        assert await shown("j", "enter") == ["b.txt"]
        assert await shown("escape") == ["a.txt"]
        await console.press("y")
        assert console.app.clipboard == "c/a.txt"


async def test_a_long_list_is_paged_both_ways_without_a_gap(world):
    await world.stock({f"f{n:03}": b"" for n in range(160)})
    async with console_on(world) as console:
        grid = (await console.press("3"), console.app.frame.page.grid)[1]
        first = [row.value.path for row in grid.rows]
        assert "rows 151-160" in await console.press("G", "j")
        assert len({*first, *(row.value.path for row in grid.rows)}) == 160
        await console.press("k")
        assert grid.current.path == first[-1]


async def test_a_level_is_changed_and_copies_are_made_and_trimmed_to_match(stocked):
    await stocked.levels("default: {trim: manual}\n  more: {copies: 3}")
    async with console_on(stocked) as console:
        assert "at risk" in await console.press("3", "l", "right", "enter")
        await console.press("c", "enter")
        await stocked.work()
        assert stocked.held("new") == FILES
        assert 'Delete 3 copies (267 B) from "new"' in await console.press("l", "left", "enter", "T")
        await console.press("=new", "enter")
        await stocked.work()
    assert stocked.held("new") == {}


async def test_a_folder_is_adopted(stocked):
    write_tree(stocked.root / "one/found", {"x": b"x"})
    async with console_on(stocked) as console:
        await console.press("A", "=found", "enter")
        await stocked.work()
        assert "4 files" in await console.refresh()


async def test_a_job_is_paused_resumed_reprioritised_limited_cancelled_and_retried(stocked):
    job = await stocked.submit(audit.request(stocked.engine, Selection(), all=True))
    async with console_on(stocked) as console:
        for keys, expected in [
            (["4", "p"], {"state": "paused"}),
            (["p", "plus", "plus", "minus"], {"state": "queued", "priority": 20}),
            (["e", "=2MB/s", "down", "=3", "enter"], {"bwlimit": 2_000_000, "concurrency": 3}),
            (["x", "enter"], {"state": "cancelled"}),
            (["t"], {"state": "queued"}),
        ]:
            await console.press(*keys)
            now = await stocked.job(job)
            assert {name: getattr(now, name) for name in expected} == expected
        assert "must be from 1 to 16" in await console.press("e", "down", "=99", "enter")


async def test_events_say_who_did_what_and_can_be_filtered(stocked):
    async with console_on(stocked, (120, 30)) as console:
        assert "tester" in await console.press("6")
        assert "copied" not in console.text
        assert "copied" in await console.press("v")
        assert (await console.press("/", "=kind:copied store:two a.txt", "enter")).count("read back") == 1
        assert "job   1" in await console.press("enter")
        assert "named by its number" in await console.press("escape", "/", "=job:x")


async def test_any_name_shows_as_text(world):
    names = [b"scan [final].tif", b"box[/]a", b"\x1b[2Jwipe", b"\xff\n", "長い名前".encode()]
    await world.stock(dict.fromkeys(names, b"x"))
    async with console_on(world, (100, 30)) as console:
        text = await console.press("3")
        for shown in ("scan [final].tif", "box[/]a", r"\x1b[2Jwipe", r"\xff\n", "長い名前"):
            assert shown in text
        for _ in names:
            assert "\x1b" not in await console.press("enter") + await console.press("escape", "a", "j")
        assert "\x1b" not in await console.press("/", "=[/]", "enter", "4", "6", "v")


async def test_a_vanished_store_and_a_dead_worker_are_alerts(stocked):
    job = await stocked.submit(migrate.request(stocked.engine, "one", "new"))
    await stocked.engine.write(lambda tx: queue.acquire(tx, job, "dead", DAY, stocked.roster.alive))
    stocked.unmount("two")
    async with console_on(stocked, (120, 30)) as console:
        text = await console.refresh()
        assert '"two" is unreachable' in text
        assert "is interrupted, and no worker is alive" in text
        await console.press("W")
    assert stocked.launches == 1


async def test_a_locked_catalogue_is_explained_and_the_console_recovers(stocked):
    await stocked.levels("default: {}\nlock_timeout: 0.05s")
    await stocked.close()
    with closing(sqlite3.connect(stocked.home / "catalogue.db", isolation_level=None)) as other:
        other.executescript("PRAGMA locking_mode=EXCLUSIVE; BEGIN EXCLUSIVE")
        async with console_on(stocked) as console:
            assert "locked by another program" in console.text
            assert "Keys on" in await console.press("question_mark")
            assert "not open" in await console.press("escape", "2", "j", "a")
            other.close()
            assert "Stores · 3" in await console.refresh()
            with closing(sqlite3.connect(stocked.home / "catalogue.db")) as writer:
                writer.execute("BEGIN IMMEDIATE")
                assert "locked by" in await console.press("a", "enter")


async def test_read_only_refuses_every_change_with_the_reason(stocked):
    before = stocked.sql("SELECT count(*) FROM event")
    async with console_on(stocked, read_only=True) as console:
        for n, page in enumerate(actions.PAGES, 1):
            await console.press(str(n))
            for action in (each for each in actions.on(page) if each.changes):
                console.app.frame.page.perform(action)
                await console.pilot.pause(0)
                assert f"Cannot {action.label}: the console is read-only" in console.text
    assert (stocked.sql("SELECT count(*) FROM event"), stocked.launches) == (before, 0)


async def test_the_palette_runs_an_action(stocked):
    async with console_on(stocked) as console:
        assert "archops audit" in await console.press("colon", "=Audit copies")
        assert "$ archops audit --all" in await console.press("enter")


async def test_a_tiny_terminal_breaks_nothing(stocked):
    await stocked.archive.migrate("one", "new")
    async with console_on(stocked, (24, 8)) as console:
        assert "healthy 100%" in await console.press(
            "2", "3", "4", "5", "6", "1", "m", "escape", "question_mark", "escape"
        )


async def test_keys_typed_ahead_for_a_dialog_are_not_taken_for_actions(stocked):
    async with console_on(stocked) as console:
        await console.press("2")
        for key in "noq":  # "n" opens a form; on this screen "o" would take the store offline
            console.app.frame.post_message(events.Key(key, key))
        assert "Add a store" in await console.refresh()
    assert stocked.sql("SELECT DISTINCT mode FROM store") == [("online",)]
