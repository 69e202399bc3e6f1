"""A real PostgreSQL on loopback, with a database for each test."""

import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

from tests.servers import Server

ASKED = os.environ.get("CATALOGUE") == "postgresql"
"""Whether `world` is to keep its catalogue there."""
_BIN = max(
    Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=Path(shutil.which("initdb") or "initdb")
).parent
_AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] * (os.geteuid() == 0)


class Postgres(Server):
    """It refuses to run as root."""

    def prepare(self):
        self._numbers = itertools.count()
        if _AS_NOBODY:
            for path in (self.home, self.data):
                os.chown(path, 65534, 65534)
        options = ["-A", "trust", "-U", "archops", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync"]
        subprocess.run(
            [*_AS_NOBODY, _BIN / "initdb", *options, self.data], check=True, capture_output=True, cwd="/"
        )

    def command(self):
        settings = ["-h", "127.0.0.1", "-p", self.port, "-k", ""]
        return [*_AS_NOBODY, _BIN / "postgres", "-D", self.data, *settings]

    def url(self, name="postgres"):
        return f"postgresql://archops@127.0.0.1:{self.port}/{name}"

    def ready(self):
        with suppress(psycopg.OperationalError), psycopg.connect(self.url()):
            return True

    def sql(self, statement):
        with psycopg.connect(self.url(), autocommit=True) as db:
            db.execute(statement)

    def database(self, template="template1"):
        self.sql(f"CREATE DATABASE {(name := f'archive{next(self._numbers)}')} TEMPLATE {template}")
        return self.url(name)

    def __exit__(self, *_):
        self.process.send_signal(3)  # the immediate shutdown, which unlike a kill frees its shared memory
        self.process.wait()
        shutil.rmtree(self.home)


def server():
    if not (_BIN / "initdb").exists():
        (pytest.fail if ASKED or os.environ.get("ALL_SERVERS") else pytest.skip)(
            "needs the package postgresql"
        )
    return Postgres(Path(tempfile.mkdtemp(prefix="archops-postgres-")))


@pytest.fixture(scope="session")
def postgres():
    with server() as running:
        yield running
