import faulthandler
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from archops.console.cli import main
from tests.postgres import ASKED, postgres  # noqa: F401
from tests.servers import ENVIRONMENT, dav, moto, seaweed, sshd  # noqa: F401
from tests.standins.site import site  # noqa: F401
from tests.world import World

ARCHOPS = str(Path(sys.executable).with_name("archops"))
_LIMIT = int(os.environ.get("TEST_SECONDS", "240"))


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch, tmp_path):
    """No test meets a real archive, and one that hangs fails instead."""
    for name in ("NO_COLOR", "TEXTUAL_THEME", "ARCHOPS_THEME", "COLORFGBG", "SUDO_USER", "AWS_PROFILE"):
        monkeypatch.delenv(name, raising=False)
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("ARCHOPS_ARCHIVE", str(tmp_path / "archive"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("ARCHOPS_DEBUG", "1")
    faulthandler.dump_traceback_later(_LIMIT, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(scope="session")
def blank(tmp_path_factory):
    """A new archive, to be copied."""
    directory = tmp_path_factory.mktemp("blank") / "archive"
    subprocess.run([ARCHOPS, "-A", directory, "init"], check=True, capture_output=True)
    return directory


@pytest.fixture(scope="session")
def blank_on_postgres(tmp_path_factory, request):
    server, directory = request.getfixturevalue("postgres"), tmp_path_factory.mktemp("blank") / "archive"
    url = server.database()
    subprocess.run([ARCHOPS, "-A", directory, "init", "--catalogue", url], check=True, capture_output=True)
    return server, directory, url


@pytest.fixture
async def world(tmp_path, blank, request):
    """On SQLite; or on PostgreSQL, if the test is marked so or CATALOGUE=postgresql asks for that."""
    if url := (
        ASKED or request.node.get_closest_marker("postgresql")
    ) and not request.node.get_closest_marker("sqlite"):
        server, directory, template = request.getfixturevalue("blank_on_postgres")
        url, settings = server.database(template.rpartition("/")[2]), tmp_path / "archive/archive.yaml"
        shutil.copytree(directory, settings.parent)
        settings.write_text(settings.read_text().replace(template, url))
    world = World(tmp_path, blank)
    await world.open()
    yield world
    await world.close()
    if url:
        server.sql(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, with real stores, and checks its exit code. Gives its JSON or text."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0, text=False):
        capsys.readouterr()
        got = main.run([*map(os.fspath, arguments), *([] if text else ["--json"])])
        out, err = capsys.readouterr()
        assert got == code, out + err
        assert "Traceback" not in err
        return out + err if text else json.loads(out)

    return run
