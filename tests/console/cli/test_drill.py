import os
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from archops.config.drill import scenario
from archops.sim.drill import compose
from tests.conftest import ARCHOPS
from tests.sim.drill.playing import SHIPPED
from tests.world import read_tree, rot, write_tree

SMALL = """\
title: Small
duration: 20d
archive:
  template: mirrored
  wear: 0
  collections:
    c: {files: 12}
timeline:
  - {at: 1d, fault: rot, store: nas-a, count: 2, news: A bang.}
  - {at: 9d, fault: destruction, store: nas-b}
reference:
  - {when: news, after: 1h, do: audit --all}
"""


@pytest.fixture
def small(tmp_path):
    (path := tmp_path / "small.yaml").write_text(SMALL)
    return path


def test_the_list_has_every_drill_but_the_sandbox(cli):
    assert [each["name"] for each in cli("drill", "list")["drills"]] == list(SHIPPED)
    assert "did you mean" in cli("drill", "run", "silent-rott", code=2)["error"]["message"].lower()


def test_a_run_exits_by_its_verdict_and_its_recording_replays(cli, small):
    assert cli("drill", "run", small, "--operator", "none", code=1)["files_lost"] == 2
    good = cli("drill", "run", small, "--operator", "reference", "--record", "r.yaml", "--compare")
    assert (good["passed"], good["score"], good["compared"]["nothing"]["files_lost"]) == (True, 100, 2)
    again = cli("drill", "replay", "r.yaml")
    assert (again["trace"], again["reproduced"]) == (good["trace"], True)
    assert "2 copies hit, detected day 1." in cli("drill", "replay", "r.yaml", text=True)

    Path("r.yaml").write_text(Path("r.yaml").read_text().replace("seed: 1", "seed: 2"))
    assert cli("drill", "replay", "r.yaml", code=3)["reproduced"] is False


def test_a_recording_replaces_no_other_file(cli, small):
    assert "left alone" in cli("drill", "run", small, "--record", small, code=2)["error"]["message"]
    assert small.read_text() == SMALL
    os.mkfifo("pipe")
    write_tree(Path("store"), {".archops/store.json": b"{}", "c/empty": b""})
    for path, words in (("pipe", "left alone"), ("store/c/empty", "lies in a store")):
        assert words in cli("drill", "run", small, "--record", path, code=2)["error"]["message"]
    assert Path("pipe").is_fifo() and Path("store/c/empty").read_bytes() == b""


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("20d", "20m", 2, "ambiguous"),
        ("mirrored", "mirror", 4, "no template"),
        ("fault: rot", "fault: rust", 9, "is no fault"),
        ("store: nas-b", "store: nas-c", 10, "no store 'nas-c'"),
        ("at: 9d", "at: 90d", 10, "after the drill's end"),
        ("audit --all", "audit --every", 12, "no flag --every"),
        ("audit --all", "fault rot --store nas-a", 12, "not in an operator's power"),
        ("audit --all", "level gold --copies 3", 12, "no level 'gold'"),
        ("audit --all", "jobs pause adit", 12, "neither a job's id nor"),
        ("when: news", "when: corupt", 12, "no event 'corupt'"),
        ("wear: 0", "stores: {nas-a: {capacity: 1GB}, nas-b: {capacity: 1GB}}", 7, "cannot hold it"),
        ("wear: 0", "levels: {default: {stores: [nas-a, nas-c]}}", 5, "no store 'nas-c'"),
        ("files: 12", "files: 99999999", 7, "100"),
        ("wear: 0", "stores: {nas-a: {location: /mnt/real}}", 5, "location"),
    ],
)
def test_a_wrong_scenario_is_refused_with_its_line_and_cause(cli, small, old, new, line, cause):
    small.write_text(SMALL.replace(old, new))
    message = cli("drill", "run", small, code=2)["error"]["message"]
    assert f"small.yaml, line {line}" in message and cause in message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format: 1", "format: 9", "format"),
        ("audit --all", "rm -rf /", "is no order"),
        ("audit --all", "fault rot --span 1", "sandbox only"),
        ("at: 25h", "at: 99d", "before the end"),
    ],
)
def test_a_wrong_recording_is_refused_with_its_line_and_cause(cli, small, old, new, cause):
    cli("drill", "run", small, "--operator", "reference", "--record", path := Path("r.yaml"))
    before, found, after = path.read_text().partition(old)
    path.write_text(before + new + after)
    message = cli("drill", "replay", path, code=2)["error"]["message"]
    assert found and f"r.yaml, line {before.count(chr(10)) + 1}" in message and cause in message


def test_a_list_of_failures_is_a_scenario(cli):
    rows = "Incidents\r\n\r\nDate;Store;Failure;Files\r\n2026-03-01;nas;Rot;4\r\n2026-03-09;annex;destruction;\r\n"
    Path("f.csv").write_text(rows, "utf-16")
    outcome = cli("drill", "run", "f.csv", code=1)
    told = [
        (e["began"] / 86400, e["fault"], e["stores"]) for e in outcome["timeline"] if e["fault"] != "wear"
    ]
    assert told == [(1, "rot", ["nas"]), (9, "destruction", ["annex"])] and outcome["files_lost"] >= 4
    Path("f.csv").write_text(rows.replace("2026-03-09", "9/3/26"))
    assert "f.csv, line 5" in cli("drill", "run", "f.csv", code=2)["error"]["message"]
    Path("f.csv").write_text(rows.replace("2026-03-09", "2206-03-09"))
    assert "f.csv, line 5" in cli("drill", "run", "f.csv", code=2)["error"]["message"]


def test_every_store_in_a_list_of_failures_holds_copies(tmp_path):
    (path := tmp_path / "f.csv").write_text(
        "time,store,fault\n" + "".join(f"1d,{name},rot\n" for name in "abcde")
    )
    collections = scenario.parse(compose.from_failures(path, None), "f").archive.collections.values()
    assert [each.stores for each in collections] == [("a", "b", "c"), ("d", "e", "a")]


_WATCHED = """
import os, sys
from archops.console.cli import main
root = sys.argv[1]
def watch(event, arguments):
    if event in ("socket.connect", "subprocess.Popen", "os.posix_spawn", "os.fork"):
        print("TOUCHED", event, arguments)
    elif event in ("open", "sqlite3.connect", "os.scandir", "os.listdir", "os.mkdir", "os.remove", "os.rename"):
        writes = event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR)
        print(*["TOUCHED", event, arguments[0], bool(writes)] * (root in str(arguments[0])))
sys.addaudithook(watch)
sys.exit(main.run(sys.argv[2:]))
"""


def touched(world, *arguments):
    command = [sys.executable, "-c", _WATCHED, world.root, "drill", "run", *arguments, "--operator", "none"]
    done = subprocess.run(command, capture_output=True, text=True, check=False, cwd="/")
    assert done.returncode in (0, 1) and "trace " in done.stdout, done.stdout + done.stderr
    return [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("TOUCHED")]


async def test_a_drill_opens_no_real_store_and_writes_to_no_real_catalogue(world, small):
    await world.stock()
    await world.close()
    small.write_text(
        SMALL.replace("reference:", f"  - {{do: store set nas-a location={world.root}/one}}\nreference:")
    )

    def state():
        with sqlite3.connect(world.home / "catalogue.db") as db:
            return list(db.iterdump()), read_tree(world.root / "one"), read_tree(world.root / "two")

    before = state()
    assert touched(world, small) == [["open", str(small), "False"]]
    on_twin = touched(world, "--from-archive")
    assert [path for _, path, _ in on_twin if str(world.home) not in path] == []
    assert [path for event, path, writes in on_twin if event == "open" and writes == "True"] == []
    assert all("mode=ro" in path for event, path, _ in on_twin if event == "sqlite3.connect")
    assert state() == before


@pytest.mark.slow
async def test_a_twin_has_the_archives_stores_and_levels_and_replays_its_incident(world):
    await world.levels("default: {copies: 2, audit: {every: 90d}}")
    await world.stock({f"f{n}": b"%d" % n * 2000 for n in range(10)})
    rot(world.at("two", "f1")), rot(world.at("two", "f2"))
    await world.archive.audit(all=True)

    def command(*arguments):
        done = subprocess.run([ARCHOPS, "drill", *arguments], capture_output=True, text=True, check=False)
        assert done.returncode in (0, 1), done.stderr
        return done.stdout

    twin = command("show", "cooling-failure", "--from-archive")
    assert all(words in twin for words in ("one:", "two:", "every: 90d", "files: 10", "glitch"))
    assert "nas-a:" not in twin
    for moved in (False, True):
        if moved:
            await world.archive.repair()
            await world.add("three")
            await world.archive.migrate("two", "three")
        debrief = command("run", "--since", "2000-01-01", "--until", "2100-01-01", "--operator", "none")
        assert "day 1.0: rot in two" in debrief and "2 copies hit" in debrief
