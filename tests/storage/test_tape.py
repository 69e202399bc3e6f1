"""Tape behind a file system, and HPSS, against stand-in commands. An offline file there is a stub of zeros."""

import os
import random
import subprocess

import pytest

from archops.storage import Content, Location, NeedsRecall, StoreError
from archops.storage.local.store import LocalStore
from tests.places import AWKWARD, aclosing_store, flags, opened, reasons, stocked
from tests.standins import programs
from tests.world import FILES, read_tree, write_tree

slow = pytest.mark.slow
CACHED = [pytest.param(kind, marks=slow) for kind in ("hsm", "lustre", "spectrum-protect", "hpss")]


def scatter(site, volumes, **how):
    paths = site.files()
    for n, position in enumerate(random.Random(1).sample(range(100_000), len(paths))):
        site.to_tape(paths[n], f"T{n % volumes:05}", position, **how)


@pytest.mark.parametrize(("files", "volumes"), [(40, 5), pytest.param(3000, 51, marks=slow)])
def test_an_audit_mounts_each_volume_once_and_reads_it_in_position_order(cli, tmp_path, site, files, volumes):
    tree = {f"d{n % 7}/f{n}": b"file %d" % n for n in range(files)}
    stocked(cli, tmp_path, site.place("hsm"), tree, drives=2, drive_rate="1B/s")
    scatter(site, volumes)
    found = cli("audit", "--all")
    assert (found["ok"], found["mounts"], found["mounts_planned"]) == (files, volumes, volumes)
    recalls = site.log("recalled")
    assert sorted(tuple({volume for volume, _ in each}) for each in recalls) == [
        (f"T{n:05}",) for n in range(volumes)
    ]
    assert all(each == sorted(each) for each in recalls) and sum(map(len, recalls)) == files
    assert not any(programs.state(path)["online"] for path in site.files())
    assert f"Tape mounts: {volumes} made, {volumes} planned." in cli(
        "jobs", "show", str(found["job"]), text=True
    )
    (cycle,) = cli("audit", "--all", "--dry-run")["plan"]
    assert cycle["drive_days"] == pytest.approx(sum(map(len, tree.values())) / 86400)
    assert "drive-days, with 2 drives" in cli("store", "list", text=True)


@pytest.mark.parametrize("kind", CACHED)
def test_files_with_awkward_names_come_back_from_tape_and_no_name_is_run(cli, tmp_path, site, kind):
    stocked(cli, tmp_path, site.place(kind), AWKWARD)
    scatter(site, 3)
    assert cli("audit", "--all")["ok"] == len(AWKWARD)
    assert cli("migrate", "far", "disk", "--yes")["moved"] == len(AWKWARD) and site.files() == []
    assert read_tree(tmp_path / "disk/c") == read_tree(tmp_path / "source")
    assert kind == "lustre" or all(each == sorted(each) for each in site.log("recalled"))
    assert not [*tmp_path.rglob("pwned")] and not os.path.exists("/pwned")


@pytest.mark.parametrize("kind", CACHED)
def test_a_move_to_tape_waits_for_the_volume_and_believes_only_what_comes_back_from_it(
    cli, tmp_path, site, kind
):
    cli("init", "--copies", "1")
    cli("store", "add", "disk", "disk")
    cli("ingest", write_tree(tmp_path / "source", FILES), "--collection", "c")
    cli("store", "add", "far", *flags(site.place(kind)))
    waiting = cli("migrate", "disk", "far", "--yes", code=3)
    assert waiting["blocked"] == 3 and "not on a volume yet" in reasons(waiting)
    scatter(site, 2, online=True)
    with open(programs.vault(site.root / "c/a.txt"), "wb") as tape:
        tape.write(b"ALPHA")
    # HPSS is read from tape before the copy is judged, so there the job has already written it anew.
    assert cli("migrate", "disk", "far", "--yes", code=3 if kind == "hpss" else 1)["moved"] == 2
    assert read_tree(tmp_path / "disk/c") == {"a.txt": b"alpha"}


@pytest.mark.parametrize(
    ("program", "script", "says"),
    [
        ("locate", "echo 'Welcome to the library!'", "garbled: Welcome"),
        pytest.param("locate", """echo '{"online": true}'""", "1 lines for 3 files", marks=slow),
        pytest.param("locate", """yes '{"online": "no"}' | head -3""", "garbled", marks=slow),
        (
            "locate",
            """yes '{"online": true}' 2>&- | head -3; echo token=hunter22 is stale >&2; exit 4""",
            "4: *** is stale",
        ),
        pytest.param("recall", "echo the drive is dirty >&2; exit 1", "the drive is dirty", marks=slow),
        ("recall", "true", "still offline"),
    ],
)
def test_a_failing_tape_command_gives_no_verdict_on_a_stub(cli, tmp_path, site, program, script, says):
    stocked(cli, tmp_path, site.place("hsm"), FILES)
    scatter(site, 1)
    site.fail(program, script)
    found = cli("audit", "--all", code=3)
    assert (found["unchecked"], found["checked"]) == (3, 0) and says in reasons(found)
    assert cli("migrate", "far", "disk", "--yes", code=3)["moved"] == 0 and len(site.files()) == 3
    assert "hunter22" not in str(cli("log"))


@pytest.mark.parametrize(("kind", "program"), [("lustre", "lfs"), ("spectrum-protect", "dsmls")])
async def test_a_presets_garbled_state_is_no_place(site, kind, program):
    async with aclosing_store(opened(*site.place(kind))) as store:
        await store.save(b"c/f", Content.of(b"bytes"))
        site.to_tape(site.root / "c/f", "T1", 7)
        assert isinstance((await store.get_many([b"c/f"]))[0], NeedsRecall)
        site.fail(program, "echo c/f is fine")
        with pytest.raises(StoreError, match="garbled"):
            await store.get(b"c/f")


async def test_bytes_that_are_on_no_volume_are_never_given_to_the_release_command(site):
    async with aclosing_store(opened(*site.place("hsm"))) as store:
        await store.save(b"c/f", Content.of(b"bytes"))
        assert all(await store.release_many([b"c/f"]))
    assert site.held() == {"c/f": b"bytes"}


async def test_a_recall_that_hangs_is_killed_with_its_children(site):
    os.mkfifo(pipe := site.home / "pipe")
    site.fail("recall", f"sleep 1000 >{pipe} & wait")
    with subprocess.Popen(["cat", pipe]) as reader:  # it ends when the last writer has died
        async with aclosing_store(opened(*site.place("hsm"), recall_timeout="1s")) as store:
            assert "no answer within 1 s" in str(await store.recall_many([b"c/f"]))
        os.close(os.open(pipe, os.O_RDWR))
        assert reader.wait() == 0


async def test_locate_may_print_a_byte_order_mark_windows_line_ends_and_further_keys(site):
    site.fail(
        "locate",
        r"""printf '\357\273\277{"online": false, "volume": 17, "position": 4, "pool": 1}\r\n\r\n'""",
    )
    async with aclosing_store(opened(*site.place("hsm"))) as store:
        await store.save(b"c/f", Content.of(b"bytes"))
        assert await store.locate_many([b"c/f"]) == [Location(False, "17", 4)]


@pytest.mark.parametrize(
    "job",
    [
        ("audit", "--all"),
        *(pytest.param(job.split(), marks=slow) for job in ("restore c out", "migrate far disk --yes")),
    ],
)
def test_ltfs_is_read_by_its_attributes_small_and_large_files_alike(cli, tmp_path, site, monkeypatch, job):
    tree = {f"f{n}": bytes([n]) * (1_100_000 if n % 5 == 0 else 9) for n in range(12)}
    stocked(cli, tmp_path, site.place("ltfs"), tree)
    assert os.getxattr(site.root, "user.ltfs.sync") == b"1"
    scatter(site, 2)
    names = ("user.ltfs.volumeUUID", "user.ltfs.startblock")
    lies = {f"c/{path.name}".encode(): [os.getxattr(path, name) for name in names] for path in site.files()}
    read, batch, root = [], LocalStore._batch, LocalStore._stream

    async def noting(self, operation, items, *more, **how):
        keys = [item if operation == "get" else item[0] for item in items if operation in ("get", "checksum")]
        read.extend(keys if self.spec.name == "far" else ())
        return await batch(self, operation, items, *more, **how)

    monkeypatch.setattr(LocalStore, "_batch", noting)
    monkeypatch.setattr(
        LocalStore, "_stream", lambda self, key, *more: read.append(key) or root(self, key, *more)
    )
    assert cli(*job)["mounts"] == 2
    places = [lies[key] for key in read if key in lies]
    places = [(volume != places[0][0], int(block)) for volume, block in places]
    assert places == sorted(places) and len(set(places)) == 12
