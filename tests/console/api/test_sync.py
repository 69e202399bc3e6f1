"""Two-way sync, with an archive on this host and with a server."""

import os
import random
import shutil

import pytest

from archops.core.errors import Refused
from archops.core.sync import ends
from archops.storage.local.store import LocalStore
from tests.places import AWKWARD
from tests.world import read_tree, rot, write_tree


class Client:
    def __init__(self, served, directory, collection, flags):
        self._served, self.directory, self._arguments = (
            served,
            directory,
            ["--collection", collection, *flags],
        )

    def sync(self, *flags, code=0):
        return self._served.cli("sync", self.directory, *self._arguments, *flags, code=code)

    def set(self, **files):
        for name, data in files.items():
            (self.directory / name).unlink(missing_ok=True) if data is None else write_tree(
                self.directory, {name: data}
            )

    @property
    def files(self):
        return read_tree(self.directory)


pytestmark = pytest.mark.slow


@pytest.fixture(params=["local", "http"])
def pair(request, served, user, tmp_path, monkeypatch):
    monkeypatch.setenv("ARCHOPS_TOKEN", served.token(user.name))
    flags = ["--remote", served.url] * (request.param == "http")
    return [Client(served, tmp_path / name, user.name, flags) for name in ("ours", "theirs")]


OLD, OURS, THEIRS = b"old", b"ours", b"theirs"
TABLE = {  # at the last sync; here; in the archive, in turn -> here afterwards; uploaded, downloaded, conflicts
    "unchanged": (OLD, OLD, [], [OLD], (0, 0, 0)),
    "a new version with the same content": (OLD, OLD, [THEIRS, OLD], [OLD], (0, 0, 0)),
    "new here": (None, OURS, [], [OURS], (1, 0, 0)),
    "changed here": (OLD, OURS, [], [OURS], (1, 0, 0)),
    "new there": (None, None, [THEIRS], [THEIRS], (0, 1, 0)),
    "changed there": (OLD, OLD, [THEIRS], [THEIRS], (0, 1, 0)),
    "deleted there": (OLD, OLD, [None], [], (0, 0, 0)),
    "deleted here": (OLD, None, [], [], (0, 0, 0)),
    "changed alike": (OLD, OURS, [OURS], [OURS], (0, 0, 0)),
    "changed differently": (OLD, OURS, [THEIRS], [THEIRS, OURS], (1, 1, 1)),
    "new on both sides": (None, OURS, [THEIRS], [THEIRS, OURS], (1, 1, 1)),
    "changed here, deleted there": (OLD, OURS, [None], [OURS], (1, 0, 1)),
    "deleted here, changed there": (OLD, None, [THEIRS], [THEIRS], (0, 1, 1)),
}


@pytest.mark.parametrize("row", TABLE)
def test_the_table(pair, row):
    (ours, theirs), (base, here, there, after, counts) = pair, TABLE[row]
    ours.set(stays=b"stays", f=base)
    ours.sync(), theirs.sync()
    for data in there:
        theirs.set(f=data), theirs.sync()
    ours.set(f=here)
    result = ours.sync(code=counts[2])
    assert (result["uploaded"], result["downloaded"], result["conflicts"]) == counts
    assert [data for _, data in sorted(ours.files.items())] == [*after, b"stays"]
    theirs.sync()
    assert theirs.files == ours.files


def test_an_empty_folder_is_no_mass_delete(pair):
    ours, theirs = pair
    write_tree(ours.directory, AWKWARD | {b"large": random.randbytes(3 << 20)})
    before, _ = ours.files, ours.sync()
    shutil.rmtree(ours.directory)
    assert "mounted" in ours.sync(code=2)["error"]["message"]
    ours.directory.mkdir()
    assert "--confirm-deletes" in ours.sync(code=2)["error"]["message"]
    ours.set(NOT_MOUNTED=b""), ours.sync(code=2), ours.set(NOT_MOUNTED=None)
    ours.sync("--afresh"), theirs.sync()
    assert ours.files == theirs.files == before
    shutil.rmtree(ours.directory), ours.directory.mkdir()
    assert ours.sync("--confirm-deletes")["deleted_there"] == theirs.sync()["deleted_here"] == len(before)


def test_a_file_against_a_directory_keeps_both_and_a_link_is_left_alone(pair, tmp_path):
    ours, theirs = pair
    theirs.set(**{"a": THEIRS, "b/c": THEIRS, "link/x": THEIRS}), theirs.sync()
    ours.set(**{"a/x": OURS, "b": OURS})
    (ours.directory / "link").symlink_to(write_tree(tmp_path / "outside", {"y": b"y"}))
    result = ours.sync(code=1)
    assert (result["conflicts"], result["failed"], result["skipped"]) == (2, 1, 1)
    assert sorted(ours.files.values()) == [OURS, OURS, THEIRS, THEIRS] and os.listdir(
        tmp_path / "outside"
    ) == ["y"]


def test_a_local_file_stays_if_the_archive_has_lost_its_version_or_cannot_give_the_new_one(pair, served):
    (ours, theirs), old, new = pair, random.randbytes(9), random.randbytes(9)
    ours.set(f=old, g=OLD), ours.sync(), theirs.sync()
    theirs.set(f=None, g=new), theirs.sync()
    for path in served.where(old) + served.where(new):
        rot(path)
    assert ours.sync(code=1)["failed"] == 1 and sorted(ours.files.values()) == sorted([old, OLD])


def test_a_lost_a_rotten_and_a_purged_file_are_each_reported(pair, served, user):
    (ours, theirs), lost = pair, random.randbytes(9)
    ours.set(lost=lost, rotten=OLD, purged=OLD), ours.sync(), theirs.sync()
    theirs.set(purged=None), theirs.sync()
    served.cli("purge", user.name, "--yes")
    for path in served.where(lost):
        path.unlink()
    served.cli("audit", "--all", "--collection", user.name, code=1)
    rot(ours.directory / "rotten")
    result = ours.sync(code=1)
    told = {problem["path"]: problem["verdict"] for problem in result["problems"]}
    assert told == {"lost": "damaged", "rotten": "damaged", "purged": "failed"}
    assert (result["uploaded"], len(served.where(lost)), len(ours.files)) == (1, 2, 3)


def test_another_digest_makes_no_conflict_and_a_refused_file_holds_up_no_other(pair, served, user, tmp_path):
    ours, source = pair[0], write_tree(tmp_path / "source", {"stays": b"stays"})
    (source / "link").symlink_to("stays")
    served.cli("ingest", source, "--collection", user.name, "--level", "single")
    served.cli("share", user.name, "--write", user.name)
    ours.set(f=OLD, g=OLD), ours.sync()
    ours.set(**{"f": OURS, "g": None, "link/x": OURS})
    result = ours.sync(code=3)
    assert [result[key] for key in ("uploaded", "deleted_there", "conflicts", "failed")] == [1, 1, 0, 1]


@pytest.mark.parametrize("step", ["checksum_many", "delete_many"])
def test_a_sync_that_is_cut_off_while_it_replaces_files_leaves_no_conflict(served, user, tmp_path, step):
    ours, theirs = (Client(served, tmp_path / name, user.name, []) for name in ("ours", "theirs"))
    ours.set(f=OLD, stays=OLD), ours.sync(), theirs.sync()
    theirs.set(f=THEIRS), theirs.sync()
    real = getattr(LocalStore, step)

    async def cut_off(store, items, **more):
        found = await real(store, items, **more)
        if items and b"conflict" in items[0][0]:
            raise Refused("cut off")
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalStore, step, cut_off)
        ours.sync(code=2)
    assert ours.sync()["downloaded"] == 1 and ours.files == theirs.files


def test_what_either_side_changes_during_a_sync_is_kept(served, user, tmp_path):
    ours, theirs = (Client(served, tmp_path / name, user.name, []) for name in ("ours", "theirs"))
    ours.set(f=OLD, g=OLD), ours.sync(), theirs.sync()
    theirs.set(f=THEIRS), theirs.sync()
    ours.set(g=OURS)
    keeps = ends.Local.keeps

    async def meanwhile(*arguments):
        monkeypatch.undo()
        ours.set(f=b"typed during the sync")
        assert (
            admin.put(f"/collections/{user.name}/files/g", content=b"sent during the sync").status_code == 201
        )
        return await keeps(*arguments)

    admin = served.client("admin")
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(ends.Local, "keeps", meanwhile)
        assert ours.sync(code=1)["conflicts"] == 2
    theirs.sync()
    assert sorted(theirs.files.values()) == [OURS, b"sent during the sync", THEIRS, b"typed during the sync"]


@pytest.mark.parametrize("seed", range(2))
def test_two_clients_lose_no_edit(pair, seed):
    """An edit may end only when a client who has it before their eyes replaces or deletes it."""
    rng, edits = random.Random(seed), set()
    for client in pair:
        client.set(stays=b"stays")
    for n in range(70):
        client = rng.choice(pair)
        name = rng.choice(
            ["a", "b", "d/c", *(each for each in sorted(client.files) if "conflict" in each)][:4]
        )
        if rng.random() < 0.3:
            client.sync(code=None)
            continue
        edits.discard(client.files.get(name))
        client.set(**{name: (data := b"edit %d" % n if rng.random() < 0.75 else None)})
        edits |= {data} - {None}
    for client in (*pair, pair[0]):
        client.sync(code=None)
    assert pair[0].files == pair[1].files and edits <= set(pair[0].files.values())


def test_a_wrong_token_server_or_directory_is_refused(served, tmp_path, monkeypatch):
    def message(directory, *flags, code=2):
        return served.cli("sync", directory, "--collection", "c", *flags, code=code)["error"]["message"]

    assert "overlaps store" in message(served.root / "one/c") and "catalogue" in message(served.home)
    assert "ARCHOPS_TOKEN" in message(tmp_path, "--remote", served.url)
    monkeypatch.setenv("ARCHOPS_TOKEN", "wrong")
    assert "not one of" in message(tmp_path, "--remote", served.url)
    assert "must look like" in message(tmp_path, "--remote", "ftp://127.0.0.1")
    assert "cannot connect" in message(tmp_path, "--remote", "http://127.0.0.1:1", code=3)
