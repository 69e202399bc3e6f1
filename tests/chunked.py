"""Chunked stores for tests, and their bytes as they lie on disk."""

import hashlib
import os

from archops.storage.chunked.store import ChunkedStore
from archops.storage.wrappers import Faulty
from tests.stores import QuickStore
from tests.world import World, read_tree


class QuickChunked(QuickStore, ChunkedStore):
    pass


class PoolWorld(World):
    """Its store "pool" is chunked."""

    def _wrap(self, name, spec):
        store = super()._wrap(name, spec)
        return Faulty(QuickChunked(spec), store._fault) if name == "pool" else store

    async def add(self, *names, **settings):
        for name in names:
            await super().add(name, **settings, **({"type": "chunked"} if name == "pool" else {}))

    def held(self, store):
        return files_in(self.root / store, "c") if store == "pool" else super().held(store)


def recipe(root, key):
    return root / ".archops/recipes" / os.fsdecode(key)


def chunks_of(root, key):
    names = [line.split()[0] for line in recipe(root, key).read_text().splitlines()[1:-1]]
    return [root / ".archops/chunks" / name[:2] / name for name in names]


def files_in(root, folder=""):
    keys = read_tree(recipe(root, folder))
    return {key: b"".join(p.read_bytes() for p in chunks_of(root, os.path.join(folder, key))) for key in keys}


def all_chunks(root):
    return {path for path in (root / ".archops/chunks").rglob("*") if path.is_file()}


def unused(root):
    return all_chunks(root) - {path for key in read_tree(recipe(root, "")) for path in chunks_of(root, key)}


def misnamed(root):
    return [p for p in all_chunks(root) if hashlib.sha256(p.read_bytes()).hexdigest() != p.name]
