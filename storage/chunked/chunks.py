"""The chunks on disk, each under its SHA-256. Every step blocks, and a failure is an errno, as in `syscalls`."""

import errno
import fcntl
import hashlib
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing

from pyfastcdc import FastCDC

from archops.storage.chunked.locks import MENDING, Lock
from archops.storage.contract import Key
from archops.storage.layout import PRIVATE, QUARANTINE
from archops.storage.local.syscalls import LARGE, Root

CHUNKS = PRIVATE + b"/chunks"
OURS = re.compile(re.escape(CHUNKS) + rb"/(?:([0-9a-f]{2})/(?P<name>\1[0-9a-f]{62})|new-[0-9a-f]{32})")
"""The key of a chunk, or of a write under way."""

_LEAST, _USUAL, _MOST = 64 << 10, 256 << 10, LARGE
_TRIES = 3


def key_of(name: bytes) -> Key:
    return b"%s/%s/%s" % (CHUNKS, name[:2], name)


def temporary() -> Key:
    return b"%s/new-%s" % (CHUNKS, secrets.token_hex(16).encode())


def cut(data: bytes, *, last: bool) -> Iterator[tuple[bytes, memoryview]]:
    """Names and chunks. Unless these are a file's `last` bytes, stop where more bytes could move a cut."""
    for chunk in FastCDC(_USUAL, min_size=_LEAST, max_size=_MOST).cut_buf(data):
        if not last and chunk.offset + _MOST > len(data):
            return
        yield hashlib.sha256(chunk.data).hexdigest().encode(), chunk.data


def sound(root: Root, keys: Mapping[Key, bytes], *, flush: bool) -> set[Key]:
    """Those whose bytes on the medium are what their names say."""
    there = [key for key, facts in zip(keys, root.exists(list(keys)), strict=True) if facts]
    answers = root.checksum([(key, "sha256") for key in there], flush) if there else []
    return {
        key
        for key, answer in zip(there, answers, strict=True)
        if not isinstance(answer, int) and answer[0] == bytes.fromhex(keys[key].decode())
    }


def put(
    root: Root, chunks: Mapping[bytes, tuple[memoryview, int | None]], replaced: list[Key]
) -> dict[bytes, int]:
    """Make these chunks, by name with their bytes and mode, durable and right. Give the failures, by name.

    One that is there already is flushed and read. If it is bad it goes to quarantine, and `replaced` says where.
    """
    names = {key_of(name): name for name in chunks}
    present = sound(root, names, flush=True)
    drafts = {name: temporary() for key, name in names.items() if key not in present}
    written = root.save([(draft, chunks[name][0], None, chunks[name][1]) for name, draft in drafts.items()])
    failures = _failures(list(drafts), written)
    ready = [name for name in drafts if name not in failures]
    failures |= _failures(ready, root.rename([(drafts[name], key_of(name)) for name in ready]))
    for name, code in list(failures.items()):
        try:
            if code == errno.EEXIST:
                _mend(root, name, drafts[name], replaced)
                del failures[name]
        except OSError as error:
            failures[name] = error.errno or errno.EIO
        finally:
            root.discard(drafts[name])
    return failures


def _failures(names: Sequence[bytes], codes: Sequence[int | None]) -> dict[bytes, int]:
    return {name: code for name, code in zip(names, codes, strict=True) if code}


def _mend(root: Root, name: bytes, draft: Key, replaced: list[Key]) -> None:
    """Something has the chunk's name: a bad chunk, or the good one of another writer who was faster."""
    key = key_of(name)
    with closing(Lock(root, MENDING)) as lock:
        lock.take(fcntl.LOCK_EX)  # or a second mender could set aside what the first has just put there
        for _ in range(_TRIES):
            if sound(root, {key: name}, flush=True):
                return
            if sound(root, {key: name}, flush=False):  # the flush failed, or the first read
                continue
            if not sound(root, {draft: name}, flush=False):
                break
            aside = b"%s/%s.%s" % (QUARANTINE, secrets.token_hex(8).encode(), name)
            stuck, unnamed = root.rename([(key, aside), (draft, key)])
            replaced += [] if stuck else [aside]
            if not unnamed:
                return
            if unnamed != errno.EEXIST or stuck not in (None, errno.ENOENT):
                raise OSError(stuck or unnamed, "the bad chunk cannot be replaced")
    raise OSError(errno.EIO, "the chunk cannot be flushed, or its replacement reads back differently")
