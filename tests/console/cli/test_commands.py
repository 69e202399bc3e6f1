import base64
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from archops.console.cli import main
from tests.conftest import ARCHOPS
from tests.processes import archops, until, wait_for_workers
from tests.world import FILES, read_tree, rot, sql, write_tree


@pytest.fixture
def stocked(cli, tmp_path, blank):
    shutil.copytree(blank, tmp_path / "archive")
    for name in ("one", "two"):
        cli("store", "add", name, name)
    cli("ingest", write_tree(tmp_path / "source", FILES), "--collection", "c")
    cli("store", "add", "new", "new")
    return tmp_path


def has(found, **wanted):
    assert {key: found[key] for key in wanted} == wanted


def test_the_whole_cycle_with_the_keys_and_exit_codes_that_scripts_rely_on(cli, tmp_path):
    cli("init")
    cli("init", code=2)
    write_tree(tmp_path / "old/c", FILES)
    cli("store", "add", "old", "old", "--site", "here")
    has(cli("adopt", "c", "--store", "old"), added=3, unchanged=0, failed=0, skipped=[])
    has(cli("status", code=1), files=3, bytes=267, healthy=0, at_risk=3, lost=0)
    has(cli("replicate", code=3), copied=0, failed=3)
    cli("store", "add", "annex", "annex")
    has(cli("replicate", "--to", "annex"), copied=3, failed=0)
    rot(tmp_path / "old/c/a.txt")
    result = cli("audit", "--all", code=1)
    has(result, checked=6, ok=5, corrupt=1, missing=0, unchecked=0)
    has(result["problems"][0], collection="c", path="a.txt", store="old", verdict="corrupt")
    has(
        cli("files", "--health", "at_risk")["files"][0],
        path="a.txt",
        copies={"old": "corrupt", "annex": "ok"},
    )
    has(cli("repair"), repaired=1, lost=0)
    cli("store", "add", "new", "new", "--set", "bwlimit=1GB/s")
    has(cli("store", "test", "new"), failed=0)
    has(cli("migrate", "old", "new", "--yes"), moved=3, failed=0, blocked=0)
    cli("store", "retire", "old")
    has(cli("restore", "c", "out"), restored=3, failed=0)
    assert read_tree(tmp_path / "out") == FILES
    stores = [(s["name"], s["state"], s["copies"]) for s in cli("status")["stores"]]
    assert stores == [("old", "retired", 0), ("annex", "online", 3), ("new", "online", 3)]
    assert [event["store"] for event in cli("log", "--kind", "repaired")["events"]] == ["old"]
    assert [copy["store"] for copy in cli("show", "c", "a.txt")["versions"][0]["copies"]] == ["annex", "new"]
    assert [job["state"] for job in cli("jobs", "list")["jobs"]].count("failed") == 1


def test_what_deletes_needs_yes_without_a_terminal_and_a_dry_run_changes_nothing(cli, stocked):
    before = sql(stocked / "archive", "SELECT count(*) FROM event")
    for command in (["migrate", "one", "new"], ["store", "drain", "one"]):
        assert "--yes" in cli(*command, code=2)["error"]["message"]
        has(cli(*command, "--dry-run")["plan"], copies=3, bytes=267, blocked=0)
    assert sql(stocked / "archive", "SELECT count(*) FROM event") == before
    assert (read_tree(stocked / "one/c"), read_tree(stocked / "new/c")) == (FILES, {})
    has(cli("migrate", "one", "new", "--keep-source"), moved=0, copied=3)
    cli("trim", code=2)
    has(cli("trim", "--store", "one", "--yes"), trimmed=3)
    assert read_tree(stocked / "one/c") == {}


def test_bad_input_is_refused_with_its_cause(cli, stocked):
    for command, says in [
        ("audit --store onee", "Did you mean 'one'"),
        ("audit --bwlimit fast", "20MB/s"),
        ("audit --time-limit 5m", "ambiguous"),
        ("audit --frobnicate", "No such option"),
        ("ingest nowhere --collection c", "No such file"),
        ("ingest source --collection d --level gold", "no level 'gold'"),
        ("migrate one one --yes", "same store"),
        ("restore nothing out", "no collection"),
        ("restore c source/a.txt", "cannot make the directory"),
        ("store add one elsewhere", "already"),
        ("store add g gopher://host", "no back end"),
        ("store add x/y z", "not a name"),
        ("store set one concurrency=0", "concurrency"),
        ("store frobnicate", "No such command"),
        ("store set one timeout=999y", "24h at most"),
        ("migrate one new --hold 9999y", "100y at most"),
        ("log --limit 99999999999999999999", "not in the range"),
        ("jobs pause 99", "no job 99"),
        ("jobs cancel 1", "is done"),
        ("collection set c --level gold", "no level"),
        ("files --digest xyz", "hexadecimal"),
        ("--read-only repair", "read-only"),
        ("-A nowhere status", "archops init"),
        ("", "needs a terminal"),
    ]:
        assert says in cli(*command.split(), code=2)["error"]["message"], command
    assert sql(stocked / "archive", "SELECT count(*) FROM job") == [(1,)]
    with (stocked / "archive/stores/one.yaml").open("a") as file:
        file.write("sight: x\n")
    assert "one.yaml, line 6: unknown key 'sight'. Did you mean 'site'?" in cli("status", code=2, text=True)


def test_an_internal_error_exits_3_without_a_traceback(cli, stocked, monkeypatch):
    monkeypatch.delenv("ARCHOPS_DEBUG")
    monkeypatch.setattr("archops.core.verdicts.examine", None)
    assert cli("audit", "--all", code=3)["error"]["code"] == "internal"
    assert cli("jobs", "wait", code=3)["state"] == "failed"


def test_names_reach_the_terminal_only_as_text(cli, stocked):
    name = b"\x1b[31m\xff\n"
    cli("ingest", write_tree(stocked / "odd", {name: b"x"}), "--collection", "odd")
    for store in ("one", "two", "new"):
        (stocked / store / "odd" / os.fsdecode(name)).unlink(missing_ok=True)
    assert base64.b64decode(cli("audit", "--all", code=1)["problems"][0]["path_base64"]) == name
    for command, code in (("audit --all", 1), ("log", 0), ("files", 0)):
        assert r"odd/\x1b[31m\xff\n" in cli(*command.split(), code=code, text=True)
    assert len(cli("files", "\udcff")["files"]) == len(cli("log", "--kind", "added", "\udcff")["events"]) == 1
    assert cli("log", "--actor", "\udcff")["events"] == []


def test_nothing_to_do_is_no_good_news_while_something_is_wrong(cli, stocked):
    cli("store", "offline", "two")
    cli("worker", "--until-idle", code=3)
    (stocked / "one/c/a.txt").unlink()
    cli("audit", "--all", code=1)
    has(cli("trim", code=1), trimmed=0)
    cli("store", "lost", "two", "--yes")
    assert "there is no other" in cli("store", "retire", "two", code=2)["error"]["message"]


def test_every_command_that_looks_prints_for_people_too(cli, stocked):
    for command, says in [
        ("status", "3 files, 267 B: 3 healthy"),
        ("store list", str(stocked / "one")),
        ("store what-if one", "3 (267 B) at risk"),
        ("collection list", "2 copies, 2 distinct by site"),
        ("jobs", "3 added"),
        ("jobs queues", "empty"),
        ("jobs show 1", "3 files added"),
        ("show c d/b.txt", "sha256 "),
        ("files b.txt", "c/d/b.txt"),
        ("log --limit 2", "done: ingest"),
    ]:
        assert says in cli(*command.split(), text=True), command


def test_a_long_list_is_capped_and_the_log_has_it_all(cli, stocked):
    cli("ingest", write_tree(stocked / "many", {f"f{n}": b"" for n in range(1010)}), "--collection", "many")
    store = cli("show", "many", "f0")["versions"][0]["copies"][0]["store"]
    shutil.rmtree(stocked / store / "many")
    result = cli("audit", "--all", code=1)
    assert len(result["problems"]) + result["problems_omitted"] == result["missing"] > len(result["problems"])
    assert len(cli("log", "--kind", "missing")["events"]) == result["missing"]


def test_a_detached_job_is_run_by_a_real_worker_that_then_exits(stocked):
    rot(stocked / "one/c/a.txt")
    queued = archops("audit", "--all", "--detach")
    assert list(queued) == ["job"]
    assert archops("jobs", "wait", str(queued["job"]), code=1)["corrupt"] == 1
    wait_for_workers(stocked / "archive")
    assert archops("worker", "--until-idle")["jobs"][0]["counts"] == {"repaired": 1, "lost": 0}
    assert read_tree(stocked / "one/c") == FILES


@pytest.mark.parametrize(
    ("command", "number", "code", "state"),
    [
        ("migrate one new --yes --bwlimit 1B/s", signal.SIGINT, 3, "paused"),
        ("worker", signal.SIGTERM, 0, "queued"),
    ],
)
def test_a_signal_stops_the_work_cleanly_and_it_can_be_resumed(
    cli, stocked, monkeypatch, command, number, code, state
):
    if command == "worker":
        monkeypatch.setattr("archops.core.jobs.dispatch.worker_wanted", lambda *_: False)
        cli("migrate", "one", "new", "--yes", "--detach", "--bwlimit", "1B/s")
    with subprocess.Popen([ARCHOPS, *command.split(), "--json"], stdout=subprocess.PIPE) as process:
        until(process, lambda: sql(stocked / "archive", "SELECT 1 FROM hold"))
        process.send_signal(number)
        assert (process.wait(), process.stdout.read()[:1]) == (code, b"{")
    assert cli("jobs", "list")["jobs"][0]["state"] == state
    has(cli("migrate", "one", "new", "--yes"), job=2, moved=3)
    assert read_tree(stocked / "new/c") == FILES


def test_help_loads_neither_the_catalogue_nor_the_console():
    script = "import sys; from archops.console.cli.main import run; run(['--help']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "Usage:" in loaded
    assert not {"sqlmodel", "sqlalchemy", "textual", "pydantic", "numpy"} & set(loaded)


@pytest.mark.slow
def test_the_demo_runs_the_cycle_without_a_terminal(cli, tmp_path):
    result = cli("demo", "--dir", "demo")
    assert [step["exit_code"] for step in result["steps"]] == [0, 0, 0, 1, 0, 0, 0, 0, 0]
    assert read_tree(tmp_path / "demo/restored") == read_tree(tmp_path / "demo/originals") != {}
    assert "left alone" in cli("demo", "--dir", "demo", code=2)["error"]["message"]


def test_the_manual_names_every_command():
    manual = (Path(__file__).parents[3] / "docs").glob("*.md")
    text = "".join(page.read_text() for page in manual)
    for name, command in main.archops.commands.items():
        for words in [f"{name} {inner}" for inner in getattr(command, "commands", ())] or [name]:
            assert f"`{words}" in text or f"archops {words}" in text
