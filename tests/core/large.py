"""Large files, and damage at chosen places in them."""

import hashlib
import os
import random

MIB = 1 << 20
DATA = random.Random(8).randbytes(4 * MIB + 1234)


def rot_at(path, *offsets):
    """Flip a bit at each offset, and leave size and mtime as they were. Give the damaged bytes."""
    before, data = path.stat(), bytearray(path.read_bytes())
    for offset in offsets:
        data[offset] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return bytes(data)


def cut_short(path, size):
    before = path.stat()
    os.truncate(path, size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def digests_of(data, size=MIB):
    return size, [hashlib.sha256(data[start : start + size]).digest() for start in range(0, len(data), size)]
