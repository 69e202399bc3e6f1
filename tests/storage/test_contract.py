"""The contract suite. A back end joins it with one entry in `BACK_ENDS`."""

import hashlib

import pytest

from archops.storage import Changed, Content, Info, NotFound, Reading, Spec, Store, Taken, Unreachable
from archops.storage.clock import WallClock
from archops.storage.conformance import CHECKS, run_check
from archops.storage.layout import MARKER, Marker
from archops.storage.registry import open_store
from archops.storage.wrappers import RateLimited, Retrying


class Minimal(Store):
    """The five operations and nothing else."""

    def __init__(self, spec):
        super().__init__(spec)
        self.objects = {}

    async def exists(self, key):
        return Info(len(self.objects[key])) if key in self.objects else None

    async def get(self, key):
        if key not in self.objects:
            raise NotFound("no such key")
        return Content.of(self.objects[key])

    async def save(self, key, content):
        if key in self.objects:
            raise Taken("it exists")
        self.objects[key] = await content.read()

    async def checksum(self, key, algorithm, *, flush=False, meter=None):
        info, data = await self.get(key)
        return Reading(hashlib.new(algorithm, data).digest(), info)

    async def delete(self, key, expect=None):
        if expect and expect != await self.exists(key):
            raise Changed("it changed")
        self.objects.pop(key, None)


def local(directory):
    return open_store("local", Spec("s", str(directory)))


BACK_ENDS = {
    "local": local,
    "local, wrapped": lambda directory: RateLimited(
        Retrying(local(directory), WallClock()), WallClock(), lambda: None
    ),
    "minimal": lambda _: Minimal(Spec("s", "memory")),
}


@pytest.fixture(params=BACK_ENDS)
async def store(request, tmp_path):
    yield (opened := BACK_ENDS[request.param](tmp_path))
    await opened.close()


@pytest.mark.parametrize("name", CHECKS)
async def test_the_contract_holds(store, name):
    check, needs = await run_check(store, name, "holder"), CHECKS[name][1]
    assert check.outcome == ("skipped" if needs and needs not in store.abilities else "passed"), check.reason


async def test_a_store_that_replaces_fails_the_suite():
    class Careless(Minimal):
        async def save(self, key, content):
            self.objects[key] = await content.read()

    assert (
        await run_check(Careless(Spec("s", "memory")), "save never replaces", "holder")
    ).outcome == "failed"


@pytest.mark.parametrize(
    "marker", [None, b"{", Marker("other", "a", "n").encode(), b'{"format": 99, "store": "id"}']
)
async def test_no_marker_a_garbled_one_or_another_stores_marker_is_unreachable(marker):
    store = Minimal(Spec("s", "memory", "id"))
    store.objects |= {MARKER: marker} if marker else {}
    with pytest.raises(Unreachable):
        await store.probe()
    store.objects[MARKER] = Marker("id", "a", "n").encode()
    assert await store.probe() is None


async def test_a_local_store_writes_nothing_without_its_marker_and_nothing_outside_itself(tmp_path):
    (root := tmp_path / "root").mkdir()
    marked, bare = open_store("local", Spec("s", str(root), "id")), local(root)
    assert isinstance((await marked.save_many([(b"k", Content.of(b"x"))]))[0], Unreachable)
    assert all(
        await bare.save_many([(key, Content.of(b"x")) for key in (b"../up", b"/abs", b"a/../../up", b"a/\0")])
    )
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
    await marked.close()
    await bare.close()
