import re

import pytest

from tests.conftest import ARCHOPS
from tests.processes import archops, wait_for_workers
from tests.terminal import Terminal
from tests.world import read_tree, write_tree

FILES = {f"d/f{n}": b"%03d" % n * 1000 for n in range(40)}


@pytest.mark.slow
def test_from_no_archive_to_a_finished_migration_across_a_dropped_connection(tmp_path):
    write_tree(tmp_path / "source", FILES)
    try:
        with Terminal([ARCHOPS]) as first:
            first.expect("Make an archive here")
            first.type("n", "Copies")
            first.type("\r", "Press n to add a first store")
            for name in ("old", "annex", "new"):
                first.type("n", "Add a store")
                first.type(f"{name}\r", "› Location")
                first.type(f"{tmp_path / name}\r", f'Added store "{name}"')
                first.expect(f"\n {name} ")
                if name == "annex":
                    first.type("i", "Ingest")
                    first.type(f"{tmp_path / 'source'}\r", "› Collection")
                    first.type("c\r", "healthy 100%")
            first.type("m", "1 of 2")
            first.type("\x1b[A", "› Bandwidth")
            first.type("100B/s\r", 'Move 40 copies (120 kB) from "old" to "new"')
            first.type("old\r", "save ")
            first.expect("running")
            first.hang_up()

        assert archops("jobs", "list")["jobs"][0]["state"] == "running"
        with (
            Terminal([ARCHOPS]) as second,
            Terminal([ARCHOPS, "--read-only"], LANG="C", NO_COLOR="1") as third,
        ):
            for console in (second, third):
                console.expect("worker up")
                console.type("5", "save ")
            third.type("p", "Cannot pause/resume: the console is read-only")
            second.type("e", "100B/s")
            second.type("1GB/s\r", "40 copies moved")
            third.expect("40 copies moved")
            third.expect("Left on the source: nothing")
            assert third.received.isascii()
            colours = re.findall(rb"[34]8;2;(\d+);(\d+);(\d+)", third.received)
            assert all(r == g == b for r, g, b in colours)
            second.type("\x03")
            third.type("q")
            assert (second.process.wait(), third.process.wait()) == (0, 0)
    finally:
        if (tmp_path / "archive/archive.yaml").exists():
            archops("jobs", "cancel", code=None)
            wait_for_workers(tmp_path / "archive")
    assert (read_tree(tmp_path / "old/c"), read_tree(tmp_path / "new/c")) == ({}, FILES)


@pytest.mark.slow
def test_a_migration_on_a_terminal_takes_the_stores_name_and_shows_a_progress_bar(tmp_path):
    archops("init", "--copies", "1")
    archops("store", "add", "old", tmp_path / "old")
    archops("ingest", write_tree(tmp_path / "source", FILES), "--collection", "c")
    archops("store", "add", "new", tmp_path / "new")
    for answer, then, code in (("yes", "not confirmed", 2), ("old", "40 copies moved", 0)):
        with Terminal([ARCHOPS, "migrate", "old", "new"]) as terminal:
            terminal.expect('Type "old" to go ahead')
            terminal.type(f"{answer}\r", then)
            assert terminal.process.wait() == code
        assert read_tree(tmp_path / "old/c") == (FILES if code else {})
    assert b"120 kB / 120 kB" in terminal.received
