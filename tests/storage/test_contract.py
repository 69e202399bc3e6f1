"""The contract suite. A back end joins it with one entry in `BACK_ENDS`."""

import hashlib

import pytest

from archops.storage import (
    Ability,
    Changed,
    Content,
    Info,
    Kind,
    NotFound,
    Reading,
    Spec,
    Store,
    Taken,
    Unreachable,
)
from archops.storage.clock import WallClock
from archops.storage.conformance import CHECKS, run_check
from archops.storage.layout import MARKER, Marker
from archops.storage.registry import open_store
from archops.storage.wrappers import RateLimited, Retrying
from tests.places import aclosing_store, opened
from tests.standins.site import KINDS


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


def at(fixture, *kind, **more):
    """A new store on a server, or at a site with stand-in programs."""
    return lambda need: opened(*need(fixture).place(*kind), **more)


BACK_ENDS = {
    "local": lambda need: local(need("tmp_path")),
    "local, wrapped": lambda need: RateLimited(
        Retrying(local(need("tmp_path")), WallClock()), WallClock(), lambda: None
    ),
    "chunked": lambda need: opened(str(need("tmp_path")), {"type": "chunked"}),
    "minimal": lambda _: Minimal(Spec("s", "memory")),
    "s3 on SeaweedFS": at("seaweed"),
    "s3 on moto, cold": at("moto", storage_class="DEEP_ARCHIVE"),
    "sftp": at("sshd"),
    "sftp, hashing there": at("sshd", remote_hash="true"),
    "webdav": at("dav"),
    **{kind: at("site", kind) for kind in KINDS},
}
_MANY_PROCESSES = ("rclone", "hpss", "irods", "own", "own, no rename", "sftp, hashing there")


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in _MANY_PROCESSES)) for kind in BACK_ENDS]
)
async def test_the_contract_holds(request, kind):
    async with aclosing_store(BACK_ENDS[kind](request.getfixturevalue)) as store:
        checks = [await run_check(store, name, "holder") for name in CHECKS]
        lacks = [name for name, (_, needs) in CHECKS.items() if needs and needs not in store.abilities]
        assert [c for c in checks if c.outcome != ("skipped" if c.name in lacks else "passed")] == []
        if Ability.LIST in store.abilities:
            assert [e async for page in store.entries() for e in page if e.info.kind == Kind.FILE] == []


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
