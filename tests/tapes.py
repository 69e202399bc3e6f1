"""A tape library in front of a directory, in this process. It notes what it was asked to do."""

import hashlib

import anyio

from archops.storage import Ability, Library, Location, NeedsRecall, NotFound, Reading, StoreError
from archops.storage.wrappers import Wrapper


class Shelf:
    """What outlives a store object: the volumes and the cache."""

    def __init__(self, drives=1, cache=None, releases=True):
        self.library, self.releases = Library(drives, cache), releases
        self.places, self.offline, self.sizes = {}, set(), {}
        self.recalls, self.reads = [], []
        self.rotten, self.broken = set(), set()
        """Keys whose bytes on tape are wrong, and volumes that cannot be mounted."""
        self.cached, self.most_cached, self.busy, self.most_busy = set(), 0, 0, 0
        self.all_busy = anyio.Event()
        """No recall ends before every drive has had one."""

    def write(self, key, volume, position, *, online=False):
        self.places[key] = volume, position
        (self.offline.discard if online else self.offline.add)(key)

    @property
    def mounts(self):
        volumes = [volume for volume, _ in self.recalls]
        return [volume for n, volume in enumerate(volumes) if volumes[n - 1 : n] != [volume]]


class Taped(Wrapper):
    def __init__(self, inner, shelf):
        super().__init__(inner)
        self.shelf, self.library = shelf, shelf.library
        self.abilities |= {Ability.LOCATE, Ability.RECALL, *([Ability.RELEASE] if shelf.releases else [])}

    async def around(self, operation, items, call):
        shelf, results = self.shelf, list(await call(items))
        for n, item in enumerate(items if operation in ("get", "checksum") else ()):
            if (key := item if isinstance(item, bytes) else item[0]) in shelf.offline:
                results[n] = results[n] if isinstance(results[n], NotFound) else NeedsRecall("it is offline")
            elif key.startswith(b"c/"):
                shelf.reads.append(key)
                if key in shelf.rotten & shelf.cached and isinstance(results[n], Reading):
                    results[n] = results[n]._replace(digest=hashlib.sha256(b"rot").digest())
        for old, new in items if operation == "rename" else ():
            for key in (old, new):
                shelf.places.pop(key, None), shelf.rotten.discard(key), shelf.cached.discard(key)
        return results

    async def locate_many(self, keys):
        shelf, found = self.shelf, await self.exists_many(keys)
        shelf.sizes |= {key: info.size for key, info in zip(keys, found, strict=True) if info}
        return [
            Location(key not in shelf.offline, *shelf.places.get(key, ())) if info else NotFound("absent")
            for key, info in zip(keys, found, strict=True)
        ]

    async def recall_many(self, keys):
        shelf = self.shelf
        (volume,) = {shelf.places[key][0] for key in keys}
        shelf.recalls.append((volume, [shelf.places[key][1] for key in keys]))
        shelf.busy += 1
        shelf.most_busy = max(shelf.most_busy, shelf.busy)
        if shelf.busy == shelf.library.drives:
            shelf.all_busy.set()
        await shelf.all_busy.wait()
        await anyio.lowlevel.checkpoint()
        shelf.busy -= 1
        if volume in shelf.broken:
            return [StoreError(f"{volume} is stuck")] * len(keys)
        shelf.offline -= set(keys)
        shelf.cached |= set(keys)
        shelf.most_cached = max(shelf.most_cached, sum(shelf.sizes.get(key, 0) for key in shelf.cached))
        return [None] * len(keys)

    async def release_many(self, keys):
        assert all(key in self.shelf.places for key in keys), "the only bytes were released"
        self.shelf.offline |= set(keys)
        self.shelf.cached -= set(keys)
        return [None] * len(keys)


async def with_tape(world, shelf, **pace):
    """Open the world anew, with its store "tape" behind the shelf."""
    wrap = world._wrap
    world._wrap = lambda name, spec: Taped(wrap(name, spec), shelf) if name == "tape" else wrap(name, spec)
    await world.open(**pace)
    return shelf
