"""Real processes meet real kills, full disks, power cuts and dead mounts."""

import mmap
import os
import random
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from archops.storage.local import syscalls
from tests.conftest import ARCHOPS
from tests.processes import archops, until
from tests.world import read_tree, rot, sql, write_tree

pytestmark = pytest.mark.slow

_rng = random.Random(0)
FILES = {f"d{n % 7}/f{n}": _rng.randbytes(20_000) for n in range(300)} | {"big": _rng.randbytes(3 << 20)}


def need(*tools):
    if absent := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(absent)}")


@pytest.fixture
def home(tmp_path, blank, monkeypatch):
    """An archive whose level asks for one copy, so that any wrong delete loses a file."""
    monkeypatch.chdir(tmp_path)
    settings = shutil.copytree(blank, tmp_path / "archive") / "archive.yaml"
    settings.write_text(
        settings.read_text().replace("copies: 2", "copies: 1").replace("site: 2 ", "site: 1 ")
    )
    write_tree(tmp_path / "source", FILES)
    return tmp_path / "archive"


class Mounts:
    """A mount namespace of the test's own, so that nothing outlives it."""

    def __init__(self, keeper, root):
        self.enter = ["nsenter", f"--target={keeper.pid}", "--mount", f"--wdns={root}"]
        self.root = Path(f"/proc/{keeper.pid}/root{root}")

    def sh(self, script):
        subprocess.run([*self.enter, "sh", "-ec", script], check=True)

    def archops(self, *arguments, code=0):
        return archops(*arguments, code=code, before=self.enter)


@pytest.fixture
def mounts(tmp_path, home):
    need("unshare", "nsenter")
    with subprocess.Popen(["unshare", "-m", "sh", "-c", "echo; exec cat"], stdin=-1, stdout=-1) as keeper:
        if not keeper.stdout.readline():
            pytest.skip("needs root, to make a mount namespace")
        yield Mounts(keeper, tmp_path)


def stock(run):
    run("store", "add", "old", "old")
    run("ingest", "source", "--collection", "c")


def test_the_whole_cycle_on_pythons_own_library(tmp_path, home):
    ignored = shutil.ignore_patterns("site-packages", "test", "__pycache__")
    shutil.copytree(sysconfig.get_path("stdlib"), tmp_path / "old/lib", symlinks=True, ignore=ignored)
    shutil.copytree(tmp_path / "old/lib", tmp_path / "original", symlinks=True)
    (home / "archive.yaml").write_text(
        (home / "archive.yaml").read_text().replace("copies: 1\n", "copies: 2\n", 1)
    )
    for name in ("old", "annex"):
        archops("store", "add", name, name)
    added = archops("adopt", "lib", "--store", "old")["added"]
    assert archops("replicate")["copied"] == added > 500
    rot(tmp_path / "old/lib/os.py")
    (tmp_path / "annex/lib/json/tool.py").unlink()
    assert archops("audit", "--all", code=1)["ok"] == 2 * added - 2
    assert archops("repair")["repaired"] == 2
    archops("store", "add", "new", "new")
    assert archops("migrate", "old", "new", "--yes")["moved"] == added
    shutil.rmtree(tmp_path / "annex")
    assert archops("restore", "lib", "out")["restored"] == added
    subprocess.run(["diff", "-r", "--no-dereference", "original", "out"], check=True)


@pytest.mark.parametrize("command", ["ingest source --collection c", "repair", "migrate old new --yes"])
def test_kill_9_again_and_again_loses_nothing_and_a_rerun_finishes_the_same_job(tmp_path, home, command):
    archops("store", "add", "old", "old")
    if not command.startswith("ingest"):
        archops("ingest", "source", "--collection", "c")
        archops("store", "add", "new", "new")
    if command == "repair":
        archops("migrate", "old", "new", "--keep-source")
        for name in list(FILES)[:100]:
            rot(tmp_path / "old/c" / name)
        archops("audit", "--all", code=1)
    jobs = sql(home, "SELECT count(*) FROM job")[0][0]
    for _ in range(3):
        events = sql(home, "SELECT count(*) FROM event WHERE file_id")[0][0]
        with subprocess.Popen(
            [ARCHOPS, *command.split(), "--bwlimit", "200kB/s"], stdout=subprocess.DEVNULL
        ) as victim:
            until(
                victim,
                lambda events=events: sql(home, "SELECT count(*) FROM event WHERE file_id")[0][0] > events,
            )
            victim.kill()
        assert archops("jobs", "list")["jobs"][0]["state"] == "interrupted"
    assert archops(*command.split())["job"] == jobs + 1
    assert read_tree(tmp_path / ("new/c" if "migrate" in command else "old/c")) == FILES
    assert archops("audit", "--all", "--unknown")["unknown"] == []
    assert not list(tmp_path.glob("*/.archops/partial"))


@pytest.mark.parametrize("fault", ["syncfs,fsync:error=EIO", "renameat2:signal=KILL", "renameat2:error=EIO"])
def test_a_failed_flush_or_rename_lets_no_delete_through(tmp_path, home, fault):
    need("strace")
    stock(archops)
    archops("store", "add", "new", "new")
    strace = [
        "strace",
        "-f",
        "-o",
        os.devnull,
        "-e",
        f"trace={fault.partition(':')[0]}",
        "-e",
        f"inject={fault}",
    ]
    if subprocess.run([*strace, "true"], check=False).returncode:
        pytest.skip("strace cannot attach here")
    assert archops("migrate", "old", "new", "--yes", code=3, before=strace).get("moved", 0) == 0
    assert read_tree(tmp_path / "old/c") == FILES
    archops("migrate", "old", "new", "--yes")
    assert read_tree(tmp_path / "new/c") == FILES


def test_a_full_a_read_only_and_an_unmounted_target(tmp_path, mounts):
    stock(mounts.archops)
    mounts.sh("mkdir new; mount -t tmpfs -o size=2m tmpfs new")
    mounts.archops("store", "add", "new", "new")
    result = mounts.archops("migrate", "old", "new", "--yes", code=3)
    assert result["moved"] > 0 < result["failed"]
    assert any(words in result["problems"][0]["reason"] for words in ("no room", "No space"))
    assert read_tree(tmp_path / "old/c") | read_tree(mounts.root / "new/c") == FILES
    mounts.sh("mount -o remount,ro,size=50m new")
    assert "read-only" in mounts.archops("migrate", "old", "new", "--yes", code=3)["problems"][0]["reason"]
    mounts.sh("mount -o remount,rw new; mkdir aside; mount --move new aside")
    assert "mounted" in mounts.archops("migrate", "old", "new", "--yes", code=3)["error"]["message"]
    assert not list((mounts.root / "new").iterdir())
    mounts.sh("mount --move aside new")
    mounts.archops("migrate", "old", "new", "--yes")
    assert read_tree(mounts.root / "new/c") == FILES


def test_a_full_catalogue_disk_is_named_and_loses_nothing(tmp_path, mounts):
    mounts.sh(
        "mv archive seed; mkdir archive; mount -t tmpfs -o size=20m tmpfs archive; cp -a seed/. archive"
    )
    stock(mounts.archops)
    mounts.archops("store", "add", "new", "new")
    mounts.sh("cat /dev/zero > archive/filler 2>/dev/null || truncate -s -160K archive/filler")
    assert "full" in mounts.archops("migrate", "old", "new", "--yes", code=3)["error"]["message"]
    assert read_tree(tmp_path / "old/c") | read_tree(tmp_path / "new/c") == FILES
    mounts.sh("rm archive/filler")
    mounts.archops("migrate", "old", "new", "--yes")
    assert read_tree(tmp_path / "new/c") == FILES


def test_a_file_larger_than_the_temporary_directory_is_streamed(tmp_path, mounts, monkeypatch):
    mounts.sh("mkdir tiny; mount -t tmpfs -o size=256k tmpfs tiny")
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tiny"))
    stock(mounts.archops)
    mounts.archops("restore", "c", "out")
    assert read_tree(tmp_path / "out") == FILES


def test_bind_mounts_do_not_pass_for_another_place(tmp_path, mounts):
    stock(mounts.archops)
    mounts.sh("mkdir alias new; mount -t tmpfs tmpfs new; mkdir new/c; mount --bind old/c alias")
    assert "own backup" in mounts.archops("store", "add", "alias", "alias", code=2)["error"]["message"]
    mounts.archops("store", "add", "new", "new")
    mounts.sh("mount --bind old/c new/c")
    assert mounts.archops("migrate", "old", "new", "--keep-source", code=3)["copied"] == 0
    assert mounts.archops("migrate", "old", "new", "--yes", code=3)["blocked"] == len(FILES)
    assert read_tree(tmp_path / "old/c") == FILES


@pytest.mark.parametrize("when", ["at the end", "in the middle"])
def test_a_power_cut_at_the_target_takes_no_file_whose_source_is_gone(tmp_path, home, mounts, when):
    need("mkfs.ext4", "xfs_io")
    stock(mounts.archops)
    try:
        mounts.sh("truncate -s 64M disk; mkfs.ext4 -q disk; mkdir new; mount -o loop,commit=600 disk new")
    except subprocess.CalledProcessError:
        pytest.skip("needs a loop device")
    mounts.archops("store", "add", "new", "new")
    command = [*mounts.enter, ARCHOPS, "migrate", "old", "new", "--yes", "--bwlimit", "1MB/s"]
    with subprocess.Popen(
        command[:-2] if when == "at the end" else command, stdout=subprocess.DEVNULL
    ) as job:
        if when == "at the end":
            assert job.wait() == 0
        else:
            until(job, lambda: sql(home, "SELECT 1 FROM event WHERE kind = 'moved'"))
        mounts.sh("xfs_io -x -c shutdown new")
    mounts.sh("umount new; mount -o loop disk new")
    assert read_tree(mounts.root / "new/c") | read_tree(tmp_path / "old/c") == FILES
    mounts.archops("migrate", "old", "new", "--yes")
    assert (read_tree(mounts.root / "new/c"), read_tree(tmp_path / "old/c")) == (FILES, {})


@pytest.fixture
def rotten_below_the_cache(tmp_path, mounts):
    need("mkfs.ext4")
    try:
        mounts.sh("truncate -s 64M disk; mkfs.ext4 -q disk; mkdir old; mount -o loop disk old")
    except subprocess.CalledProcessError:
        pytest.skip("needs a loop device")
    stock(mounts.archops)
    assert read_tree(mounts.root / "old/c") == FILES  # now the cache has the right bytes
    with (tmp_path / "disk").open("r+b") as disk:
        image = disk.read()
        for name in ("big", "d0/f0"):
            disk.seek(image.index(FILES[name][:64]))
            disk.write(b"rot!")
    assert read_tree(mounts.root / "old/c") == FILES
    return mounts.root / "old/c"


def test_an_audit_reads_the_medium_and_not_the_cache(rotten_below_the_cache, mounts):
    with (rotten_below_the_cache / "d0/f0").open("r+b") as file, mmap.mmap(file.fileno(), 0) as pinned:
        assert pinned[:] == FILES["d0/f0"]
        assert mounts.archops("audit", "--all", code=1)["corrupt"] == 2


def test_without_direct_reads_the_cache_is_dropped_first(rotten_below_the_cache, monkeypatch):
    monkeypatch.setattr(syscalls, "reads_directly", lambda _: False)
    ((data, _),) = syscalls.Root(bytes(rotten_below_the_cache), None, False).get([b"d0/f0"])
    assert data == b"rot!" + FILES["d0/f0"][4:]


def test_two_xfs_disks_under_one_device_number_are_two_places(mounts):
    need("mkfs.xfs")
    places = []
    try:
        mounts.sh("truncate -s 320M disk; mkdir m; mkfs.xfs -q disk; mount -o loop disk m")
    except subprocess.CalledProcessError:
        pytest.skip("needs a loop device, and XFS")
    for between in ("", "", "xfs_admin -U generate $device;"):
        # A second descriptor keeps the loop device while nothing is mounted.
        mounts.sh(
            f"device=$(findmnt -no SOURCE m); exec 3<$device; umount m; {between} mount $device m; touch m/f"
        )
        places.append(syscalls.Root(bytes(mounts.root / "m"), None, False).exists([b"f"])[0][5])
    assert places[0] == places[1] != places[2]


@pytest.fixture
def fuse(tmp_path, mounts):
    if (
        not os.access("/dev/fuse", os.W_OK)
        or subprocess.run([sys.executable, "-c", "import mfusepy"], check=False).returncode
    ):
        pytest.skip("needs FUSE")
    mounts.sh("mkdir backing odd")
    script = str(Path(__file__).with_name("fusefs.py"))
    with subprocess.Popen(
        [*mounts.enter, sys.executable, script, str(tmp_path / "backing"), "odd"]
    ) as server:
        try:
            until(server, lambda: "/odd " in Path(f"/proc/{server.pid}/mounts").read_text())
            yield server
        finally:
            server.kill()


def test_a_store_that_folds_case_and_has_an_unreadable_file(tmp_path, mounts, fuse):
    files = {"a": b"lower", "A": b"upper", "eio": b"unreadable"}
    mounts.archops("store", "add", "odd", "odd")
    mounts.archops("store", "test", "odd")
    assert mounts.archops("ingest", write_tree(tmp_path / "few", files), "--collection", "c")["added"] == 3
    result = mounts.archops("audit", "--all", code=3)
    assert (result["ok"], result["unchecked"]) == (2, 1)
    assert "Input/output error" in result["problems"][0]["reason"]
    mounts.archops("restore", "c", "out", code=3)
    assert read_tree(tmp_path / "out") == {"a": b"lower", "A": b"upper"}


def test_a_dead_mount_is_unreachable_and_hangs_nothing(mounts, fuse):
    mounts.archops("store", "add", "odd", "odd", "--set", "timeout=1s")
    mounts.archops("ingest", "source/d0", "--collection", "c")
    fuse.send_signal(signal.SIGSTOP)
    result = mounts.archops("audit", "--all", code=3)
    assert (result["checked"], result["unchecked"]) == (0, 43)
    assert "no answer" in mounts.archops("status", code=3)["stores"][0]["reason"]
    fuse.send_signal(signal.SIGCONT)
    assert mounts.archops("audit", "--all")["ok"] == 43
