"""Migrations between real servers, which are killed, frozen or filled on the way."""

import os
import re
import signal
import subprocess
from contextlib import aclosing

import anyio
import pytest

from archops.core import Archive
from archops.core.engine import Engine
from archops.core.surroundings import Surroundings
from archops.storage import Content
from archops.storage.clock import WallClock
from archops.storage.registry import open_store
from archops.storage.wrappers import Faulty
from tests.places import AWKWARD, LARGE, copies_in, flags, reasons, stocked
from tests.servers import Dav, Seaweed, Sshd
from tests.world import FILES, read_tree, write_tree

pytestmark = pytest.mark.slow
TREE = AWKWARD | {b"large": LARGE}


def test_a_tree_goes_from_a_directory_through_s3_sftp_and_webdav_and_back(cli, tmp_path, seaweed, sshd, dav):
    cli("init", "--copies", "1")
    cli("store", "add", "first", "first")
    cli("ingest", source := write_tree(tmp_path / "source", TREE), "--collection", "c")
    last, left = "first", lambda: read_tree(tmp_path / "first")
    for name, server in (("s3", seaweed), ("sftp", sshd), ("webdav", dav), ("last", None)):
        place = server.place() if server else ("last", {})
        cli("store", "add", name, *flags(place))
        assert cli("migrate", last, name, "--yes")["moved"] == len(TREE)
        assert not set(left().values()) & set(TREE.values()) - {b""}
        assert cli("audit", "--all")["ok"] == len(TREE)
        last, left = name, lambda server=server, place=place: server.held(place[0])
    assert read_tree(tmp_path / "last/c") == read_tree(source)
    assert (tmp_path / "last/c/large").stat().st_mtime_ns == (source / "large").stat().st_mtime_ns


class Hasty(WallClock):
    async def sleep(self, seconds):
        await anyio.sleep(seconds / 20)


def migrate(home, source, target, operation, strike):
    """Call `strike` in the middle of the large file's `operation` on the store "far", or else just before it."""

    def halfway(content):
        async def stream():
            count = 0
            async with aclosing(Content(content.info, content.data).stream()) as chunks:
                async for chunk in chunks:
                    if count < 9 << 20 <= (count := count + len(chunk)):
                        struck.append(strike())
                    yield chunk

        return content if isinstance(content.data, bytes) else Content(content.info, stream)

    async def fault(name, items, call):
        if name == operation == "save":
            return await call([(key, halfway(content)) for key, content in items])
        if name == operation == "get":
            return [halfway(each) if isinstance(each, Content) else each for each in await call(items)]
        if (
            name == operation
            and not struck
            and any(key.startswith((b"c/", b".archops/versions")) for key, _ in items)
        ):
            struck.append(strike())
        return await call(items)

    def opening(kind, spec):
        return Faulty(open_store(kind, spec), fault) if spec.name == "far" else open_store(kind, spec)

    async def run():
        async with Engine.open(home, Surroundings(Hasty(), open_store=opening)) as engine:
            return await Archive(engine).migrate(source, target)

    struck = []
    result = anyio.run(run)
    assert struck
    return result


@pytest.mark.parametrize("kind", [Seaweed, Sshd, Dav])
def test_killing_the_server_in_a_write_a_read_or_a_delete_loses_nothing(cli, tmp_path, kind):
    tree = TREE | {b"large": LARGE * 3}  # more than sockets and windows hold
    cli("init", "--copies", "1")
    cli("store", "add", "disk", "disk")
    cli("ingest", source := write_tree(tmp_path / "source", tree), "--collection", "c")
    with kind(tmp_path / "server") as server:
        cli("store", "add", "far", *flags(place := server.place()))
        for *ends, operation in (("disk", "far", "save"), ("far", "disk", "get"), ("far", "disk", "delete")):
            result = migrate(tmp_path / "archive", *ends, operation, server.kill)
            assert result.exit_code == 3 and {each.verdict for each in result.problems} == {"failed"}
            server.start()
            there = {*server.held(place[0]).values(), *read_tree(tmp_path / "disk").values()}
            assert there >= set(tree.values())
            assert cli("status")["healthy"] == len(tree)
            if operation == "save":
                cli("migrate", *ends, "--yes")
        cli("migrate", "far", "disk", "--yes")
        assert [key for key in server.held(place[0]) if key.startswith(("c/", ".archops/partial"))] == []
    assert read_tree(tmp_path / "disk/c") == read_tree(source)


@pytest.mark.parametrize("fixture", ["seaweed", "sshd", "dav"])
def test_a_server_that_stops_answering_leaves_copies_unchecked(cli, tmp_path, request, fixture):
    server = request.getfixturevalue(fixture)
    stocked(cli, tmp_path, place := server.place(), FILES)
    cli("store", "set", "far", "timeout=2s")
    server.signal(signal.SIGSTOP)
    try:
        found = cli("audit", "--all", code=3)
    finally:
        server.signal(signal.SIGCONT)
    assert (found["unchecked"], found["checked"]) == (3, 0) and "no answer within 2 s" in reasons(found)
    assert copies_in(server.held(place[0])) == FILES


@pytest.mark.parametrize("kind", [Sshd, Dav])
def test_a_server_whose_disk_fills_fails_the_move_and_the_source_stays(cli, tmp_path, kind):
    class Small(kind):
        def command(self):
            script = 'mount -t tmpfs -o size=4m none "$0" && exec "$@"'
            return ["unshare", "-m", "sh", "-c", script, self.data, *super().command()]

    if os.getuid() or subprocess.run(["unshare", "-m", "true"], check=False).returncode:
        pytest.skip("needs root, to mount a small file system")
    files = {f"f{n}": bytes([n]) * 1_500_000 for n in range(4)}
    cli("init", "--copies", "1")
    cli("store", "add", "disk", "disk")
    cli("ingest", write_tree(tmp_path / "source", files), "--collection", "c")
    with Small(tmp_path / "server") as server:
        cli("store", "add", "far", *flags(server.place()))
        result = cli("migrate", "disk", "far", "--yes", code=3)
        assert result["failed"] and len(read_tree(tmp_path / "disk/c")) == result["failed"]
        assert re.search("no room|No space|PUT with 5|broke off", reasons(result)), reasons(result)
        cli("restore", "c", "out")
    assert read_tree(tmp_path / "out") == files
