"""Stores that are reached through programs, and the settings of every back end."""

import os
import select
import subprocess
import sys

import pytest

from archops.storage import Content, NotFound, StoreError
from tests.conftest import ARCHOPS
from tests.places import AWKWARD, LARGE, aclosing_store, copies_in, flags, opened, reasons, stocked
from tests.processes import until
from tests.servers import SECRET
from tests.standins.site import DOCS
from tests.world import FILES, read_tree, rot, write_tree

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("kind", ["own", "rclone", "hpss", "irods"])
def test_a_tree_is_kept_audited_and_moved_out_and_no_name_is_run(cli, tmp_path, site, kind):
    stocked(cli, tmp_path, site.place(kind), tree := AWKWARD | {b"large": LARGE}, copies=2)
    assert {"plain.txt": b"I am plain.txt", "large": LARGE}.items() <= copies_in(site.held()).items()
    bad = rot(site.root / "c/plain.txt")
    (site.root / "c/Case").unlink()
    found = cli("audit", "--all", "--store", "far", code=1)
    assert (found["ok"], found["corrupt"], found["missing"]) == (len(tree) - 2, 1, 1)
    assert cli("repair")["repaired"] == 2
    assert list(read_tree(site.root / ".archops/quarantine").values()) == [bad]
    cli("store", "add", "new", "new")
    assert cli("migrate", "far", "new", "--yes")["moved"] == len(tree) and site.files() == []
    assert read_tree(tmp_path / "new/c") == read_tree(tmp_path / "source")
    assert not [*tmp_path.rglob("pwned")] and not os.path.exists("/pwned")


@slow
def test_rclone_adopts_a_bucket_and_a_wrong_key_there_is_not_absence(cli, site, seaweed, monkeypatch):
    remote = {"TYPE": "s3", "PROVIDER": "SeaweedFS", "ENDPOINT": seaweed.endpoint, "ENV_AUTH": "true"}
    for name, value in remote.items():
        monkeypatch.setenv(f"RCLONE_CONFIG_FAR_{name}", value)
    monkeypatch.delenv("AWS_CA_BUNDLE", raising=False)
    for name, data in FILES.items():
        seaweed.client().put_object(Bucket="bucket", Key=f"by-rclone/c/{name}", Body=data)
    cli("init", "--copies", "1")
    cli("store", "add", "far", "far:bucket/by-rclone", "--set=type=command", "--set=preset=rclone")
    assert cli("adopt", "c", "--store", "far")["added"] == 3
    seaweed.client().delete_object(Bucket="bucket", Key="by-rclone/c/a.txt")
    assert cli("audit", "--all", code=1)["missing"] == 1
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-wrong-secret")
    found = cli("audit", "--all", code=1)
    assert (found["unchecked"], found["checked"]) == (3, 0) and "403" in reasons(found)


@slow
@pytest.mark.parametrize("kind", ["own", "rclone", "irods"])
def test_a_file_may_replace_a_directory_and_a_directory_a_file(cli, tmp_path, site, kind):
    stocked(cli, tmp_path, site.place(kind), {"a/x": b"1", "b": b"2"})
    cli("ingest", write_tree(tmp_path / "later", later := {"a": b"3", "b/y": b"4"}), "--collection", "c")
    assert sorted(path.read_bytes() for path in site.files()) == [b"1", b"2", b"3", b"4"], later


@pytest.mark.parametrize(
    ("operation", "script", "says"),
    [
        ("exists", "true", "0 lines for 2 files"),
        ("exists", "echo '{}'; echo '{}'", "garbled"),
        ("exists", """yes '{"absent": true}' | head -2; exit 1""", "exited with 1"),
        ("exists", """yes '{"absent": true, "error": "no login"}' | head -2""", "no login"),
        ("get", """echo '{"size": 5}'; printf by""", "ends too early"),
        (
            "get",
            """echo '{"size": 2}'; printf by; echo '{"size": 2}'; printf by""",
            "2 bytes came instead of 5",
        ),
        ("get", "site-store get; echo 'Goodbye!'", "garbled: Goodbye!"),
        ("get", "site-store get; exit 7", "exited with 7"),
        ("checksum", """yes '{"digest": "abc"}' | head -2""", "garbled"),
        pytest.param("get", "exec sleep 1000", "no answer within 2 s", marks=slow),
    ],
)
async def test_a_programs_nonsense_is_neither_a_digest_nor_absence(site, operation, script, says):
    write_tree(site.root, {"c/one": b"bytes", "c/two": b"bytes"})
    site.install("broken", f"#!/bin/sh\n{script}\n")
    timeout = "2" if "sleep" in script else "60"
    async with aclosing_store(
        opened(*site.place("own"), **{operation: "broken", "timeout": timeout})
    ) as store:
        for answer in await store.checksum_many([(b"c/one", "sha256"), (b"c/two", "sha256")]):
            assert isinstance(answer, StoreError) and not isinstance(answer, NotFound) and says in str(answer)


@pytest.mark.parametrize(("kind", "program"), [("hpss", "hsi"), ("irods", "ils"), ("rclone", "rclone")])
@pytest.mark.parametrize("script", ["true", "echo Maintenance until noon", "echo Login failed >&2; exit 1"])
async def test_a_presets_silence_or_nonsense_is_not_absence(site, kind, program, script):
    (site.bin / program).unlink()
    site.install(program, f"#!/bin/sh\n{script}\n")
    async with aclosing_store(opened(*site.place(kind))) as store:
        (answer,) = await store.exists_many([b"c/file"])
    assert isinstance(answer, StoreError) and not isinstance(answer, NotFound)


async def test_a_program_that_only_says_it_has_done_its_work_is_not_believed(site):
    write_tree(site.root, {"c/old": b"bytes"})
    site.install("idle", """#!/bin/sh\ncat >/dev/null; echo '{"ok": true}'\n""")
    async with aclosing_store(opened(*site.place("own"), save="idle", delete="idle", rename="idle")) as store:
        for work in (
            store.save(b"c/new", Content.of(b"x")),
            store.delete(b"c/old"),
            store.rename(b"c/old", b"c/new"),
        ):
            with pytest.raises(StoreError, match="had not done it"):
                await work


@slow
def test_a_full_target_fails_the_move_with_its_cause_and_the_source_stays(cli, tmp_path, site):
    cli("init", "--copies", "1")
    cli("store", "add", "disk", "disk")
    cli("ingest", write_tree(tmp_path / "source", FILES), "--collection", "c")
    cli("store", "add", "far", *flags(site.place("own")))
    site.install("full", "#!/bin/sh\necho Disk quota exceeded >&2; exit 1\n")
    cli("store", "set", "far", "save=full")
    assert "Disk quota exceeded" in reasons(cli("migrate", "disk", "far", "--yes", code=3))
    assert read_tree(tmp_path / "disk/c") == FILES


@slow
def test_a_delete_command_dies_with_archops(cli, tmp_path, site):
    stocked(cli, tmp_path, site.place("own"), FILES)
    site.install(
        "stall", f"#!/bin/sh\necho $$ >{tmp_path}/new; mv {tmp_path}/new {tmp_path}/pid; exec sleep 1000\n"
    )
    cli("store", "set", "far", "delete=stall")
    with subprocess.Popen([ARCHOPS, "migrate", "far", "disk", "--yes"]) as archops:
        until(archops, (tmp_path / "pid").exists)
        handle = os.pidfd_open(int((tmp_path / "pid").read_text()))
        archops.kill()
    assert select.select([handle], [], [], 30)[0] == [handle]
    os.close(handle)


WRONG = [
    (f"sftp://me:{SECRET}@127.0.0.1:1/x", "must not hold a password"),
    (f"webdav+https://127.0.0.1:1/x?authz={SECRET}", "must not hold a password"),
    (f"webdav+https://127.0.0.1:1/x password={SECRET}", 'no option "password"'),
    (f"webdav+https://127.0.0.1:1/x token_env={SECRET}", "name of an environment variable"),
    (f"s3://bucket/x endpoint=http://me:{SECRET}@127.0.0.1:1", "must not hold a password"),
    ("s3://bucket/a/../b", "s3://bucket/prefix"),
    ("s3://bucket/x endpoint=127.0.0.1:1", "https://host:port"),
    ("s3://bucket/x profile=nobody", "profile"),
    ("s3://bucket/x", "Connection refused"),
    ("sftp://127.0.0.1:1", "absolute/path"),
    ("sftp://127.0.0.1:1/x identity_file=key", "absolute path"),
    ("webdav://127.0.0.1:1/x", "webdav+https://host/path"),
    ("webdav+http://127.0.0.1:1/x password_env=X", "goes with a username"),
    ("tape type=hsm", "needs a preset"),
    ("tape type=hsm locate=x", "locate and recall"),
    ("tape type=hsm preset=dmf", "ltfs, lustre"),
    ("tape type=hsm preset=ltfs drives=0", "1 or more"),
    ("tape type=hsm preset=ltfs cache_size=lots", "like 500GB"),
    ("/far type=command get=x", "exists, save, delete"),
    ("/far type=command preset=irods get=x", 'no option "get"'),
    ("/far;x type=command preset=hpss", "letters, digits"),
    ("/far type=command preset=hpss program=no-such-hsi", "no-such-hsi is not installed"),
    ("far type=command preset=rclone", "remote:path"),
]


def test_wrong_settings_are_refused_with_their_cause_and_without_their_secret(cli, tmp_path):
    cli("init")
    for given, says in WRONG:
        location, *settings = given.split()
        said = cli("store", "add", "s", location, *(f"--set={each}" for each in settings), code=2, text=True)
        assert says in said and SECRET not in said, given
    assert not [*tmp_path.glob("archive/stores/*")] and not (tmp_path / "tape").exists()


def test_a_directory_whose_name_looks_like_a_secret_is_a_store(cli):
    cli("init")
    assert cli("store", "add", "s", "bearer documents, passport=1")["name"] == "s"


def test_a_missing_extra_gives_its_install_command(cli, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("archops.storage.sftp.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "asyncssh", None)
    cli("init")
    assert "pip install 'archops[sftp]'" in cli(
        "store", "add", "s", "sftp://127.0.0.1:1/x", code=2, text=True
    )


@slow
def test_the_plug_in_of_the_manual_installs_and_takes_a_migration(cli, tmp_path, monkeypatch):
    page = (DOCS / "plug-ins.md").read_text()
    files = {"pyproject.toml": "toml", "archops_blobs.py": "python"}
    write_tree(
        "plug-in",
        {name: page.split(f"```{kind}\n")[1].split("```")[0].encode() for name, kind in files.items()},
    )
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([*pip, "--target", "site", "./plug-in"], check=True)
    monkeypatch.syspath_prepend(tmp_path / "site")
    stocked(cli, tmp_path, (f"blobs://{tmp_path}/blobs.db", {}), AWKWARD)
    assert cli("store", "test", "far")["failed"] == 0
    for ends in (("far", "disk"), ("disk", "far")):
        assert cli("migrate", *ends, "--yes")["moved"] == len(AWKWARD)
    cli("restore", "c", "out")
    assert read_tree(tmp_path / "out") == read_tree(tmp_path / "source")


@slow
def test_a_rename_that_cuts_a_file_short_lets_no_delete_through(cli, tmp_path, site):
    cli("init", "--copies", "1")
    cli("store", "add", "disk", "disk")
    cli("ingest", write_tree(tmp_path / "source", FILES), "--collection", "c")
    site.install("halving", f'#!/bin/sh\nsite-store rename "$@" && truncate -c -s 2 {site.root}/c/a.txt\n')
    cli("store", "add", "far", *flags(site.place("own"), rename="halving"))
    result = cli("migrate", "disk", "far", "--yes", code=3)
    assert (result["moved"], result["failed"], read_tree(tmp_path / "disk/c")) == (2, 1, {"a.txt": b"alpha"})
    assert list(read_tree(site.root / ".archops/quarantine").values()) == [b"al"]
