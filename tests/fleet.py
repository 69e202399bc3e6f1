"""Real worker processes on one PostgreSQL catalogue. Each archive directory counts as a host of its own."""

import os
import random
import shutil
import signal
import subprocess
from contextlib import suppress

import psycopg

from tests.conftest import ARCHOPS
from tests.processes import archops, until
from tests.world import read_store, read_tree, sql, write_tree


class Fleet:
    def __init__(self, root, server, lease=None):
        self.root, self.server, self.home, self.workers = root, server, root / "host0", {}
        self.run("init", "--catalogue", server.database())
        if lease:
            with (self.home / "archive.yaml").open("a") as settings:
                settings.write(f"\nworker: {{lease: {lease}}}\n")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for (pid,) in self.sql("SELECT pid FROM worker"):  # with those that commands have started
            with suppress(ProcessLookupError):
                pid in self.workers or os.kill(pid, signal.SIGKILL)
        for process in self.workers.values():
            process.kill()
            process.wait()

    def run(self, *arguments, host=0, code=0):
        return archops("-A", self.root / f"host{host}", *arguments, code=code)

    def stock(self, count, size=20_000):
        """Put files in the stores "old" and "other", and add "new"."""
        rng = random.Random(count)
        self.files = {f"d{n % 7}/f{n}": rng.randbytes(size) for n in range(count)}
        for name in ("old", "other"):
            self.run("store", "add", name, self.root / name)
        self.run("ingest", write_tree(self.root / "source", self.files), "--collection", "c")
        self.run("store", "add", "new", self.root / "new")

    def host(self, number):
        if not (home := self.root / f"host{number}").exists():
            shutil.copytree(self.home, home, ignore=shutil.ignore_patterns("run"))
        return home

    def start(self, *stores, host=0):
        options = [word for store in stores for word in ("--store", store)]
        with (self.root / "workers.log").open("ab") as log:
            process = subprocess.Popen(
                [ARCHOPS, "-A", self.host(host), "worker", *options], stdout=log, stderr=log
            )
        self.workers[process.pid] = process
        ready = "SELECT 1 FROM worker WHERE pid = ? AND reaches::text LIKE '[_%]'"
        until(process, lambda: self.sql(ready, process.pid))
        return process

    def sql(self, statement, *values):
        with suppress(psycopg.OperationalError):
            return sql(self.home, statement, *values)
        return []

    def until(self, statement, *values):
        """Wait for a query to give a row, and give its first value."""
        rows = []
        until(self.server.process, lambda: rows.extend(self.sql(statement, *values)) or rows)
        return rows[0][0]

    def campaign(self, rate):
        return self.run("migrate", "old", "new", "--yes", "--detach", "--bwlimit", rate)["job"]

    def freeze(self, role):
        """Stop the worker that leads the job, or another at a moment when it holds names. Give it."""
        which = "job.worker = worker.holder"
        if role == "helper":
            which = f"NOT {which} AND worker.holder IN (SELECT worker FROM errand JOIN hold USING (holder))"
        holding = f"SELECT pid FROM worker, job WHERE kind = 'migrate' AND state = 'running' AND {which}"
        too_late = "SELECT 0 FROM job WHERE kind = 'migrate' AND finished_at IS NOT NULL"
        self.until("SELECT 1 FROM lane JOIN job ON job.id = job_id WHERE kind = 'migrate' AND items_done > 0")
        while True:
            (process := self.workers[self.until(f"{holding} UNION {too_late}")]).send_signal(signal.SIGSTOP)
            if (process.pid,) in self.sql(holding):
                return process
            process.send_signal(signal.SIGCONT)

    def kill(self, role):
        (process := self.freeze(role)).kill()
        process.wait()
        return process

    def pause(self, role):
        """Until the others have taken its work away."""
        process = self.freeze(role)
        theirs = "SELECT holder FROM worker WHERE pid = ?"
        self.until(
            f"SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM job WHERE state = 'running' AND worker IN ({theirs}))"
            f" AND NOT EXISTS (SELECT 1 FROM errand WHERE outcome IS NULL AND lane_id > 0 AND worker IN ({theirs}))"
            " AND EXISTS (SELECT 1 FROM worker WHERE pid = ? AND lease_until < extract(epoch FROM now()))",
            *[process.pid] * 3,
        )
        process.send_signal(signal.SIGCONT)

    def crash_the_database(self, role):
        self.freeze(role).send_signal(signal.SIGCONT)
        self.server.kill()
        self.server.start()

    def ended(self, job):
        return self.until("SELECT state FROM job WHERE id = ? AND finished_at IS NOT NULL", job)

    def check_that_all_has_moved(self):
        assert read_tree(self.root / "new/c") == read_tree(self.root / "other/c") == self.files
        assert set(read_store(self.root / "old")) == {".archops/store.json"}
        assert not (self.root / "new/.archops/quarantine").exists()
        assert self.run("audit", "--all")["ok"] == 2 * len(self.files)
        assert self.run("status")["healthy"] == len(self.files)
        assert "Traceback" not in (self.root / "workers.log").read_text()
