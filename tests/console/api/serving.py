"""A real `archops serve` process on an archive of its own, and clients for its users."""

import io
import json
import os
import signal
import subprocess
from contextlib import redirect_stderr, redirect_stdout

import httpx

from archops.console.cli import main
from tests.conftest import ARCHOPS
from tests.processes import wait_for_workers
from tests.servers import free_ports
from tests.world import read_tree, sql


class Served:
    def __init__(self, root, copies=2, stores=("one", "two")):
        self.root, self.home, self.process = root, root / "archive", None
        (self.port,) = free_ports()
        self.url, self._clients, self._tokens = f"http://127.0.0.1:{self.port}", [], {}
        self.cli("init", "--copies", str(copies))
        for name in stores:
            self.cli("store", "add", name, root / name)

    def cli(self, *arguments, code=0):
        with redirect_stdout(out := io.StringIO()), redirect_stderr(err := io.StringIO()):
            got = main.run(["-A", str(self.home), "--json", *map(os.fspath, arguments)])
        assert code in (None, got), out.getvalue() + err.getvalue()
        return json.loads(out.getvalue())

    def configure(self, text, after="\n"):
        """Add to archive.yaml: at its end, or after a line."""
        before = (path := self.home / "archive.yaml").read_text()
        head, found, tail = before.rpartition(after)
        path.write_text(head + found + text + "\n" + tail)

    def start(self, *flags):
        with (self.root / "log").open("ab") as log:
            command = [ARCHOPS, "-A", self.home, "serve", "--listen", f"127.0.0.1:{self.port}", *flags]
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)
        assert b"Listening on" in self.process.stdout.readline(), self.log
        return self

    @property
    def log(self):
        return (self.root / "log").read_text()

    def stop(self, number=signal.SIGKILL):
        self.process.send_signal(number)
        self.process.communicate()
        return self.process.returncode

    def __enter__(self):
        return self if self.process else self.start()

    def __exit__(self, *_):
        for client in self._clients:
            client.close()
        if self.process.poll() is None:
            self.stop()
        wait_for_workers(self.home)
        assert "Traceback" not in self.log, self.log

    def token(self, name):
        if name not in self._tokens:
            role = "admin" if name == "admin" else "user"
            self._tokens[name] = self.cli("token", "create", name, "--role", role)["token"]
        return self._tokens[name]

    def client(self, name=None, token=None, **more):
        headers = {"Authorization": f"Bearer {token or self.token(name)}"} if name or token else {}
        self._clients.append(
            httpx.Client(base_url=self.url, headers=headers, timeout=100, trust_env=False, **more)
        )
        return self._clients[-1]

    def where(self, data):
        """The files in its directory stores that have these bytes."""
        stores = [path for path in sorted(self.root.iterdir()) if (path / ".archops").is_dir()]
        return [store / name for store in stores for name, held in read_tree(store).items() if held == data]

    def sql(self, statement, *values):
        return sql(self.home, statement, *values)


def batch(changes, **more):
    """The body of a batch, from paths and their bytes, None for a delete, or those with a base."""
    pairs = {path: value if isinstance(value, tuple) else (value, None) for path, value in changes.items()}
    told = [
        {"path": path, "base": base, **({"delete": True} if data is None else {"size": len(data)})}
        for path, (data, base) in pairs.items()
    ]
    return (
        json.dumps({"changes": told, **more}).encode()
        + b"\n"
        + b"".join(data or b"" for data, _ in pairs.values())
    )
