import hashlib
import shutil
import tarfile
from pathlib import Path

import bagit
import pytest

from archops.core import Refused, verify
from archops.core.exchange import verify as verifying
from archops.core.operations import bag
from tests.core.recovery.losing import lose_and_rebuild
from tests.stores import QuickStore
from tests.world import FILES, read_tree, rot, write_tree

SUITE = Path(__file__).resolve().parents[4] / "shared/data/bagit-conformance.tar.gz"
NAMES = {**FILES, "100% sure, really": b"percent", "line\nbreak": b"newline", "é ü": b"letters", "empty": b""}
ABSENT_ON_LINUX = {"special-system-files": ".DS_Store", "duplicate-file-with-different-case": "HELLO.txt"}


@pytest.fixture(autouse=True)
def _no_pool(monkeypatch):
    monkeypatch.setattr(verifying, "LocalStore", QuickStore)


def made_by_bagit_python(root, files=NAMES):
    info = {"Source-Organization": "Musée <b>", "Contact-Name": ["Front desk", "Reading room"]}
    bagit.make_bag(str(write_tree(root, files)), info, checksums=["md5", "sha512"])
    return root


async def test_every_case_of_the_conformance_suite_gets_its_verdict(tmp_path):
    if not SUITE.exists():
        pytest.skip("needs ../shared/data/bagit-conformance.tar.gz")
    with tarfile.open(SUITE) as archive:
        archive.extractall(tmp_path, filter="data")
    cases, wrong = [path for path in tmp_path.glob("*/*/*") if path.is_dir()], {}
    for case in cases:
        try:
            result = await verify(case)
            got = "invalid" if result.exit_code else "warning" if result.warnings else "valid"
        except Refused as error:
            got, result = "invalid", error
        expected = {"valid": ("valid", "warning"), "warning": ("warning",)}.get(
            case.parent.name, ("invalid",)
        )
        if got not in expected and ABSENT_ON_LINUX.get(case.name, "\0") not in str(result):
            wrong[str(case.relative_to(tmp_path))] = result
    assert (wrong, {case.parent.name for case in cases}) == ({}, {"valid", "warning", "invalid"})


@pytest.mark.parametrize(
    "harm",
    [
        lambda root: rot(root / "data/a.txt"),
        lambda root: rot(root / "bag-info.txt"),
        lambda root: (root / "data/a.txt").unlink(),
        lambda root: (root / "data/stowaway").write_bytes(b""),
        lambda root: (root / "bagit.txt").unlink(),
    ],
    ids=["flipped", "tag_file", "missing", "extra", "undeclared"],
)
async def test_a_bag_of_bagit_python_is_valid_until_it_is_harmed(tmp_path, harm):
    root = made_by_bagit_python(tmp_path / "bag", NAMES | {"as%25is": b"x"})
    result = await verify(root)
    assert (result.ok, result.exit_code) == (len(NAMES) + 1, 0)
    harm(root)
    assert (await verify(root)).exit_code == 1


async def test_a_bags_metadata_and_digests_survive_ingest_rebuild_and_export(world):
    await world.add("one", "two")
    result = await world.archive.ingest(made_by_bagit_python(world.source), "c", bag="payload")
    assert (result.added, result.verified, result.exit_code, world.held("one")) == (
        len(NAMES),
        len(NAMES),
        0,
        NAMES,
    )
    await lose_and_rebuild(world, "one", "two")
    out = world.root / "out"
    assert (await world.run(bag.request(world.engine, "c", str(out), algorithm="md5"))).exit_code == 0
    exported = bagit.Bag(str(out))
    exported.validate()
    assert exported.info["Source-Organization"] == "Musée <b>"
    assert exported.info["Contact-Name"] == ["Front desk", "Reading room"]
    assert (read_tree(out / "data"), (await verify(out)).exit_code) == (NAMES, 0)
    with pytest.raises(Refused, match="not empty"):
        await bag.request(world.engine, "c", str(out))


@pytest.mark.slow
async def test_a_bag_goes_in_whole_by_default_but_not_its_damaged_file(world):
    await world.add("one", "two")
    whole = read_tree(made_by_bagit_python(world.source))
    rot(world.source / "data/a.txt")
    result = await world.archive.ingest(world.source, "c")
    assert (result.mismatched, result.exit_code, "data/a.txt" in world.held("one")) == (1, 1, False)
    write_tree(world.source, whole)
    assert (await world.archive.ingest(world.source, "c")).exit_code == 0
    assert await world.restored() == whole


async def test_the_metadata_of_a_bag_with_a_damaged_tag_file_is_not_kept(world):
    await world.add("one", "two")
    rot(made_by_bagit_python(world.source) / "bag-info.txt")
    result = await world.archive.ingest(world.source, "c", bag="payload")
    assert (result.invalid, result.exit_code, world.sql("SELECT * FROM bag_info")) == (1, 1, [])


@pytest.mark.slow
async def test_an_export_that_lacks_a_file_is_no_bag_until_a_rerun_completes_it(world):
    await world.stock()
    for store in ("one", "two"):
        rot(world.at(store, "a.txt"))
    out = world.root / "out"
    assert (await world.run(bag.request(world.engine, "c", str(out)))).exit_code == 1
    assert sorted(read_tree(out)) == ["data/d/b.txt", "data/d/e/c.bin"]
    shutil.copy(world.source / "a.txt", world.at("one", "a.txt"))
    await world.run(bag.request(world.engine, "c", str(out)))
    bagit.Bag(str(out)).validate()
    assert hashlib.sha256(b"alpha").hexdigest() in (out / "manifest-sha256.txt").read_text()
