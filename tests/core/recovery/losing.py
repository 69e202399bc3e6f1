"""Loses an archive's directory, and compares what comes back."""

import hashlib
import json
import os
import shutil

from archops.core.recovery.rebuild import rebuild
from archops.storage import StoreError
from tests.world import edit, sql, write_tree

ODD = {b"\xfe": b"fe", b"\xff": b"ff", "line\nbreak\r": b"lines", "back\\slash, %0A": b"signs", "empty": b""}


def contents(home):
    """All that a rebuild promises, without the catalogue's own row numbers."""
    named = "JOIN collection c ON c.id = collection_id"
    versions = f"FROM version v JOIN file f ON f.id = file_id {named}"
    queries = {
        "collections": "SELECT name, owner, level, archivable FROM collection",
        "versions": "SELECT c.name, path, uid, number, v.size, algorithm, digest, mtime_ns, mode, v.created_at,"
        f" superseded_at {versions}",
        "copies": "SELECT s.uid, s.name, key, digest FROM copy JOIN store s ON s.id = store_id"
        " JOIN version v ON v.id = version_id",
        "digests": "SELECT digest, d.algorithm, value, supplied FROM digest d JOIN version v ON v.id = version_id",
        "entries": f"SELECT c.name, path, target, mtime_ns, mode, superseded_at FROM tree_entry {named}",
        "bags": "SELECT fields FROM bag_info",
    }
    return {name: sorted(sql(home, query), key=repr) for name, query in queries.items()}


async def with_a_history(world):
    """Odd names, a link, an empty directory, a second version, a second collection and a migration."""
    write_tree(world.source, {"a": b"first", "d/b": b"bravo", **ODD})
    (world.source / "hollow").mkdir()
    os.symlink("nowhere", world.source / "link")
    await world.add("old", "two")
    await world.archive.ingest(world.source, "c")
    world.clock.advance(60)
    edit(world.source / "a", b"second")
    await world.archive.ingest(world.source, "c")
    await world.archive.ingest(write_tree(world.root / "more", {"m": b"more"}), "other")
    await world.add("one")
    assert (await world.archive.migrate("old", "one")).exit_code == 0
    return contents(world.home)


async def lose_and_rebuild(world, *stores, **options):
    await world.close()
    shutil.rmtree(world.home)
    found = await rebuild(world.home, [str(world.root / s) for s in stores], {}, world.around, **options)
    await world.open()
    return found


def segments(world, store):
    return sorted((world.root / store / ".archops/manifests").iterdir())


def told(world, store):
    """What a reader without archops learns: the digest of each key."""
    keys = {}
    for path in segments(world, store):
        *lines, seal = path.read_bytes().splitlines(keepends=True)
        assert json.loads(seal)["sha256"] == hashlib.sha256(b"".join(lines)).hexdigest()
        for record in map(json.loads, lines[1:]):
            if "version" in record:
                keys[record["id"], record["version"]] = record["key"], record["digest"]
    return {key: digest for key, digest in keys.values() if key}


def refusing_manifests(garble=False):
    async def fault(operation, items, call):
        if operation != "save" or b"archops_manifest" not in await items[0][1].read():
            return await call(items)
        if garble:
            return await call(
                [(key, content._replace(data=content.data[:-2] + b"!\n")) for key, content in items]
            )
        raise StoreError("no room")

    return fault
