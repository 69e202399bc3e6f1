import os
import shutil
import subprocess
from pathlib import Path

import pytest

from archops.core.catalogue import tables
from tests.core.large import DATA, digests_of
from tests.core.recovery.losing import ODD, contents
from tests.processes import archops
from tests.world import FILES, edit, read_tree, sql, write_tree

RELEASE = "7f83f5b"


@pytest.mark.slow
@pytest.mark.parametrize("step", [["worker", "--until-idle"], ["audit"]], ids=lambda s: s[0])
def test_an_archive_of_the_first_release_is_upgraded_and_gets_its_manifests(tmp_path, step):
    packed = shutil.which("git") and subprocess.run(
        ["git", "archive", RELEASE], cwd=Path(__file__).parents[3], capture_output=True, check=False
    )
    if not packed or packed.returncode:
        pytest.skip("needs git, and a clone with the first release in its history")
    (old := tmp_path / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", old], input=packed.stdout, check=True)
    release, home = ["env", f"PYTHONPATH={old}/src"], tmp_path / "archive"
    source = write_tree(tmp_path / "source", FILES | ODD | {"big": DATA})
    os.symlink("a.txt", source / "link")
    archops("init", before=release)
    for store in ("one", "two"):
        archops("store", "add", store, tmp_path / store, before=release)
    archops("ingest", source, "--collection", "c", before=release)
    edit(source / "a.txt", b"second")
    archops("ingest", source, "--collection", "c", before=release)
    seen = archops("--read-only", "status")
    assert (
        seen["healthy"] == seen["files"] == len(read_tree(source))
        and "earlier archops" in seen["alerts"][0]["message"]
    )
    assert sql(home, "SELECT * FROM alembic_version") == [("0001",)]

    assert "no manifests" in archops("doctor", code=3)["error"]["message"]
    assert sql(home, "SELECT * FROM alembic_version") == [(tables.REVISION,)]
    assert (home / "catalogue.db.revision-0001").exists()
    told = [(each["added"], each["changed"]) for each in archops("history", "list", "c")["snapshots"]]
    assert told == [(0, 1), (len(FILES | ODD) + 1, 0)]
    archops(*step)
    archops("audit", "--all")
    assert sql(home, "SELECT digests FROM blocks") == [(b"".join(digests_of(DATA)[1]),)]
    before = contents(home)
    shutil.rmtree(home)
    assert archops("rebuild", tmp_path / "one", tmp_path / "two")["audit"]["ok"] == len(before["copies"])
    assert contents(home) == before
    archops("restore", "c", tmp_path / "out")
    assert read_tree(tmp_path / "out") == read_tree(source)
