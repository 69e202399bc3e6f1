import hashlib
from collections import Counter

import pytest

from archops.core import Refused
from archops.storage import Ability
from tests.core.recovery.losing import contents, lose_and_rebuild
from tests.world import FILES, read_store, rot, write_tree

LARGE = {"large": bytes(range(256)) * 5000}
PLAIN = frozenset({Ability.LIST})


def manifest(world, files, *algorithms):
    lines = [
        f"{name.upper()} ({path}) = {hashlib.new(name, data).hexdigest()}\n"
        for name in algorithms
        for path, data in files.items()
    ]
    (path := world.root / "sums").write_text("".join(lines))
    return path


def further(world):
    query = "SELECT path, d.algorithm, value FROM digest d JOIN version v ON v.id = version_id"
    query += " JOIN file f ON f.id = file_id"
    return {(path.decode(), name): value for path, name, value in world.sql(query)}


def digests(files, *algorithms):
    return {
        (path, name): hashlib.new(name, data).digest() for path, data in files.items() for name in algorithms
    }


def count_reads(world, name):
    reads = Counter()

    async def fault(operation, items, call):
        if operation in ("get", "checksum"):
            keys = [item if isinstance(item, bytes) else item[0] for item in items]
            reads.update(key for key in keys if not key.startswith(b".archops"))
        return await call(items)

    world.faults[name] = fault
    return reads


async def test_supplied_digests_are_checked_in_the_one_read_and_kept_beside_ours(world):
    await world.add("one", "two")
    files, algorithms = FILES | LARGE, ("md5", "sha1", "sha512", "blake2b")
    sums, reads = manifest(world, files, *algorithms), count_reads(world, "tree")
    result = await world.archive.ingest(write_tree(world.source, files), "c", manifest=sums)
    assert (result.added, result.verified, result.exit_code) == (4, 4, 0)
    assert further(world) == digests(files, *algorithms)
    assert (await world.archive.ingest(world.source, "c", manifest=sums)).verified == 4
    assert list(reads.values()) == [1] * 4
    before = contents(world.home)
    await lose_and_rebuild(world, "one")
    assert contents(world.home)["digests"] == before["digests"]


@pytest.mark.parametrize("name", ["a.txt", "large"])
async def test_bytes_that_contradict_the_manifest_never_become_the_baseline(world, name):
    await world.add("one", "two")
    files = FILES | LARGE
    sums = manifest(world, files | {"gone": b"gone"}, "md5")
    rot(write_tree(world.source, files) / name)
    result = await world.archive.ingest(world.source, "c", manifest=sums)
    assert (result.added, result.mismatched, result.missing, result.exit_code) == (3, 1, 1, 1)
    assert [(p.path, p.verdict) for p in result.problems] == [
        (b"gone", "missing"),
        (name.encode(), "corrupt"),
    ]
    assert read_store(world.root / "one").keys() == {
        ".archops/store.json",
        *(f"c/{n}" for n in files if n != name),
    }
    await world.archive.ingest(write_tree(world.source, files), "c", manifest=sums)
    assert await world.restored() == files
    assert world.sql("SELECT max(number) FROM version") == [(1,)]


async def test_a_manifest_that_comes_later_is_held_against_the_bytes_of_unchanged_files(world):
    await world.stock()
    result = await world.archive.ingest(
        world.source, "c", manifest=manifest(world, FILES | {"a.txt": b"x"}, "md5")
    )
    assert (result.verified, result.mismatched, result.exit_code) == (2, 1, 1)
    assert further(world) == digests({n: data for n, data in FILES.items() if n != "a.txt"}, "md5")


@pytest.mark.parametrize("abilities", [None, PLAIN], ids=["hashed_by_the_store", "fetched"])
async def test_adopt_reads_once_and_leaves_out_what_has_rotted_since_the_manifest(world, abilities):
    world.abilities |= {"one": abilities} if abilities else {}
    await world.add("one")
    files = FILES | LARGE
    spoilt = rot(write_tree(world.at("one"), files) / "a.txt")
    reads, sums = count_reads(world, "one"), manifest(world, files, "md5", "sha1")
    result = await world.archive.adopt("c", "one", manifest=sums)
    assert (result.added, result.verified, result.mismatched, result.exit_code) == (3, 3, 1, 1)
    assert list(reads.values()) == [1] * 4
    assert (world.held("one")["a.txt"], (await world.archive.status()).files) == (spoilt, 3)
    del files["a.txt"]
    assert further(world) == digests(files, "md5", "sha1")
    again = await world.archive.adopt("c", "one", manifest=manifest(world, files | {"large": b""}, "sha512"))
    assert (again.verified, again.mismatched, again.exit_code) == (2, 1, 1)


async def test_a_manifest_that_makes_no_sense_is_refused_before_anything_is_taken_in(world):
    await world.add("one", "two")
    sums = manifest(world, FILES, "md5")
    sums.write_text(sums.read_text() + "MD5 (cut off\n")
    with pytest.raises(Refused, match="line 4"):
        await world.archive.ingest(write_tree(world.source, FILES), "c", manifest=sums)
    assert (world.held("one"), await world.archive.jobs()) == ({}, [])


@pytest.mark.parametrize("abilities", [None, PLAIN], ids=["hashed_by_the_store", "fetched"])
async def test_a_new_algorithm_is_taken_only_in_a_read_that_confirms_the_old(world, abilities):
    world.abilities |= {"one": abilities} if abilities else {}
    await world.levels("default: {copies: 1, digest: md5}")
    await world.stock(FILES | LARGE, ["one"])
    rot(world.at("one", "a.txt"))
    await world.levels("default: {copies: 1, digest: sha512}")
    reads = count_reads(world, "one")
    result = await world.archive.audit(all=True)
    sound = {name: data for name, data in (FILES | LARGE).items() if name != "a.txt"}
    assert (result.ok, result.corrupt, further(world)) == (3, 1, digests(sound, "sha512"))
    assert [reads[f"c/{name}".encode()] for name in sound] == [1] * 3
    rot(world.at("one", "large"))
    assert (await world.archive.audit(all=True)).corrupt == 2
    assert further(world) == digests(sound, "sha512")


async def test_a_manifest_of_another_directory_lets_nothing_in_unchecked(world):
    await world.add("one", "two")
    sums = manifest(world, {f"elsewhere/{n}": data for n, data in enumerate(FILES.values())}, "md5")
    with pytest.raises(Refused, match="relative to another directory"):
        await world.archive.ingest(write_tree(world.source, FILES), "c", manifest=sums)
    assert world.held("one") == {}
