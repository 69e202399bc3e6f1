"""Reading many files in one call, and knowing a disk by its kind."""

import os
import random

import pytest

from archops.storage.local import kernel, media
from archops.storage.local.syscalls import CHANGED, Root
from tests.world import write_tree

SIZES = [0, 1, 511, 4095, 4096, 4097, 65536, 1 << 20, (1 << 20) - 1] * 6 + [100] * 300


@pytest.fixture
def files(tmp_path):
    root = Root(bytes(tmp_path), None, False)
    if not kernel.reads_directly(root.fd):
        pytest.skip("needs ext4 or XFS")
    rng = random.Random(1)
    made = {b"d%d/f%d" % (n % 3, n): rng.randbytes(size) for n, size in enumerate(SIZES)}
    write_tree(tmp_path, made)
    return root, made


def test_files_that_are_read_together_have_their_own_bytes(files, monkeypatch):
    (root, made), singly, read = files, [], os.read
    monkeypatch.setattr(os, "read", lambda fd, size: singly.append(size) or read(fd, size))
    *found, absent = root.get([*made, b"absent"])
    assert ([data for data, _ in found], absent) == (list(made.values()), 2)
    assert singly == []


@pytest.mark.parametrize("length", [50, 150, 10_000])
def test_a_file_that_changes_under_the_read_is_not_passed_on(files, tmp_path, monkeypatch, length):
    (root, made), real = files, kernel._Queue.read
    *others, last = list(made)[-20:]

    def meddle(*arguments):
        os.truncate(tmp_path / last.decode(), length)
        return real(*arguments)

    monkeypatch.setattr(kernel._Queue, "read", meddle)
    *found, changed = root.get([*others, last])
    assert ([data for data, _ in found], changed) == ([made[key] for key in others], CHANGED)


@pytest.mark.parametrize("refused", [0, 1])
def test_where_the_kernel_refuses_they_are_read_one_by_one(files, monkeypatch, refused):
    (root, made), call = files, kernel._call
    monkeypatch.setattr(kernel, "_idle", [])
    monkeypatch.setattr(kernel, "_call", lambda which, *more: -1 if which == refused else call(which, *more))
    assert [data for data, _ in root.get(list(made))] == list(made.values())


@pytest.fixture
def disks(tmp_path, monkeypatch):
    """Puts the test's directory on one device of a made-up /sys."""
    top, facts = tmp_path / "sys", {"sda/sda1/partition": b"1"}
    for name, rotates, maker in (("sda", 1, "ATA"), ("sdb", 0, "ATA"), ("sdc", 1, "DELL"), ("sdd", 1, "WD")):
        facts |= {
            f"{name}/queue/rotational": b"%d\n" % rotates,
            f"{name}/device/vendor": f"{maker:8}\n".encode(),
        }
    write_tree(top, facts)
    for name, below in (("dm-0", ["sda/sda1"]), ("md0", ["sda", "sdd"])):
        (top / name / "slaves").mkdir(parents=True)
        for each in below:
            (top / name / "slaves" / each[-3:]).symlink_to(top / each)
    monkeypatch.setattr(media, "_BLOCK_DEVICES", top)
    number = tmp_path.stat().st_dev
    return lambda device: (top / f"{os.major(number)}:{os.minor(number)}").symlink_to(top / device)


@pytest.mark.parametrize(
    ("device", "concurrency"), [("sda/sda1", 1), ("dm-0", 1), ("sdb", 4), ("sdc", 4), ("md0", 4), ("gone", 4)]
)
async def test_a_store_on_one_spinning_disk_takes_one_batch_at_a_time(world, disks, device, concurrency):
    disks(device)
    await world.add("one")
    await world.add("chosen", concurrency="3")
    assert [store.concurrency for store in map(world.engine.config.stores.get, ("one", "chosen"))] == [
        concurrency,
        3,
    ]
