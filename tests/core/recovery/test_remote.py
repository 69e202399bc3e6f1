import shutil

import pytest

from tests.core.recovery.losing import ODD, contents
from tests.places import stocked
from tests.world import FILES, read_tree


@pytest.mark.slow
@pytest.mark.parametrize("server", ["moto", "sshd", "dav"])
@pytest.mark.parametrize("command", [["rebuild"], ["backup", "restore"]], ids=["rebuild", "backup"])
def test_an_archive_comes_back_from_a_remote_store_alone(cli, tmp_path, request, server, command):
    place = location, settings = request.getfixturevalue(server).place()
    own = [f"--set=1:{key}={value}" for key, value in settings.items()]
    stocked(cli, tmp_path, place, FILES | ODD)
    cli("backup", "create")
    before = contents(tmp_path / "archive")
    shutil.rmtree(tmp_path / "archive")
    assert cli(*command, location, *own, "disk")["audit"]["ok"] == len(FILES | ODD)
    assert contents(tmp_path / "archive") == before
    cli("restore", "c", "out")
    assert read_tree(tmp_path / "out") == read_tree(tmp_path / "source")
