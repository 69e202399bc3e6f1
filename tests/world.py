"""An archive on real directories, with the means to damage it and to check its bytes."""

import dataclasses
import hashlib
import os
import random
import re
import shutil
import sqlite3
from contextlib import AsyncExitStack, closing
from pathlib import Path

import anyio
import psycopg

from archops.core import decisions, stores
from archops.core.archive import Archive
from archops.core.engine import Engine
from archops.core.jobs import dispatch, queue
from archops.core.surroundings import Pace, Surroundings
from archops.core.worker import Worker
from archops.storage.contract import Spec
from archops.storage.layout import RECORDS
from archops.storage.wrappers import Faulty
from tests.stores import ManualClock, QuickStore, Roster

FILES = {"a.txt": b"alpha", "d/b.txt": b"bravo!", "d/e/c.bin": bytes(range(256))}


def write_tree(root, files):
    for name, data in files.items():
        path = Path(root, os.fsdecode(name))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return root


def read_tree(root):
    paths = (Path(folder, name) for folder, _, names in os.walk(root) for name in names)
    return {str(p.relative_to(root)): p.read_bytes() for p in paths if p.is_file() and not p.is_symlink()}


def read_store(root):
    """All in a store but its manifests, checksum lists and backups."""
    return {key: data for key, data in read_tree(root).items() if not os.fsencode(key).startswith(RECORDS)}


def rot(path):
    """Flip a bit, and leave size and mtime as they were. Give the damaged bytes."""
    before, data = path.stat(), bytearray(path.read_bytes())
    data[0] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return bytes(data)


def edit(path, data):
    before = path.stat()
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + 5 * 10**9))


def sql(directory, statement, *values):
    if url := re.search(r"^catalogue: (postgresql:.*)", Path(directory, "archive.yaml").read_text(), re.M):
        with psycopg.connect(url[1]) as db:
            answer = db.execute(statement.replace("%", "%%").replace("?", "%s"), values)
            return answer.fetchall() if answer.description else []
    with closing(sqlite3.connect(Path(directory, "catalogue.db"))) as db, db:
        return db.execute(statement, values).fetchall()


class World:
    """`faults[name]` intercepts a store's batches; the name of a user's directory is "tree"."""

    def __init__(self, root, blank):
        self.root, self.home, self.source = root, root / "archive", root / "source"
        if not self.home.exists():
            shutil.copytree(blank, self.home)
        self.clock, self.roster = ManualClock(), Roster()
        self.faults, self.abilities, self.launches = {}, {}, 0
        self.around = Surroundings(
            self.clock, random.Random(), "tester", lambda _, spec: self._wrap(spec.name, spec),
            lambda path: self._tree(path), lambda _: self.roster, self._launched, Pace(),
        )  # fmt: skip
        self._stack = AsyncExitStack()

    def _launched(self, directory):
        self.launches += 1

    def _wrap(self, name, spec):
        async def fault(operation, items, call):
            hook = self.faults.get(name) or self.faults.get("*")
            return await (hook(operation, items, call) if hook and items else call(items))

        store = Faulty(QuickStore(spec), fault)
        store.abilities = self.abilities.get(name, store.abilities)
        return store

    def _tree(self, path):
        tree = self._wrap("tree", Spec(path, path))
        tree.make_links, tree.make_directories = tree.inner.make_links, tree.inner.make_directories
        return tree

    async def open(self, **pace):
        """Another process's view of the archive; the latest is `self.archive`."""
        around = dataclasses.replace(self.around, pace=Pace(reads=pace.get("items", 1000), **pace))
        self.engine = await self._stack.enter_async_context(Engine.open(self.home, around))
        self.archive = Archive(self.engine)
        return self.archive

    async def close(self):
        await self._stack.aclose()

    async def add(self, *names, site=None, **settings):
        for name in names:
            await stores.add(self.engine, name, str(self.root / name), site, settings)

    async def set(self, name, **settings):
        await stores.configure(self.engine, name, settings)

    async def levels(self, text):
        """Replace all of archive.yaml from `levels:` on."""
        path = self.home / "archive.yaml"
        path.write_text(path.read_text().partition("levels:")[0] + "levels:\n  " + text + "\n")
        await self.engine.refresh()
        assert self.engine.config_error is None

    async def stock(self, files=FILES, stores=("one", "two")):
        """Add the stores, and ingest the files as collection "c"."""
        await self.add(*stores)
        result = await self.archive.ingest(write_tree(self.source, files), "c")
        assert (result.added, result.exit_code) == (len(files), 0), result
        return result

    def at(self, store, name=""):
        return self.root / store / "c" / name

    def held(self, store):
        return read_tree(self.at(store))

    def quarantined(self, store):
        return sorted(read_tree(self.root / store / ".archops/quarantine").values())

    def unmount(self, store):
        (self.root / store).rename(self.root / f"{store}.away")
        (self.root / store).mkdir()

    def mount(self, store):
        (self.root / store).rmdir()
        (self.root / f"{store}.away").rename(self.root / store)

    def sql(self, statement, *values):
        return sql(self.home, statement, *values)

    def events(self, kind):
        return [row[0] for row in self.sql("SELECT message FROM event WHERE kind = ? ORDER BY id", kind)]

    async def mode(self, name, mode):
        await self.engine.write(lambda tx: decisions.set_mode(tx, name, mode))

    async def run(self, request):
        return await dispatch.run(self.engine, await request)

    async def submit(self, request):
        request = await request
        return await self.engine.write(lambda tx: queue.submit(tx, request, self.roster.alive))

    async def job(self, job_id):
        return await dispatch.job(self.engine, job_id)

    async def work(self, *stores):
        """Run a worker until it is idle, and give its jobs."""
        await (worker := Worker(self.engine, stores, until_idle=True)).run()
        return [await self.job(each) for each in worker.jobs]

    async def until(self, condition, step=1):
        """Let virtual time pass, and the other tasks run, until `condition()` holds."""
        while not condition():
            self.clock.advance(step)
            for _ in range(5):
                await self.engine.write(lambda tx: None)

    async def restored(self, **options):
        shutil.rmtree(self.root / "out", ignore_errors=True)
        await self.archive.restore("c", self.root / "out", **options)
        return read_tree(self.root / "out")

    def sound_copies(self):
        """For each version, the copies that the catalogue counts on and whose bytes on disk are right."""
        found = {version: 0 for (version,) in self.sql("SELECT id FROM version")}
        copies = self.sql(
            "SELECT version.id, digest, name, key, moving_to FROM copy JOIN version ON version.id = version_id"
            " JOIN store ON store.id = store_id WHERE verdict = 'ok' AND NOT retiring"
        )
        for version, digest, store, *keys in copies:
            paths = [self.root / store / os.fsdecode(key) for key in keys if key]
            found[version] += any(
                p.is_file() and hashlib.sha256(p.read_bytes()).digest() == digest for p in paths
            )
        return found


def failing(operation, error, when=lambda key: True):
    """A fault that fails one operation for the keys that `when` picks, sparing the marker and nonces."""

    async def fault(name, items, call):
        keys = [item if isinstance(item, bytes) else item[0] for item in items]
        hit = [
            name == operation and not key.endswith(b"store.json") and b"/0/" not in key and when(key)
            for key in keys
        ]
        rest = iter(await call([item for item, bad in zip(items, hit, strict=True) if not bad]))
        return [error if bad else next(rest) for bad in hit]

    return fault


class Gate:
    """A fault that holds the first batch of one operation until the test opens it."""

    def __init__(self, operation, after=False):
        self._operation, self._after = operation, after
        self.reached, self._opened = anyio.Event(), anyio.Event()

    def open(self):
        self._opened.set()

    async def __call__(self, name, items, call):
        key = items[0] if isinstance(items[0], bytes) else items[0][0]
        if name != self._operation or self.reached.is_set() or key.endswith(b"store.json") or b"/0/" in key:
            return await call(items)
        results = await call(items) if self._after else None
        self.reached.set()
        await self._opened.wait()
        return results or await call(items)
